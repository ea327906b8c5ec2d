//! The `local:` disks that a command makes on its way, and takes away again if it is refused.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use jbod_device::{Error, Result};
use jbod_member::Role;

use super::site::Site;

#[derive(Default)]
pub(super) struct NewDisks(Vec<Made>);

struct Made {
    site: Site,
    directory: PathBuf,
    /// The directories that did not exist, innermost first.
    new_directories: Vec<PathBuf>,
}

fn is_missing(path: &Path) -> bool {
    fs::symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

impl NewDisks {
    /// Makes a `local:` member that does not exist yet. Returns whether it did.
    pub async fn create_if_missing(&mut self, site: &Site, size: u64) -> Result<bool> {
        let holds_nothing = |path: &&Path| match fs::read_dir(path) {
            Ok(mut entries) => entries.next().is_none(),
            Err(error) => error.kind() == ErrorKind::NotFound,
        };
        let Some(directory) = site.local_path().filter(holds_nothing) else {
            return Ok(false);
        };
        let missing = directory.ancestors().take_while(|path| is_missing(path));
        self.0.push(Made {
            site: site.clone(),
            directory: directory.into(),
            new_directories: missing.map(PathBuf::from).collect(),
        });
        let connector = site.connector_creating(Role::Writer, Some(size))?;
        connector.connect().await?.close().await?;
        Ok(true)
    }

    /// Passes the command's outcome on. After a failure, removes the disks that are still blank.
    pub async fn keep_if_ok<T>(self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            for made in self.0.iter().rev() {
                made.remove().await;
            }
        }
        outcome
    }
}

impl Made {
    async fn remove(&self) {
        // Another process may have begun to use them. As their writer, this one keeps it out.
        let held = match self.site.connect(Role::Writer).await {
            Ok(device) if jbod_array::refuse_data(&device).await.is_ok() => Some(device),
            Ok(device) => return drop(device.close().await),
            Err(Error::Busy { .. }) => return,
            Err(_) if jbod_enclosure::is_enclosure(&self.directory) => return,
            Err(_) => None,
        };
        for entry in fs::read_dir(&self.directory)
            .into_iter()
            .flatten()
            .flatten()
        {
            let _ = fs::remove_file(entry.path());
        }
        drop(held);
        for directory in &self.new_directories {
            let _ = fs::remove_dir(directory);
        }
    }
}
