//! A file's mode, owner and time, kept in its object's metadata under the names that s3fs uses.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jbod_s3::properties::Properties;
use jbod_s3::stored::Stored;

use crate::{AttributeChanges, Attributes, Caller, Content, Kind, NodeId, TimeOrNow};

const REGULAR: u32 = 0o100_000;
/// Whoever can write to the bucket chooses a mode, so set-id bits are not taken from it.
const PERMISSIONS: u16 = 0o777;
/// Large reads and writes save trips through the kernel.
const IO_SIZE: u32 = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Posix {
    permissions: u16,
    uid: u32,
    gid: u32,
    pub modified: SystemTime,
}

impl Posix {
    pub fn of_mounter() -> Self {
        Self {
            permissions: 0o755,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            modified: SystemTime::now(),
        }
    }

    pub fn new(caller: Caller, permissions: u16) -> Self {
        Self {
            permissions: permissions & PERMISSIONS,
            uid: caller.uid,
            gid: caller.gid,
            modified: SystemTime::now(),
        }
    }

    /// Only root is shown stored owners: the numbers of another machine would lock a user out.
    pub fn of(stored: &Stored, mounter: Self) -> Self {
        let value = |name| stored.properties.metadata(name);
        let owner = |name| value(name)?.parse().ok().filter(|_| mounter.uid == 0);
        Self {
            permissions: value("mode").and_then(parse_mode).unwrap_or(0o644),
            uid: owner("uid").unwrap_or(mounter.uid),
            gid: owner("gid").unwrap_or(mounter.gid),
            modified: value("mtime")
                .and_then(parse_time)
                .unwrap_or(stored.modified),
        }
    }

    /// Whether its mode keeps a group or others from reading, where that of `other` does not.
    pub fn is_more_private_than(self, other: Self) -> bool {
        other.permissions & !self.permissions & 0o044 != 0
    }

    pub fn record_in(self, properties: &mut Properties) {
        for (name, value) in [
            ("mode", (REGULAR | u32::from(self.permissions)).to_string()),
            ("uid", self.uid.to_string()),
            ("gid", self.gid.to_string()),
            ("mtime", format_time(self.modified)),
        ] {
            properties.set_metadata(name, value);
        }
    }

    pub fn with(self, changes: AttributeChanges) -> Self {
        Self {
            permissions: changes.permissions.unwrap_or(self.permissions) & PERMISSIONS,
            uid: changes.uid.unwrap_or(self.uid),
            gid: changes.gid.unwrap_or(self.gid),
            modified: match changes.modified {
                Some(TimeOrNow::SpecificTime(time)) => time,
                None if changes.size.is_none() => self.modified,
                _ => SystemTime::now(),
            },
        }
    }

    pub fn attributes(self, node: NodeId, kind: Kind, content: Content) -> Attributes {
        Attributes {
            node,
            kind,
            content,
            permissions: self.permissions,
            // For a directory, 1 tells `find` that subdirectories are not counted.
            links: 1,
            uid: self.uid,
            gid: self.gid,
            device: 0,
            sectors: content.size.div_ceil(512),
            io_size: IO_SIZE,
            accessed: self.modified,
            modified: self.modified,
            changed: self.modified,
        }
    }
}

/// s3fs writes it in decimal and rclone in octal; only one reading gives a regular file.
fn parse_mode(text: &str) -> Option<u16> {
    let mut readings = [10, 8].into_iter();
    let regular = |mode: &u32| mode & !0o7777 == REGULAR;
    let mode = readings.find_map(|radix| u32::from_str_radix(text, radix).ok().filter(regular))?;
    Some(mode as u16 & PERMISSIONS)
}

fn format_time(time: SystemTime) -> String {
    let (sign, span) = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => ("", after),
        Err(before) => ("-", before.duration()),
    };
    format!("{sign}{}.{:09}", span.as_secs(), span.subsec_nanos())
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds: u32 = format!("{fraction:0<9.9}").parse().ok()?;
    let span = Duration::new(
        seconds.parse::<i64>().ok()?.checked_abs()? as u64,
        nanoseconds,
    );
    match text.starts_with('-') {
        true => UNIX_EPOCH.checked_sub(span),
        false => UNIX_EPOCH.checked_add(span),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_modes_are_read_as_other_tools_write_them() {
        let span = Duration::new(1_700_000_000, 500_000_000);
        assert_eq!(parse_time("1700000000.5"), Some(UNIX_EPOCH + span));
        for time in [UNIX_EPOCH, UNIX_EPOCH + span, UNIX_EPOCH - span] {
            assert_eq!(parse_time(&format_time(time)), Some(time));
        }
        for text in ["", "soon", "1.-5", "99999999999999999999", "1.é"] {
            assert_eq!(parse_time(text), None, "{text}");
        }
        assert_eq!(parse_mode("33261"), Some(0o755));
        assert_eq!(parse_mode("104755"), Some(0o755));
        assert_eq!(parse_mode("41471"), None);
    }
}
