//! The mounts at, above and under the directory, and the mount points that have lost theirs.
//!
//! Such a point is *bare*. What is written there would be hidden as soon as its mount is back.
//! Nothing here touches a mounted file system, so nothing here can hang with one.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::origin::Origin;
use super::status::Status;
use crate::random_id;

/// Of more bare points under the directory, the oldest are forgotten.
const MOST_BARE_POINTS: usize = 1024;

/// A line of the kernel's table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Entry {
    id: Vec<u8>,
    parent: Vec<u8>,
    device: Vec<u8>,
    /// The directory of the file system that the mount shows.
    subtree: Vec<u8>,
    point: PathBuf,
    /// As the table writes it, such as `host:/srv` or `/dev/sda1`.
    source: Vec<u8>,
}

impl Entry {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let [id, parent, device, subtree, point] = [(); 5].map(|()| fields.next());
        Some(Self {
            id: id?.to_vec(),
            parent: parent?.to_vec(),
            device: device?.to_vec(),
            subtree: subtree?.to_vec(),
            point: unescape(point?),
            source: fields.skip_while(|&it| it != b"-").nth(2)?.to_vec(),
        })
    }

    /// Whether the source is an address. Any tree can be behind `s3fs` or `/dev/loop0`.
    fn names_its_tree(&self) -> bool {
        !self.source.starts_with(b"/dev/") && self.source.iter().any(|it| b":/".contains(it))
    }

    fn shows_the_same_as(&self, other: &Self) -> bool {
        (&self.source, &self.subtree) == (&other.source, &other.subtree)
    }
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\');
        let code = digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 8).ok());
        path.push(code.unwrap_or(byte));
        field = &rest[code.map_or(0, |_| 3)..];
    }
    OsString::from_vec(path).into()
}

/// A directory on which a mount has been seen.
struct Point {
    /// The last that was seen on top.
    mount: Entry,
    /// Those that it covered.
    covered: Vec<Entry>,
    seen_at: SystemTime,
    is_bare: bool,
    is_reported: bool,
    /// The [`Status::mount`] of the first mount that was described here.
    first_mount: Option<u64>,
}

pub struct Mounts {
    /// `None` without `/proc`.
    table: Option<File>,
    /// The directory's real path.
    top: PathBuf,
    points: BTreeMap<PathBuf, Point>,
    /// Sets the mounts of this run apart from those of another boot that had their numbers.
    run: u128,
    /// Rises with each change that concerns the directory.
    pub generation: u64,
}

impl Mounts {
    pub fn new() -> Self {
        Self {
            table: File::open("/proc/self/mountinfo").ok(),
            top: PathBuf::new(),
            points: BTreeMap::new(),
            run: random_id(),
            generation: 0,
        }
    }

    /// Takes points that an earlier process saw for bare, until the table shows a mount on them.
    pub fn remember(&mut self, points: BTreeMap<PathBuf, SystemTime>) {
        self.points
            .extend(points.into_iter().map(|(path, seen_at)| {
                let point = Point {
                    mount: Entry::default(),
                    covered: Vec::new(),
                    seen_at,
                    is_bare: true,
                    is_reported: false,
                    first_mount: None,
                };
                (path, point)
            }));
    }

    pub fn top(&self) -> &Path {
        &self.top
    }

    pub fn set_top(&mut self, top: &Path) {
        if self.top != top {
            self.top = top.to_owned();
            self.generation += 1;
            self.read();
        }
    }

    /// Reads the table again if anything has been mounted or unmounted.
    pub fn refresh(&mut self) {
        let Some(table) = &self.table else { return };
        let mut asked = libc::pollfd {
            fd: table.as_raw_fd(),
            events: libc::POLLPRI,
            revents: 0,
        };
        // SAFETY: the pointer is to one entry, which outlives the call.
        if unsafe { libc::poll(&mut asked, 1, 0) } != 0 {
            self.read();
        }
    }

    fn read(&mut self) {
        let mut text = Vec::new();
        if let Some(table) = &mut self.table
            && table.rewind().is_ok()
            && table.read_to_end(&mut text).is_ok()
        {
            self.update(&text);
        }
    }

    fn update(&mut self, table: &[u8]) {
        let mut stacks = BTreeMap::<PathBuf, Vec<Entry>>::new();
        for entry in table.split(|&it| it == b'\n').filter_map(Entry::parse) {
            let point = &entry.point;
            let is_related = self.top.starts_with(point) || point.starts_with(&self.top);
            if is_related || self.points.contains_key(point) {
                stacks.entry(point.clone()).or_default().push(entry);
            }
        }
        let mut changed = false;
        for (path, point) in &mut self.points {
            if !point.is_bare && !stacks.contains_key(path) {
                (point.is_bare, changed) = (true, true);
            }
        }
        for (path, stack) in stacks {
            changed |= self.see(path, stack);
        }
        self.generation += u64::from(changed);
        self.forget_oldest();
    }

    /// Takes note of the mounts that are on one point, and tells whether that is news.
    fn see(&mut self, path: PathBuf, mut stack: Vec<Entry>) -> bool {
        let is_on_top = |it: &Entry| stack.iter().all(|other| other.parent != it.id);
        let mount = stack.remove(stack.iter().rposition(is_on_top).unwrap_or(0));
        let known = self.points.get_mut(&path);
        let first_mount = known.as_ref().and_then(|it| it.first_mount);
        let is_news = known
            .as_ref()
            .is_none_or(|it| it.is_bare || it.mount != mount);
        if let Some(known) = known
            && known.covered.contains(&mount)
            && !known.mount.shows_the_same_as(&mount)
        {
            return !std::mem::replace(&mut known.is_bare, true);
        }
        let point = Point {
            mount,
            covered: stack,
            seen_at: SystemTime::now(),
            is_bare: false,
            is_reported: false,
            first_mount,
        };
        self.points.insert(path, point);
        is_news
    }

