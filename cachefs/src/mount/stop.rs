//! Takes a mount away while programs may still be using it, and loses nothing that they wrote.

use std::time::{Duration, Instant};
use std::{io, thread};

use fuser::INodeNo;
use jbod_source::NodeId;
use rustix::io::Errno;

use super::device;
use super::table::MountEntry;
use crate::fuse::Server;

/// Before Linux 6.16, invalidation does not wait for pages that were already on their way.
const QUIET_PERIOD: Duration = Duration::from_millis(50);
/// A program that never stops writing is cut off after this.
const QUIET_TIMEOUT: Duration = Duration::from_secs(1);
/// A kernel that does not tell us of opens may have any file mapped that it has cached.
const MANY_FILES: usize = 1000;

/// It blocks, and the mount must be served meanwhile.
pub(super) fn unmount(ours: Option<&MountEntry>, server: &Server) -> io::Result<()> {
    // Someone may have detached it, and mounted something else there.
    let in_place = || ours.filter(|&ours| MountEntry::at(&ours.path).as_ref() == Some(ours));
    let failed_before = server.tree.writes().errors;
    server.stop_soon();
    let mappable = server.tree.inodes.mappable();
    // The kernel refuses this while a file is mapped, and so saves asking about each.
    let is_unused = mappable.len() > MANY_FILES
        && in_place().is_some_and(|ours| device::unmount(&ours.path, false).is_ok())
        && server.ends_within(QUIET_TIMEOUT);
    let written = is_unused || write_mapped_pages(server, mappable);
    if let Some(ours) = in_place() {
        device::unmount(&ours.path, true)
            .or_else(|error| in_place().map_or(Ok(()), |_| Err(error)))?;
    }
    if !written || server.tree.writes().errors > failed_before {
        return Err(io::Error::other(
            "writes to files that were still open have failed",
        ));
    }
    Ok(())
}

/// `false` if some may be lost.
fn write_mapped_pages(server: &Server, mappable: Vec<NodeId>) -> bool {
    let (mut written, mut unreachable) = (true, Vec::new());
    for node in mappable {
        let start = Instant::now();
        match server.writeback.write_exclusively(node) {
            Ok(()) => {}
            Err(error) if Errno::from_io_error(&error) != Some(Errno::IO) => unreachable.push(node),
            // Each further file would take as long.
            Err(_) if start.elapsed() >= server.timeout() => return false,
            Err(_) => written = false,
        }
    }
    invalidate(server, &unreachable);
    written
}

/// The last resort, for a mount that is detached or a file that its user may not read: a SIGKILL
/// that comes while this waits leaves the thread waiting, until the connection is aborted.
fn invalidate(server: &Server, nodes: &[NodeId]) {
    let Some(kernel) = server.kernel.get().filter(|_| !nodes.is_empty()) else {
        return;
    };
    server.wait_for_page_ins();
    for node in nodes {
        // The kernel writes each dirty page out, and waits for that, before it drops the page.
        let _ = kernel.inval_inode(INodeNo(node.0), 0, 0);
    }
    let (start, mut seen) = (Instant::now(), None);
    while start.elapsed() < QUIET_TIMEOUT {
        let calls = Some(server.tree.writes().calls);
        if std::mem::replace(&mut seen, calls) == calls {
            break;
        }
        thread::sleep(QUIET_PERIOD);
    }
}
