//! Takes a mount away while programs may still be using it, and loses nothing that they wrote.

use std::time::{Duration, Instant};
use std::{fs, io, thread};

use fuser::{INodeNo, Notifier};

use super::{MountEntry, unmount};
use crate::fuse::Tree;

/// Before Linux 6.16, nothing waits for pages that were already on their way.
const QUIET: Duration = Duration::from_millis(50);
/// A program that never stops writing is cut off after this.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// It blocks, and the mount must be served meanwhile.
pub(super) fn unmount(ours: Option<&MountEntry>, tree: &Tree, kernel: &Notifier) -> io::Result<()> {
    // Someone may have detached it, and mounted something else there.
    let in_place = || ours.filter(|&ours| MountEntry::at(&ours.path).as_ref() == Some(ours));
    let failed_before = tree.writes().errors;
    if let Some(busy) = in_place().filter(|ours| unmount::unmount(&ours.path, false).is_err()) {
        // This only starts the writing of mapped pages, but does it in large requests.
        let _ = fs::File::open(&busy.path).map(rustix::fs::syncfs);
    }
    collect_mapped_pages(tree, kernel);
    if let Some(ours) = in_place() {
        unmount::unmount(&ours.path, true)
            .or_else(|error| in_place().map_or(Ok(()), |_| Err(error)))?;
    }
    if tree.writes().errors > failed_before {
        return Err(io::Error::other(
            "writes to files that were still open have failed",
        ));
    }
    Ok(())
}

fn collect_mapped_pages(tree: &Tree, kernel: &Notifier) {
    let nodes = tree.mappable_for_writing();
    for node in &nodes {
        // The kernel writes each dirty page out, and waits for that, before it drops the page.
        let _ = kernel.inval_inode(INodeNo(node.0), 0, 0);
    }
    let (start, mut seen) = (Instant::now(), None);
    while !nodes.is_empty() && start.elapsed() < LONGEST_WAIT {
        let calls = Some(tree.writes().calls);
        if std::mem::replace(&mut seen, calls) == calls {
            break;
        }
        thread::sleep(QUIET);
    }
}
