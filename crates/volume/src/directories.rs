//! Notices that the directory of a `local:` member has gone. Its open files go on working, so no
//! call fails, and yet the volume could not be opened again.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jbod_array::{Health, Kind, Status};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

const CHECK_EVERY: Duration = Duration::from_secs(2);

/// The directories of an open volume's members. They are watched until this is dropped.
#[derive(Clone, Default)]
pub(super) struct Directories {
    gone: Arc<Mutex<Option<PathBuf>>>,
}

impl Directories {
    pub fn watch(&self, mut paths: Vec<PathBuf>) {
        let gone = Arc::downgrade(&self.gone);
        tokio::spawn(async move {
            // One that was missing from the start is a missing member, and reported as that.
            let mut is_first = true;
            while !paths.is_empty() {
                let all = paths.clone();
                let find = move || {
                    let is_gone = |path: &PathBuf| !jbod_enclosure::is_enclosure(path);
                    Vec::from_iter(all.into_iter().filter(is_gone))
                };
                let (Ok(missing), Some(gone)) = (spawn_blocking(find).await, gone.upgrade()) else {
                    return;
                };
                match std::mem::take(&mut is_first) {
                    true => paths.retain(|path| !missing.contains(path)),
                    false => *gone.lock() = missing.into_iter().next(),
                }
                drop(gone);
                sleep(CHECK_EVERY).await;
            }
        });
    }

    pub fn apply_to(&self, status: &mut Status) {
        let Some(path) = self.gone.lock().clone() else {
            return;
        };
        let name = format!("local:{}", path.display());
        // A mirror may have let that member go since.
        let is_member = status.kind != Some(Kind::Mirror)
            || status.members.iter().any(|member| member.name == name);
        if is_member && status.health == Health::Healthy {
            status.health = Health::Degraded;
            status.problem = Some(format!(
                "{name} has been moved or deleted while in use; put it back, or copy the data off before you unmount"
            ));
        }
    }
}
