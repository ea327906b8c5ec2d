//! A pool's state in the terms in which every volume tells its own.

use std::sync::{Arc, Weak};

use jbod_array::{Health, MemberState, PoolJob, PoolStatus, Progress, Status};
use jbod_device::{Address, BlockDevice, Error, Result};
use jbod_pool::{JobKind, PoolError, UNLIMITED_SIZE};
use jbod_pool_host::{OpenVolume, PoolFile, Report, SharedPool};

use super::{PoolMember, Ways, closing, connect, host_options};
use crate::status::writer_of;
use crate::{Options, PoolName};

/// Tells how an open volume's pool is doing. It keeps neither open.
pub(crate) struct PoolMonitor {
    volume: Weak<OpenVolume>,
    at_first: Status,
}

impl PoolMonitor {
    pub fn new(volume: &Arc<OpenVolume>) -> Self {
        Self {
            volume: Arc::downgrade(volume),
            at_first: Self::status_of(volume),
        }
    }

    fn status_of(volume: &OpenVolume) -> Status {
        describe(
            volume.to_string(),
            Some(volume.size()),
            volume.last_report(),
        )
    }

    pub fn status(&self) -> Status {
        (self.volume.upgrade()).map_or_else(|| self.at_first.clone(), |it| Self::status_of(&it))
    }

    /// While the pool has a problem, it waits and fails as a call would.
    pub async fn confirm(&self) -> Result<()> {
        let closed = || Error::Closed {
            device: self.at_first.name.clone(),
        };
        let volume = self.volume.upgrade().ok_or_else(closed)?;
        if volume.last_report().status.problem.is_some() {
            volume.read(Address(0), 0).await?;
            volume.flush().await?;
        }
        Ok(())
    }
}

/// Without `size`, it is the whole pool's: what it holds and what still fits.
fn describe(name: String, size: Option<u64>, report: Report) -> Status {
    let Report {
        status: found,
        owner,
        requests,
    } = report;
    let room = found.used_bytes.saturating_add(found.free_bytes);
    let mut status = jbod_array::plain_status(name, size.unwrap_or(room));
    status.health = match &found.problem {
        Some(_) => Health::Unavailable,
        None if found.is_healthy() && found.lost_bytes == 0 => Health::Healthy,
        None => Health::Degraded,
    };
    (status.id, status.problem, status.writer) = (Some(found.id.to_string()), found.problem, owner);
    status.members = found.members.into_iter().map(describe_member).collect();
    let rebuild = found.job.filter(|job| job.kind == JobKind::Rebuild);
    status.resync = rebuild.map(|job| Progress::new(job.done, job.total));
    let (counters, mut pool) = (found.counters, PoolStatus::default());
    (status.copied_bytes, status.repaired_bytes) = (counters.moved_bytes, counters.repaired_bytes);
    (pool.written_bytes, pool.member_written_bytes) =
        (counters.written_bytes, counters.member_written_bytes);
    pool.redundancy = found.settings.redundancy.to_string();
    pool.compression = found.settings.compression.to_string();
    (pool.encrypted, pool.requests) = (found.encrypted, requests);
    (pool.used_bytes, pool.free_bytes) = (found.used_bytes, found.free_bytes);
    (pool.degraded_bytes, pool.lost_bytes) = (found.degraded_bytes, found.lost_bytes);
    pool.job = found.job.map(|found| {
        let mut job = PoolJob::default();
        job.kind = format!("{:?}", found.kind).to_lowercase();
        (job.done, job.total) = (found.done, found.total);
        job
    });
    status.pool = Some(pool);
    status
}

fn describe_member(found: jbod_pool::MemberStatus) -> jbod_array::MemberStatus {
    use jbod_pool::MemberState as Found;
    let state = match found.state {
        Found::Current => MemberState::Current,
        Found::Leaving => MemberState::Leaving,
        Found::Missing => MemberState::Missing,
        Found::Foreign => MemberState::Foreign,
        Found::Diverged => MemberState::Diverged,
    };
    let size = (!found.name.starts_with("s3:")).then_some(found.size);
    let mut member = jbod_array::member_status(found.name, state);
    (member.problem, member.size, member.allocated_bytes) =
        (found.problem, size, Some(found.allocated_bytes));
    member
}

/// A whole pool's state takes no lease. Only the pool's index knows its volumes, so for one of those
/// the pool is opened.
pub(crate) async fn status(name: &PoolName, options: &Options) -> Result<Status> {
    if let Some(volume) = &name.volume {
        let pool = connect(&name.pool, options).await?;
        return closing(&pool, of_volume(&pool, name, volume).await).await;
    }
    let ways = Ways::new(options);
    let report = jbod_pool_host::look(&name.pool, &host_options(ways.clone(), options)).await?;
    let mut status = describe(name.to_string(), None, report);
    if status.writer.is_none() {
        let answering = status
            .members
            .iter()
            .filter(|member| member.problem.is_none());
        let disks = answering.filter_map(|member| match member.name.parse() {
            Ok(PoolMember::Disks(name)) => Some(name),
            _ => None,
        });
        let options = ways.options(PoolFile::find(&name.pool, None)?.key_file.as_deref())?;
        status.writer = writer_of(&Vec::from_iter(disks), &options).await;
    }
    Ok(status)
}

async fn of_volume(pool: &SharedPool, name: &PoolName, volume: &str) -> Result<Status> {
    let info = pool.volume(volume).await?;
    let (size, writer) = match &name.snapshot {
        None => (info.size, pool.writer(volume).await?),
        Some(snapshot) => {
            let found = info.snapshots.iter().find(|it| it.name == *snapshot);
            let missing = || PoolError::NoSuchSnapshot {
                pool: name.pool.clone(),
                name: format!("{volume}@{snapshot}"),
            };
            (found.ok_or_else(missing)?.size, None)
        }
    };
    let mut status = describe(
        name.to_string(),
        size.or(Some(UNLIMITED_SIZE)),
        pool.last_report(),
    );
    status.writer = writer;
    Ok(status)
}
