//! Knows a directory from what else may come to be at its path, from one mount to the next.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use jbod_source::directory::{Origin, OriginGuard};
use parking_lot::Mutex;

/// Keeps a few bytes for a source, beside its unsent changes. Its calls block.
pub trait OriginStore: Send + Sync + 'static {
    fn origin(&self) -> Option<Vec<u8>>;

    /// Returns once they are durable.
    fn set_origin(&self, origin: &[u8]) -> io::Result<()>;

    fn has_unsent(&self) -> bool;
}

pub struct Guard {
    store: Arc<dyn OriginStore>,
    objection: Mutex<Option<String>>,
}

impl Guard {
    pub fn new(store: Arc<dyn OriginStore>) -> Self {
        let objection = Mutex::default();
        Self { store, objection }
    }

    /// Why the last tree at the path was not accepted.
    pub fn take_objection(&self) -> Option<String> {
        self.objection.lock().take()
    }
}

impl OriginGuard for Guard {
    fn known(&self) -> Option<Origin> {
        decode(&self.store.origin()?)
    }

    fn accept(&self, found: &Origin) -> bool {
        let fstab = fs::read_to_string("/etc/fstab").unwrap_or_default();
        let mut objection = self.objection.lock();
        *objection = accept(&*self.store, found, &fstab).err();
        objection.is_none()
    }
}

/// Takes `found` for the source and notes it, or tells why not. `fstab` is the text of that file.
fn accept(store: &dyn OriginStore, found: &Origin, fstab: &str) -> Result<(), String> {
    let known = store.origin().and_then(|bytes| decode(&bytes));
    let note = || {
        store.set_origin(&encode(found)).map_err(|cause| {
            format!("cannot note where it is: {cause}; check the disk of --cache-dir")
        })
    };
    if let Some(known) = known.as_ref().filter(|it| tree(it) == tree(found)) {
        let is_news = !known.points_below.keys().eq(found.points_below.keys());
        return if is_news { note() } else { Ok(()) };
    }
    let is_bare = |point: &Path| {
        found.path.starts_with(point)
            && point.starts_with(&found.mount_point)
            && point != found.mount_point
    };
    let mut points = match &known {
        Some(known) => vec![known.mount_point.clone()],
        None => mount_points(fstab).collect(),
    };
    points.retain(|point| is_bare(point) && found.mount_point.is_absolute());
    if let Some(point) = points.first() {
        return Err(format!("nothing is mounted on {point:?}; mount it"));
    }
    if let Some(known) = known.filter(|_| store.has_unsent()) {
        let (known, found) = (describe(&known), describe(found));
        return Err(format!(
            "the unsent changes are for {known}, and this is {found}; put the first back"
        ));
    }
    note()
}

fn tree(origin: &Origin) -> [&[u8]; 3] {
    let [path, point] = [&origin.path, &origin.mount_point].map(|it| it.as_os_str().as_bytes());
    [path, point, &origin.address]
}

fn describe(origin: &Origin) -> String {
    let Origin {
        path, mount_point, ..
    } = origin;
    match String::from_utf8_lossy(&origin.address) {
        address if address.is_empty() => format!("{path:?} in the mount on {mount_point:?}"),
        address => format!("{path:?} with {address} on {mount_point:?}"),
    }
}

fn mount_points(fstab: &str) -> impl Iterator<Item = PathBuf> {
    let lines = fstab.lines().filter(|it| !it.trim_start().starts_with('#'));
    lines.filter_map(|line| Some(line.split_whitespace().nth(1)?.replace("\\040", " ").into()))
}

/// Fields with a NUL between them: the tree's three, and for each point below its path and its
/// time, in decimal nanoseconds since 1970.
fn encode(origin: &Origin) -> Vec<u8> {
    let mut fields = Vec::from(tree(origin).map(Vec::from));
    for (path, time) in &origin.points_below {
        let time = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        fields.extend([
            path.as_os_str().as_bytes().into(),
            time.as_nanos().to_string().into(),
        ]);
    }
    fields.join(&0)
}

fn decode(bytes: &[u8]) -> Option<Origin> {
    let fields = Vec::from_iter(bytes.split(|&byte| byte == 0));
    let ([top, mount_point, address], below) = fields.split_first_chunk()?;
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    let points_below = below.as_chunks().0.iter().map(|[point, time]| {
        let time = Duration::from_nanos(str::from_utf8(time).ok()?.parse().ok()?);
        Some((path(point), UNIX_EPOCH + time))
    });
    Some(Origin {
        path: path(top),
        mount_point: path(mount_point),
        address: address.to_vec(),
        points_below: points_below.collect::<Option<_>>()?,
    })
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    #[derive(Default)]
    pub struct Memory {
        origin: Mutex<Option<Vec<u8>>>,
        has_unsent: bool,
    }

    impl OriginStore for Memory {
        fn origin(&self) -> Option<Vec<u8>> {
            self.origin.lock().clone()
        }

        fn set_origin(&self, origin: &[u8]) -> io::Result<()> {
            *self.origin.lock() = Some(origin.to_vec());
            Ok(())
        }

        fn has_unsent(&self) -> bool {
            self.has_unsent
        }
    }

    fn origin(path: &str, mount_point: &str, address: &str) -> Origin {
        Origin {
            path: path.into(),
            mount_point: mount_point.into(),
            address: address.into(),
            points_below: [(
                format!("{path}/usb").into(),
                UNIX_EPOCH + Duration::new(7, 8),
            )]
            .into(),
        }
    }

    #[test]
    fn a_bare_mount_point_is_never_the_source_and_another_tree_only_with_nothing_unsent() {
        let known = origin("/mnt/far/work", "/mnt/far", "one:/srv");
        for (found, with_none, with_unsent) in [
            (known.clone(), true, true),
            (origin("/mnt/far/work", "/", ""), false, false),
            (origin("/mnt/far/work", "/mnt", "nfs:/"), false, false),
            (origin("/mnt/far/work", "/mnt/far", "two:/srv"), true, false),
            (origin("/mnt/far/work", "/mnt/far/work", ""), true, false),
            (origin("/home/work", "/", ""), true, false),
        ] {
            for (has_unsent, expected) in [(false, with_none), (true, with_unsent)] {
                let origin = Mutex::new(Some(encode(&known)));
                let store = Memory { origin, has_unsent };
                let outcome = accept(&store, &found, "");
                assert_eq!(outcome.is_ok(), expected, "{found:?}: {outcome:?}");
                let noted = if expected { &found } else { &known };
                assert_eq!(decode(&store.origin().unwrap()).as_ref(), Some(noted));
            }
        }
    }

    #[test]
    fn fstab_tells_a_bare_mount_point_at_the_first_mount() {
        let fstab = "/dev/a / ext4\n#x /old nfs\nhost: /my\\040far sshfs noauto\n/s none swap\n";
        let accepts = |found| accept(&Memory::default(), &found, fstab).is_ok();
        assert!(!accepts(origin("/my far", "/", "")));
        assert!(accepts(origin("/my far/work", "/my far", "host:")));
        assert!(accepts(origin("/old", "/", "")));
    }
}
