//! The ledger's place for a source that cannot keep it: one small file on the owner's machine.

use std::fmt::{self, Display};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use jbod_source::{fingerprint, random_id};
use tokio::task::spawn_blocking;

/// A few bytes that outlive the process.
#[async_trait]
pub trait Store: Display + Send + Sync {
    /// Differs each time that the machine starts.
    fn boot(&self) -> u64;

    async fn load(&self) -> io::Result<Option<Vec<u8>>>;

    /// Replaces or removes them, wholly and durably.
    async fn save(&self, bytes: Option<Vec<u8>>) -> io::Result<()>;
}

pub struct StateFile {
    directory: PathBuf,
    path: PathBuf,
    boot: u64,
}

impl StateFile {
    pub fn new(directory: &Path, storage_id: &[u8]) -> Self {
        let boot = fs::read("/proc/sys/kernel/random/boot_id");
        Self {
            directory: directory.into(),
            path: directory.join(format!("share-{:032x}", fingerprint(&[storage_id]))),
            boot: boot.map_or_else(|_| random_id(), |it| fingerprint(&[&it])) as u64,
        }
    }

    fn named(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{self}: {error}"))
    }
}

impl Display for StateFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

#[async_trait]
impl Store for StateFile {
    fn boot(&self) -> u64 {
        self.boot
    }

    async fn load(&self) -> io::Result<Option<Vec<u8>>> {
        let path = self.path.clone();
        match spawn_blocking(move || fs::read(path)).await? {
            Ok(bytes) => Ok(Some(bytes)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.named(error)),
        }
    }

    async fn save(&self, bytes: Option<Vec<u8>>) -> io::Result<()> {
        let (directory, path) = (self.directory.clone(), self.path.clone());
        let save = move || {
            if let Some(bytes) = bytes {
                (DirBuilder::new().recursive(true).mode(0o700)).create(&directory)?;
                let draft = path.with_extension("new");
                let mut file = File::create(&draft)?;
                file.write_all(&bytes)?;
                file.sync_all()?;
                fs::rename(draft, path)?;
            } else if path.exists() {
                fs::remove_file(path)?;
            } else {
                return Ok(());
            }
            File::open(directory)?.sync_all()
        };
        let saved = spawn_blocking(save).await?;
        saved.map_err(|error| self.named(error))
    }
}
