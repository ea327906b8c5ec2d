//! Work on a mirror is done by the process that has its leases, or else by this one.

use std::sync::Arc;

use jbod_array::{Kind, Mirror, Survey, Watcher};
use jbod_device::{ArrayError, Error, Result, closing};
use tokio_util::sync::CancellationToken;

use crate::control::{Reply, Request};
use crate::name::MemberName;
use crate::new_disks::NewDisks;
use crate::site::{Site, plan};
use crate::status::{answering, channel, writer_of};
use crate::{Options, Source, VolumeName, open_array};

/// Has the mirror's writer carry out a request, and becomes that writer if there is none.
pub(super) async fn on_mirror(
    name: &VolumeName,
    members: &[MemberName],
    request: Request,
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<Reply> {
    let given_up = match &request {
        Request::Replace { old, .. } | Request::Remove { old } => Some(old.as_str()),
        _ => None,
    };
    let plan = plan(Kind::Mirror, members, options);
    let mut survey = Survey::await_members(&plan, given_up, options.start_timeout).await?;
    if let Request::Add { new, .. } = &request {
        survey.set_aside(new);
    }
    if let Some(channel) = channel(name, &survey, options).await {
        return channel.ask(&request, options, watcher).await;
    }
    let members = answering(name, &survey);
    let writing = Options {
        read_only: false,
        ..options.clone()
    };
    let elsewhere = |holder| {
        let volume = name.to_string();
        Error::from(ArrayError::InUseElsewhere { volume, holder })
    };
    let volume = match open_array(survey, &writing).await {
        Ok(volume) => volume,
        Err(Error::Busy { holder, .. }) => return Err(elsewhere(holder)),
        // A writer that has lost a member says so in the labels only when it next writes.
        Err(error @ Error::Array(ArrayError::Missing { .. })) => {
            return Err((writer_of(&members, options).await).map_or(error, elsewhere));
        }
        Err(error) => return Err(error),
    };
    let Source::Mirror(mirror) = &volume.monitor.source else {
        let volume = name.to_string();
        return Err(ArrayError::NotAMirror { volume }.into());
    };
    let reply = carry_out(mirror, request, options, watcher, &CancellationToken::new()).await;
    closing(&volume.device, reply).await
}

/// Does what was asked, in the mirror's writer.
pub(crate) async fn carry_out(
    mirror: &Arc<Mirror>,
    request: Request,
    options: &Options,
    watcher: Watcher<'_>,
    abandoned: &CancellationToken,
) -> Result<Reply> {
    match request {
        Request::Status => Ok(Reply::Status(Box::new(mirror.status()))),
        Request::Scrub { accept_loss } => {
            let report = mirror.scrub(accept_loss, watcher, abandoned).await?;
            Ok(Reply::Scrubbed(report))
        }
        Request::Replace { old, new, force } => {
            take_in(mirror, Some(&old), &new, force, options, watcher).await
        }
        Request::Add { new, force } => take_in(mirror, None, &new, force, options, watcher).await,
        Request::Remove { old } => {
            mirror.remove(&old).await?;
            Ok(Reply::Replaced(mirror.array_name()))
        }
    }
}

async fn take_in(
    mirror: &Arc<Mirror>,
    old: Option<&str>,
    new: &str,
    force: bool,
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<Reply> {
    let new = MemberName::parse(new).map_err(|error| {
        let message = error.to_string();
        ArrayError::Relayed { message }
    })?;
    let (new, mut new_disks) = (Site::new(&new, options), NewDisks::default());
    let added = async {
        (new_disks.create_if_missing(&new, mirror.member_size())).await?;
        mirror.add(old, Arc::new(new), force, watcher).await
    };
    let added = added.await;
    new_disks.keep_if_ok(added).await?;
    Ok(Reply::Replaced(mirror.array_name()))
}
