//! What a mount does for its volume besides serving files: it commits before a snapshot, grows with
//! the volume, and takes snapshots by the clock.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use blockfs::FileSystem;
use jbod_device::Device;
use jbod_snapshots::{Failure, Schedule, Snapshots};
use jbod_volume::pool::VolumeUser;
use jbod_volume::{UserGuard, Volume};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::ScheduleStats;

/// It all ends when this is dropped.
pub(crate) struct Upkeep {
    user: Arc<User>,
    _registration: UserGuard,
    following: Option<AbortOnDropHandle<()>>,
    /// How the schedule is doing, if there is one.
    pub schedule: Option<Arc<Mutex<ScheduleStats>>>,
}

struct User {
    files: Arc<FileSystem>,
    device: Device,
    read_only: bool,
}

impl Upkeep {
    /// `device` is the one that `files` was opened on.
    pub(super) fn new(
        volume: &Volume,
        files: Arc<FileSystem>,
        device: Device,
        read_only: bool,
    ) -> Self {
        let user = Arc::new(User {
            files,
            device,
            read_only,
        });
        Self {
            _registration: volume.set_user(user.clone()),
            user,
            following: None,
            schedule: None,
        }
    }

    pub(super) fn follow(&mut self, schedule: Schedule, snapshots: Arc<dyn Snapshots>) {
        let stats = self.schedule.insert(Arc::new(Mutex::new(ScheduleStats {
            rules: schedule.to_string(),
            failures: 0,
            problem: None,
        })));
        let (stats, volume) = (stats.clone(), self.user.device.to_string());
        let report = move |outcome: Result<(), Failure>| {
            let (mut stats, problem) = (stats.lock(), outcome.err().map(|it| it.to_string()));
            if let Some(new) = problem.as_ref().filter(|_| problem != stats.problem) {
                tracing::warn!("--snapshots failed on {volume}, and tries each minute: {new}");
            }
            stats.failures += u64::from(problem.is_some());
            stats.problem = problem;
        };
        let following = async move {
            match jbod_snapshots::follow(&schedule, &*snapshots, SystemTime::now, report).await {}
        };
        self.following = Some(AbortOnDropHandle::new(tokio::spawn(following)));
    }

    /// Call it once no request is left, and before the source is closed. A snapshot that is taken
    /// from then on can no longer ask for a commit, and needs none.
    pub async fn end(mut self) {
        self.following = None;
        if self.user.device.is_copy_on_write() {
            // Closing meets the same failure, and reports it.
            let _ = self.user.commit().await;
        }
    }
}

#[async_trait]
impl VolumeUser for User {
    async fn commit(&self) -> Result<(), String> {
        if self.read_only {
            return Ok(());
        }
        match self.files.checkpoint().await {
            Ok(()) | Err(blockfs::Error::Closed) => Ok(()),
            Err(error) => Err(error.to_string()),
        }
    }

    async fn grow(&self, size: u64) -> Result<(), String> {
        if self.read_only {
            let volume = &self.device;
            return Err(format!("{volume} is mounted read-only; unmount it first"));
        }
        self.device.grow(size).await.map_err(|it| it.to_string())?;
        self.files
            .grow()
            .await
            .map(drop)
            .map_err(|it| it.to_string())
    }
}
