//! From a mount point to the volume that is mounted there, without touching the mount itself.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{self, Path, PathBuf};

use crate::VolumeName;

/// A line of the kernel's mount table.
#[derive(Debug, PartialEq, Eq)]
struct Entry {
    /// `major:minor`.
    device: String,
    point: PathBuf,
    kind: String,
    source: String,
    owner: Option<u32>,
}

impl Entry {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').map(unescape);
        let text = |field: Vec<u8>| String::from_utf8_lossy(&field).into_owned();
        let (device, point) = (
            text(fields.nth(2)?),
            OsString::from_vec(fields.nth(1)?).into(),
        );
        let mut rest = fields.map(text).skip_while(|field| field != "-").skip(1);
        let (kind, source, options) = (rest.next()?, rest.next()?, rest.next()?);
        let owner = options
            .split(',')
            .find_map(|it| it.strip_prefix("user_id=")?.parse().ok());
        Some(Self {
            device,
            point,
            kind,
            source,
            owner,
        })
    }

    /// A mirror's name changes with its members, and only the mount's process knows the latest.
    #[cfg(target_os = "linux")]
    fn present_name(&self) -> Option<String> {
        use jbod_net::control_socket::{BlockingConnection, MESSAGE_TIMEOUT};
        let socket = format!("cachefs/{}", self.device);
        let mut mount = BlockingConnection::connect(&socket, self.owner?).ok()?;
        let stats = mount.receive_line(Some(MESSAGE_TIMEOUT)).ok()?;
        let stats: serde_json::Value = serde_json::from_slice(&stats).ok()?;
        let mut sources = stats["sources"].as_array()?.iter();
        let source = sources.find(|it| it["source"] == *self.source)?;
        Some(source["volume"]["name"].as_str()?.into())
    }

    #[cfg(not(target_os = "linux"))]
    fn present_name(&self) -> Option<String> {
        None
    }
}

/// The table writes some bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[escaped.map_or(0, |_| 3)..];
    }
    bytes
}

/// The volume that `cachefs` has mounted on `path`, if it has. It blocks.
pub fn mounted_at(path: &Path) -> Option<VolumeName> {
    let table = fs::read("/proc/self/mountinfo").ok()?;
    let topmost = |point: PathBuf| {
        let mut entries = table.rsplit(|&byte| byte == b'\n').filter_map(Entry::parse);
        entries.find(|entry| entry.point == point)
    };
    // Resolving the whole path would ask the mount, which may hang.
    let path = path::absolute(path).ok()?;
    let beside = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    let entry = (beside().and_then(topmost)).or_else(|| topmost(path.canonicalize().ok()?));
    let entry = entry.filter(|entry| entry.kind == "fuse.cachefs")?;
    let renamed = entry
        .source
        .starts_with("mirror:")
        .then(|| entry.present_name());
    renamed.flatten().unwrap_or(entry.source).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_and_backslashes_in_the_table_are_read_back() {
        let line = br"31 30 0:52 / /my\040files rw shared:7 - fuse.cachefs local:/a\134b\040c rw,user_id=1000";
        let expected = Entry {
            device: "0:52".into(),
            point: "/my files".into(),
            kind: "fuse.cachefs".into(),
            source: r"local:/a\b c".into(),
            owner: Some(1000),
        };
        assert_eq!(Entry::parse(line), Some(expected));
        assert_eq!(Entry::parse(b""), None);
    }
}