    fn forget_oldest(&mut self) {
        let bare = self.points.iter();
        let bare = bare.filter(|(path, it)| it.is_bare && !self.top.starts_with(path));
        let mut bare = Vec::from_iter(bare.map(|(path, it)| (it.seen_at, path.clone())));
        bare.sort_unstable();
        for (_, path) in bare.iter().rev().skip(MOST_BARE_POINTS) {
            self.points.remove(path);
        }
    }

    /// The points that `path` leads through, the deepest first.
    fn along(&self, path: &Path) -> impl Iterator<Item = (&PathBuf, &Point)> {
        let points = self.points.iter().rev();
        points.filter(move |(point, _)| path.starts_with(point))
    }

    /// Whether anything is or was mounted under the directory.
    pub fn has_points_below(&self) -> bool {
        let mut points = self.points.keys();
        points.any(|point| point.starts_with(&self.top) && *point != self.top)
    }

    /// The bare point that `path` lies in, and when its mount was last seen.
    pub fn bare_point(&self, path: &Path) -> Option<(PathBuf, SystemTime)> {
        let (path, point) = self.along(path).next()?;
        point.is_bare.then(|| (path.clone(), point.seen_at))
    }

    /// Says in the log, once, why calls in a bare point are refused.
    pub fn report(&mut self, path: &Path) {
        if let Some(point) = self.points.get_mut(path).filter(|it| !it.is_reported) {
            point.is_reported = true;
            tracing::warn!(
                "nothing is mounted on {path:?} any more, so calls there fail; mount it again, or restart cachefs to use the bare directory (with a new --cache-dir, if it works offline)"
            );
        }
    }

    pub fn forget(&mut self, point: &Path) {
        self.points.remove(point);
    }

    /// The mount point of the file at `path`.
    pub fn point_of(&self, path: &Path, file: &Status) -> Option<PathBuf> {
        let device = format!("{}:{}", file.device.major, file.device.minor);
        let mounted = || self.along(path).filter(|(_, it)| !it.is_bare);
        // A Btrfs subvolume has a device of its own.
        let found = mounted().find(|(_, it)| it.mount.device == device.as_bytes());
        Some(found.or_else(|| mounted().next())?.0.clone())
    }

    pub fn origin(&self, path: &Path, file: &Status) -> Origin {
        let mount_point = self.point_of(path, file).unwrap_or_default();
        let mount = self.points.get(&mount_point).map(|it| &it.mount);
        let named = mount.filter(|it| it.names_its_tree());
        let below = self
            .points
            .iter()
            .filter(|it| it.0.starts_with(path) && it.0 != path);
        Origin {
            points_below: below.map(|(path, it)| (path.clone(), it.seen_at)).collect(),
            path: path.to_owned(),
            address: named.map(|it| it.source.clone()).unwrap_or_default(),
            mount_point,
        }
    }

    /// Tells the mounted tree that the file at `path` is in from others that were or will be there.
    pub fn describe(&mut self, path: &Path, file: &Status) -> Vec<u8> {
        let point = self.point_of(path, file);
        let Some(point) = point.and_then(|point| self.points.get_mut(&point)) else {
            return Vec::new();
        };
        let mut parts = vec![point.mount.source.clone()];
        if point.mount.subtree != b"/" {
            parts.push(point.mount.subtree.clone());
        }
        let is_first = *point.first_mount.get_or_insert(file.mount) == file.mount;
        if !is_first && !point.mount.names_its_tree() {
            parts.push((self.run ^ u128::from(file.mount)).to_le_bytes().to_vec());
        }
        parts.join(&0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOT: &str = "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n";
    const VOLUME: &str = "2 1 8:2 / /my\\040files rw shared:7 - ext4 /dev/sda2 rw\n";
    const OVER: &str = "3 2 0:50 / /my\\040files rw - fuse.sshfs host:/srv rw\n";
    const TWICE: &str = "4 3 0:51 / /my\\040files rw - fuse.sshfs host:/srv rw\n";
    const BELOW: &str = "5 1 0:52 / /my\\040files/usb rw - vfat /dev/sdb1 rw\n";

    #[test]
    fn a_point_is_bare_while_what_its_mount_covered_shows() {
        let mut mounts = Mounts::new();
        mounts.top = "/my files".into();
        for (table, top_is_bare, below_is_bare) in [
            (&[ROOT][..], false, false),
            (&[ROOT, VOLUME], false, false),
            (&[ROOT, OVER, VOLUME], false, false),
            (&[ROOT, VOLUME], true, true),
            (&[ROOT, VOLUME, OVER, TWICE], false, false),
            (&[ROOT, VOLUME, OVER], false, false),
            (&[ROOT, BELOW], true, false),
            (&[ROOT, VOLUME], true, true),
            (&[ROOT, VOLUME, OVER], false, true),
        ] {
            mounts.update(table.concat().as_bytes());
            let is_bare = |path: &str| mounts.bare_point(path.as_ref()).is_some();
            let found = (is_bare("/my files"), is_bare("/my files/usb/f"));
            assert_eq!(found, (top_is_bare, below_is_bare), "{table:?}");
        }
    }
}
