//! What an operator does to a volume. Work on a mirror that is in use goes to its writer.

use std::sync::Arc;

use futures_util::future::select_ok;
use tokio_util::sync::CancellationToken;

use super::control::{Channel, Reply, Request};
use super::name::Shape;
use super::site::{Site, plan};
use super::{DEFAULT_SIZE, MemberName, Options, Source, VolumeName, open, open_array};
use crate::array::pages::{next_chunk, read_pages};
use crate::array::{
    self, ArrayError, Kind, Mirror, PAGE, Progress, ScrubReport, Status, Survey, Watcher,
};
use crate::member::Role;
use crate::{Device, Error, Result, closing};

/// Makes a volume of zeros, and returns its size.
///
/// Each `local:` volume or member that does not exist is made with `size` bytes, or
/// [`DEFAULT_SIZE`]. An array's members get their labels. Whatever holds data already is refused,
/// or erased if `force` is set.
pub async fn create(
    name: &VolumeName,
    size: Option<u64>,
    force: bool,
    options: &Options,
) -> Result<u64> {
    if matches!(&name.0, Shape::Array(Kind::Mirror, members) if members.len() < 2) {
        let volume = name.to_string();
        return Err(ArrayError::TooFew { volume }.into());
    }
    let sites: Vec<_> = (name.members().iter().map(|m| Site::new(m, options))).collect();
    let mut is_honoured = size.is_none();
    for site in &sites {
        is_honoured |= site.create_if_missing(size.unwrap_or(DEFAULT_SIZE)).await?;
    }
    if !is_honoured {
        let found = sites[0].connect(Role::Observer).await?.size();
        if Some(found) != size {
            let (member, size) = (sites[0].to_string(), found);
            return Err(ArrayError::SizeIsFixed { member, size }.into());
        }
    }
    if let Shape::Array(kind, members) = &name.0 {
        return array::create(&plan(*kind, members, options), force).await;
    }
    let device = sites[0].connect(Role::Writer).await?;
    let made = async {
        if !force {
            array::refuse_data(&device).await?;
        }
        array::erase(&device).await
    };
    closing(&device, made.await).await.map(|()| device.size())
}

/// The process that has the volume open for writing, if there is one and any member can tell.
pub async fn writer(name: &VolumeName, options: &Options) -> Option<String> {
    writer_of(name.members(), options).await
}

async fn writer_of(members: &[MemberName], options: &Options) -> Option<String> {
    let ask = |name| {
        let site = Site::new(name, options);
        Box::pin(async move { site.writer().await.ok_or(()) })
    };
    let asks: Vec<_> = members.iter().map(ask).collect();
    match asks.is_empty() {
        true => None,
        false => select_ok(asks).await.ok().map(|(writer, _)| writer),
    }
}

/// The members that answered, so that nobody waits twice for a silent one.
fn answering(name: &VolumeName, survey: &Survey) -> Vec<MemberName> {
    let members = name.members().iter().cloned();
    members
        .filter(|m| survey.has_found(&m.to_string()))
        .collect()
}

/// The channel to the process on this machine that has the mirror open.
async fn channel(name: &VolumeName, survey: &Survey, options: &Options) -> Option<Channel> {
    let channel = Channel::connect(survey.id().ok()?, &name.to_string()).await?;
    // Anybody can listen under any name, and a copy of an array has its id. So a listener is
    // believed only while these very members have a writer.
    let members = answering(name, survey);
    let is_believed = writer_of(&members, options).await.is_some();
    is_believed.then_some(channel)
}

/// The state of a volume, whether or not it is in use. It takes no lease and changes nothing.
///
/// A mirror's writer on this machine is asked; otherwise the labels are read.
pub async fn status(name: &VolumeName, options: &Options) -> Result<Status> {
    let Shape::Array(kind, members) = &name.0 else {
        let site = Site::new(&name.members()[0], options);
        let device = site.connect(Role::Observer).await?;
        let problem = match array::refuse_member(&device, false).await {
            Err(lone @ Error::Array(ArrayError::LoneMember { .. })) => Some(lone.to_string()),
            other => other.map(|()| None)?,
        };
        return Ok(Status {
            problem,
            writer: site.writer().await,
            ..Status::plain(name.to_string(), device.size())
        });
    };
    let survey = Survey::observe(&plan(*kind, members, options)).await?;
    let mut status = survey.status()?;
    if let Some(channel) = channel(name, &survey, options).await
        && let Ok(Reply::Status(live)) = channel.ask(&Request::Status, options, &|_| {}).await
    {
        status = *live;
    }
    let writer = writer_of(&answering(name, &survey), options).await;
    Ok(Status { writer, ..status })
}

