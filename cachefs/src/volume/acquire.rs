//! Gets hold of a volume, also one that another process is just letting go.

use std::time::Duration;

use blockfs::Owner;
use jbod_volume::{Options, Volume, VolumeName};
use tokio::time::{Instant, sleep};

use crate::Result;

/// `umount` returns before the program behind the mount has flushed and let the volume go.
pub(crate) const HANDOVER: Duration = Duration::from_secs(3);

/// The least that will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// A volume that exists, even if nobody can write to it through this name.
    Read,
    /// One that exists, and can be written.
    Write,
    /// One that can be written. It is made if it is missing.
    Create,
}

/// Takes a lease even to read, since a file system must hold still while it is read.
pub(super) async fn acquire(name: &VolumeName, options: &Options, need: Need) -> Result<Volume> {
    let mut options = options.clone();
    options.create = (need == Need::Create).then_some(jbod_volume::DEFAULT_SIZE);
    let deadline = Instant::now() + HANDOVER;
    loop {
        match jbod_volume::open(name, &options).await {
            Err(jbod_device::Error::Busy { .. }) if Instant::now() < deadline => {
                sleep(HANDOVER / 30).await
            }
            Err(jbod_device::Error::ReadOnly { .. })
                if need == Need::Read && !options.read_only =>
            {
                options.read_only = true
            }
            opened => return Ok(opened?),
        }
    }
}

pub(super) fn this_user() -> Owner {
    Owner {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
    }
}
