//! The machine as the pool's core sees it: the ways to members, and a witness that outlives a power cut.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use jbod_device::{Connector, Result};
use jbod_member::Role;
use jbod_pool::{Host, Medium, Passphrase, PoolId, Witness};

use crate::{Members, Options, PoolFile, folders};

struct Machine {
    members: Arc<dyn Members>,
    /// `None` while the pool is being made or attached.
    file: Option<PoolFile>,
    /// Where a witness may be. It is written to the first that takes it.
    folders: Vec<PathBuf>,
}

/// The core's options for the pool whose file is, or is to be, at `path`.
pub(crate) fn core_options(
    path: &Path,
    file: Option<&PoolFile>,
    passphrase: Option<Passphrase>,
    options: &Options,
) -> jbod_pool::Options {
    let beside = path.parent().map(PathBuf::from);
    let machine = Machine {
        members: options.members.clone(),
        file: file.cloned(),
        folders: beside.into_iter().chain(folders::for_state()).collect(),
    };
    let mut core = jbod_pool::Options::new(Arc::new(machine), options.buffer_cache.clone());
    (core.timeout, core.start_timeout) = (options.timeout, options.start_timeout);
    (core.degraded, core.passphrase) = (options.degraded, passphrase);
    core
}

impl Machine {
    /// No pool's name starts with a dot.
    fn witness_paths(&self, pool: PoolId) -> impl Iterator<Item = PathBuf> {
        (self.folders.iter()).map(move |folder| folder.join(format!(".{pool}.witness")))
    }
}

impl Host for Machine {
    fn connector(&self, address: &str, role: Role) -> Result<Arc<dyn Connector>> {
        // Another process may have brought a key, with the pool's first server.
        let key_file = self.file.as_ref().and_then(|file| file.reread().key_file);
        self.members.connector(address, role, key_file.as_deref())
    }

    fn medium(&self, address: &str) -> Medium {
        self.members.medium(address)
    }

    fn recall(&self, pool: PoolId) -> Option<Witness> {
        let read = |path| serde_json::from_slice(&fs::read(path).ok()?).ok();
        self.witness_paths(pool).filter_map(read).max()
    }

    fn remember(&self, pool: PoolId, witness: Witness) -> io::Result<()> {
        let (content, mut failure) = (serde_json::to_vec(&witness)?, None);
        for path in self.witness_paths(pool) {
            let Err(cause) = folders::replace(&path, &content) else {
                return Ok(());
            };
            let message = format!(
                "cannot write {path:?}: {cause}; set XDG_STATE_HOME to a folder that you may write to"
            );
            failure = Some(io::Error::new(cause.kind(), message));
        }
        Err(failure.unwrap_or_else(|| io::ErrorKind::NotFound.into()))
    }
}
