//! Verifies a volume. Only a mirror has another copy to repair from.

use jbod_array::pages::{extent, next_chunk, read_pages};
use jbod_array::{Kind, PAGE, Progress, ScrubReport, Watcher};
use jbod_device::{Device, Result, closing};

use super::dispatch::on_mirror;
use crate::control::{Reply, Request};
use crate::name::Shape;
use crate::{Options, VolumeName, open};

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
                device.discard(extent(&page)).await?;
            }
        }
        report.checked_bytes += chunk.end - chunk.start;
        done = chunk.end;
        watcher(Progress::new(done, total));
    }
    Ok(report)
}