/// Reads all the data on every member, and in a mirror repairs each copy from a good one.
///
/// Data of which no good copy is left is reported and stays unreadable. With `accept_loss` it gets
/// what a stale member has there, or else zeros.
pub async fn scrub(
    name: &VolumeName,
    accept_loss: bool,
    options: &Options,
    watcher: impl Fn(Progress) + Send + Sync,
) -> Result<ScrubReport> {
    if let Shape::Array(Kind::Mirror, members) = &name.0 {
        let request = Request::Scrub { accept_loss };
        return match on_mirror(name, members, request, options, &watcher).await? {
            Reply::Scrubbed(report) => Ok(report),
            other => Err(other.unexpected(name)),
        };
    }
    let options = Options {
        read_only: !accept_loss,
        create: None,
        ..options.clone()
    };
    let device = open(name, &options).await?.device;
    let report = scrub_single_copy(&device, accept_loss, &watcher).await;
    closing(&device, report).await
}

async fn scrub_single_copy(
    device: &Device,
    accept_loss: bool,
    watcher: Watcher<'_>,
) -> Result<ScrubReport> {
    let (mut done, total) = (0, device.size());
    let mut report = ScrubReport {
        loss_accepted: accept_loss,
        ..ScrubReport::default()
    };
    while let Some(chunk) = next_chunk(&**device, done..total).await? {
        let pages = read_pages(&**device, chunk.clone()).await?;
        let starts = chunk.clone().step_by(PAGE as usize);
        for (at, _) in starts.zip(pages).filter(|(_, page)| page.is_none()) {
            let page = at..chunk.end.min(at + PAGE);
            report.add_loss(at, page.end - at);
            if accept_loss {
                device.discard(array::pages::extent(&page)).await?;
            }
        }
        report.checked_bytes += chunk.end - chunk.start;
        done = chunk.end;
        watcher(Progress { done, total });
    }
    Ok(report)
}

/// Puts `new` in the place of `old` in a mirror, and returns the mirror's new name once `new` is
/// current. The two may be the same, to rebuild a member where it is.
///
/// `old` may be dead, wiped or diverged. `new` must be blank unless `force` is set; a `local:` one
/// is made if it does not exist. A replacement that was interrupted goes on where it stopped.
pub async fn replace(
    name: &VolumeName,
    old: &MemberName,
    new: &MemberName,
    force: bool,
    options: &Options,
    watcher: impl Fn(Progress) + Send + Sync,
) -> Result<String> {
    let Shape::Array(Kind::Mirror, members) = &name.0 else {
        let volume = name.to_string();
        return Err(ArrayError::NotAMirror { volume }.into());
    };
    let (old, new) = (old.absolute().to_string(), new.absolute().to_string());
    let request = Request::Replace { old, new, force };
    match on_mirror(name, members, request, options, &watcher).await? {
        Reply::Replaced(name) => Ok(name),
        other => Err(other.unexpected(name)),
    }
}

/// Has the mirror's writer carry out a request, and becomes that writer if there is none.
async fn on_mirror(
    name: &VolumeName,
    members: &[MemberName],
    request: Request,
    options: &Options,
    watcher: Watcher<'_>,
) -> Result<Reply> {
    let mut survey = Survey::observe(&plan(Kind::Mirror, members, options)).await?;
    if let Request::Replace { old, .. } = &request {
        survey.give_up(old);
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
            return Err(writer_of(&members, options).await.map_or(error, elsewhere));
        }
        Err(error) => return Err(error),
    };
    let Source::Mirror(mirror) = &volume.monitor.0 else {
        let volume = name.to_string();
        return Err(ArrayError::NotAMirror { volume }.into());
    };
    let reply = carry_out(mirror, request, options, watcher, &CancellationToken::new()).await;
    closing(&volume.device, reply).await
}

/// Does what was asked, in the mirror's writer.
pub(super) async fn carry_out(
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
            let new = new.parse().map_err(|error: super::NameError| {
                let message = error.to_string();
                ArrayError::Relayed { message }
            })?;
            let new = Arc::new(Site::new(&new, options));
            new.create_if_missing(mirror.member_size()).await?;
            mirror.replace(&old, new, force, watcher).await?;
            Ok(Reply::Replaced(mirror.array_name()))
        }
    }
}
