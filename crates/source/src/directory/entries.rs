//! The entries of a directory as the source gives them.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{FileType, RawDir};

use super::status;
use crate::{Kind, Result};

const PIECE_BYTES: usize = 32 << 10;

#[derive(Debug, Clone)]
pub struct RawEntry {
    pub name: OsString,
    /// Not every source tells.
    pub kind: Option<Kind>,
    pub inode: u64,
    /// The cookie from which the listing goes on after it.
    pub next: u64,
}

impl RawEntry {
    pub fn is_dot(&self) -> bool {
        self.name == "." || self.name == ".."
    }
}

/// What one call gives from where `directory` stands; nothing at its end. This blocks.
pub fn read_piece(directory: &OwnedFd) -> Result<Vec<RawEntry>> {
    let (mut buffer, mut piece) = (Vec::with_capacity(PIECE_BYTES), Vec::new());
    let mut entries = RawDir::new(directory, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next().transpose()? {
        let told = Some(entry.file_type()).filter(|&it| it != FileType::Unknown);
        piece.push(RawEntry {
            name: OsStr::from_bytes(entry.file_name().to_bytes()).to_owned(),
            kind: told.map(status::kind),
            inode: entry.ino(),
            next: entry.next_entry_cookie(),
        });
        if entries.is_buffer_empty() {
            break;
        }
    }
    Ok(piece)
}
