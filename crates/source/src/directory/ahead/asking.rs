//! Puts the questions of a plan to the source. All of them block. One that fails gives no answer,
//! and the scan then meets the error itself.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::answers::{Answer, Examined, Names};
use crate::directory::entries::{RawEntry, read_piece};
use crate::directory::location::reopen;
use crate::directory::status::{Freshness, Status};
use crate::directory::walk::Walk;
use crate::{Errno, OFlags};

/// A larger directory is left alone. Some sources read all of one to give its first name, so its
/// size is looked at first.
const MOST_NAMES: usize = 16_384;
const MOST_BYTES: u64 = 1 << 20;

fn reach(walk: &Walk, path: &Path) -> Option<(OwnedFd, Examined)> {
    let file = walk.follow(path, OFlags::PATH | OFlags::DIRECTORY).ok()?;
    let status = Status::of(&file, Freshness::Any).ok()?;
    let number = walk.number(&file, &status).ok()?;
    Some((file, (status, number)))
}

/// It mounts nothing, and says nothing of a mount point.
pub fn look_up(walk: &Walk, path: &Path, name: &OsStr) -> Option<Answer<Option<Examined>>> {
    let asked = Instant::now();
    let (file, directory) = reach(walk, path)?;
    let value = match Status::without_mounting(&file, name) {
        Ok(status) if status.is_beside(&directory.0) => {
            Some((status, walk.number(&file, &status).ok()?))
        }
        Err(Errno::NOENT) => None,
        _ => return None,
    };
    Some(Answer {
        asked,
        directory,
        value,
    })
}

/// `read` counts the names.
pub fn list(walk: &Walk, path: &Path, read: &mut usize) -> Option<Answer<Arc<Names>>> {
    let asked = Instant::now();
    let (file, directory) = reach(walk, path).filter(|(_, it)| it.0.size <= MOST_BYTES)?;
    let file = reopen(file, OFlags::RDONLY | OFlags::DIRECTORY).ok()?;
    let mut entries = Vec::<RawEntry>::new();
    while entries.len() <= MOST_NAMES {
        let piece = read_piece(&file).ok()?;
        if piece.is_empty() {
            let value = Arc::new(Names::new(entries));
            return Some(Answer {
                asked,
                directory,
                value,
            });
        }
        *read += piece.len();
        entries.extend(piece);
    }
    None
}
