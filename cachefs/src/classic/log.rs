//! The log in the root directory. Scripts read it, so it holds calls and blocks and nothing else.

use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use jbod_source::{Call, Errno, Result};

use super::SystemError;

pub const LOG_NAME: &str = ".filesystem.log";

pub struct Log(File);

impl Log {
    pub fn open(root: &Path) -> std::result::Result<Self, SystemError> {
        let path = root.join(LOG_NAME);
        let file = File::options().append(true).create(true).open(&path);
        file.map(Self)
            .map_err(|cause| SystemError::Log { path, cause })
    }

    pub fn call(&self, call: Call) {
        let name = match call {
            Call::Init => "init",
            Call::Destroy => "destroy",
            Call::Lookup | Call::GetAttributes => "getattr",
            Call::GetAttributesOfOpenFile => "fgetattr",
            Call::Access => "access",
            Call::Open => "open",
            Call::Read => "read",
            Call::Flush => "flush",
            Call::Release => "release",
            Call::OpenDirectory => "opendir",
            Call::ReadDirectory => "readdir",
            Call::ReleaseDirectory => "releasedir",
            Call::Rename => "rename",
            Call::Ioctl => "ioctl",
            Call::Other => return,
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        // A full disk is no reason to refuse a read.
        let _ = self.append(format!("{} {name}\n", now.as_secs()).as_bytes());
    }

    /// Takes each block's file, its number from 0, and its count.
    pub fn blocks<'a>(&self, blocks: impl Iterator<Item = (&'a Path, u64, u32)>) -> Result<()> {
        let mut lines = Vec::new();
        for (path, number, count) in blocks {
            for &byte in path.as_os_str().as_bytes() {
                // A name must not be able to start a line of its own.
                match byte {
                    b'\n' => lines.extend(b"\\n"),
                    _ => lines.push(byte),
                }
            }
            lines.extend(format!(" {} {count}\n", number + 1).bytes());
        }
        self.append(&lines)
    }

    fn append(&self, lines: &[u8]) -> Result<()> {
        let written = (&self.0).write_all(lines);
        written.map_err(|cause| Errno::from_io_error(&cause).unwrap_or(Errno::IO))
    }
}
