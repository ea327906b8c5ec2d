//! Reaches the process that has a volume open, to grow it there.
//!
//! A pool's volume has a socket that is named after it. Other volumes have no lasting name, but their
//! members tell who writes them: so each has a socket that is named after its process.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use jbod_array::Status;
use jbod_device::Result;
use jbod_pool_host::VolumeUser;
use jbod_pool_host::holder::{Holder, Visit};
use rustix::process::geteuid;

use crate::pool::PoolVolume;
use crate::{Monitor, Options, VolumeName};

/// So many volumes of one process can be reached.
const SLOTS: u32 = 256;

fn socket_name(process: u32, slot: u32) -> String {
    format!("jbod-writer-{process}-{slot}")
}

/// Keeps a volume's user within reach.
#[must_use]
pub struct UserGuard {
    _user: Arc<dyn VolumeUser>,
    _holder: Option<Holder>,
}

impl UserGuard {
    pub(crate) fn in_pool(volume: &PoolVolume, user: Arc<dyn VolumeUser>) -> Self {
        volume.set_user(Arc::downgrade(&user));
        Self {
            _user: user,
            _holder: None,
        }
    }

    pub(crate) fn on_own_socket(monitor: Monitor, user: Arc<dyn VolumeUser>) -> Self {
        let holder = (0..SLOTS).find_map(|slot| {
            let (socket, monitor) = (socket_name(std::process::id(), slot), monitor.clone());
            Holder::bind(&socket, geteuid().as_raw(), move || {
                names(&monitor.status())
            })
            .ok()
        });
        holder
            .iter()
            .for_each(|holder| holder.set_user(Arc::downgrade(&user)));
        Self {
            _user: user,
            _holder: holder,
        }
    }
}

fn names(status: &Status) -> Vec<String> {
    let name = status
        .name
        .parse()
        .map(|name: VolumeName| name.absolute().to_string());
    name.into_iter().chain(status.id.clone()).collect()
}

/// The socket of the volume's writer, if that runs on this machine and has one.
pub(crate) async fn visit(status: &Status, options: &Options) -> Result<Option<Visit>> {
    let writer = status.writer.as_deref().unwrap_or_default();
    let process = writer
        .split_once("(pid ")
        .and_then(|(_, rest)| rest.split_once(')')?.0.parse().ok());
    let Some(process) = process else {
        return Ok(None);
    };
    let user = match std::fs::metadata(format!("/proc/{process}")) {
        Ok(found) if geteuid().is_root() => found.uid(),
        _ => geteuid().as_raw(),
    };
    // A server adds where its writer has connected from.
    let is_writer = |visit: &Visit| {
        let rest = writer.strip_prefix(&visit.identity.process);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(" at "))
    };
    let (wanted, mut visits) = (names(status), Vec::new());
    for slot in 0..SLOTS {
        let socket = socket_name(process, slot);
        let visit = Visit::begin(&socket, user, &status.name, options.timeout).await?;
        visits.extend(visit.filter(is_writer));
    }
    // A server may have several names. If its writer has one volume, this is it, unless what
    // was named is only a member of that.
    let is_alone = visits.len() == 1 && status.problem.is_none();
    let is_wanted = |visit: &Visit| {
        visit
            .identity
            .names
            .iter()
            .any(|name| wanted.contains(name))
    };
    Ok(visits
        .into_iter()
        .find(|visit| is_alone || is_wanted(visit)))
}
