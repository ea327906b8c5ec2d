//! Asks how a volume is and who writes it, without disturbing that writer.

use futures_util::future::select_ok;
use jbod_array::{Health, Status, Survey};
use jbod_device::{ArrayError, Error, Result};
use jbod_member::Role;

use super::control::{Channel, Reply, Request};
use super::name::{MemberName, Shape};
use super::site::{Site, plan};
use super::{Options, VolumeName};

/// The state of a volume, whether or not it is in use. It takes no lease and changes nothing.
///
/// A mirror's writer or a pool's owner on this machine is asked; otherwise the labels are read.
pub async fn status(name: &VolumeName, options: &Options) -> Result<Status> {
    if let Some(name) = name.pool() {
        return crate::pool::status(name, options).await;
    }
    let Shape::Array(kind, members) = &name.0 else {
        let site = Site::new(&name.members()[0], options);
        let device = site.connect(Role::Observer).await?;
        let problem = match jbod_array::refuse_member(&device, false).await {
            Err(lone @ Error::Array(ArrayError::LoneMember { .. })) => Some(lone.to_string()),
            other => other.map(|()| None)?,
        };
        let mut status = jbod_array::plain_status(name.to_string(), device.size());
        (status.problem, status.writer) = (problem, site.writer().await);
        return Ok(status);
    };
    let plan = plan(*kind, members, options);
    let survey = Survey::await_members(&plan, None, options.start_timeout).await?;
    let mut status = survey.status()?;
    if let Some(channel) = channel(name, &survey, options).await
        && let Ok(Reply::Status(live)) = channel.ask(&Request::Status, options, &|_| {}).await
        // A writer that has lost the members may be one that another has replaced since.
        && (live.health != Health::Unavailable || status.health == Health::Unavailable)
    {
        status = *live;
    }
    status.writer = writer_of(&answering(name, &survey), options).await;
    Ok(status)
}

/// The process that has these members open for writing, if there is one and any of them can tell.
pub(super) async fn writer_of(members: &[MemberName], options: &Options) -> Option<String> {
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
pub(super) fn answering(name: &VolumeName, survey: &Survey) -> Vec<MemberName> {
    let members = name.members().iter().cloned();
    members
        .filter(|m| survey.has_found(&m.to_string()))
        .collect()
}

/// The channel to the process on this machine that has the mirror open.
pub(super) async fn channel(
    name: &VolumeName,
    survey: &Survey,
    options: &Options,
) -> Option<Channel> {
    let channel = Channel::connect(survey.id().ok()?, &name.to_string()).await?;
    // Anybody can listen under any name, and a copy of an array has its id. So a listener is
    // believed only while these very members have a writer.
    let members = answering(name, survey);
    let is_believed = writer_of(&members, options).await.is_some();
    is_believed.then_some(channel)
}
