//! Pools by their names: making them, changing their members, and opening their volumes.

mod create;
mod error;
mod members;
mod open;
mod setup;
mod status;

use std::path::PathBuf;
use std::sync::Arc;

use buffer_cache::{Budget, Policy};
use jbod_device::Result;
pub use jbod_pool_host::{PoolFile, SharedPool, VolumeUser, passphrase};

pub use self::create::copy_in;
pub(crate) use self::create::create_volume;
pub use self::error::Refusal;
pub use self::members::PoolMember;
use self::members::Ways;
pub use self::open::PoolVolume;
pub(crate) use self::open::open;
pub use self::setup::{NewPool, add, attach, create, set_passphrase};
pub(crate) use self::status::{PoolMonitor, status};
use crate::Options;

/// The memory for a pool's index in a process that has no buffer cache of its own.
const INDEX_CACHE: u64 = 32 << 20;

/// Reaches the process on this machine that has the pool open, or else opens it.
pub async fn connect(pool: &str, options: &Options) -> Result<SharedPool> {
    SharedPool::connect(pool, &host_options(Ways::new(options), options)).await
}

/// Closes the pool whatever the work's `result`, and reports the first failure.
pub async fn closing<T, E: From<jbod_device::Error>>(
    pool: &SharedPool,
    result: Result<T, E>,
) -> Result<T, E> {
    let closed = pool.close().await;
    result.and_then(|value| Ok(closed.map(|()| value)?))
}

/// The directories on this machine that the pool's file names as members.
pub fn local_paths(pool: &str) -> Vec<PathBuf> {
    let members = PoolFile::find(pool, None)
        .map(|file| file.members)
        .unwrap_or_default();
    members
        .iter()
        .filter_map(|it| Some(it.strip_prefix("local:")?.into()))
        .collect()
}

fn host_options(ways: Arc<Ways>, options: &Options) -> jbod_pool_host::Options {
    let given = options.pool.clone();
    let own_cache = || buffer_cache::Pool::new(Budget::Bytes(INDEX_CACHE), Policy::default());
    let mut host = jbod_pool_host::Options::new(ways, given.buffer_cache.unwrap_or_else(own_cache));
    (host.timeout, host.start_timeout) = (options.timeout, options.start_timeout);
    (host.degraded, host.replay_budget) = (options.degraded, options.replay_budget.clone());
    (host.passphrase, host.may_ask) = (given.passphrase, given.may_ask);
    (host.passphrase_file, host.key_file) = (given.passphrase_file, given.key_file);
    host
}
