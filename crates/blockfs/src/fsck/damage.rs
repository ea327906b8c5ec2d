//! Says what lies at the addresses that a device has lost. It writes nothing and needs no lease.

use std::collections::BTreeMap;
use std::ops::Range;

use jbod_device::{Device, Extent, format_size};

use super::salvage::whole_tree;
use super::space::Usage;
use super::tree::visit_leaves;
use super::{Faults, load};
use crate::engine::RunSet;
use crate::engine::journal::Journal;
use crate::engine::scan::Scan;
use crate::layout::block::{BLOCK, BlockNo, Run};
use crate::layout::item::{Backing, Entry, Key, Named, Span, tag};
use crate::layout::node::{Bounds, Node};
use crate::{Error, Ino, Kind, Result};

/// How often the metadata is read, if a mount keeps changing it meanwhile.
const MAX_ATTEMPTS: usize = 10;

/// What [`find_damage`] found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The files and directories that are affected, by inode number.
    pub files: Vec<DamagedFile>,
    /// Whether metadata is affected, so that the volume needs a repair.
    pub needs_repair: bool,
    /// The damaged bytes, in whole blocks, whether or not anything uses them.
    pub bytes: u64,
}

/// A file or directory that has lost something.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedFile {
    /// Its inode.
    pub ino: Ino,
    /// Each of its paths from the root, starting with a slash. One that leads through a directory
    /// whose name is lost starts with `#` and that directory's inode number instead. A file that is
    /// deleted but still open has none.
    pub paths: Vec<Vec<u8>>,
    /// The offsets of its damaged content, in whole blocks. Empty if only its metadata is damaged.
    pub ranges: Vec<Range<u64>>,
}

impl DamagedFile {
    /// What it has lost, in words, once for each of its paths. Those may hold control characters.
    pub fn describe(&self) -> Vec<String> {
        let (ino, ranges) = (self.ino, &self.ranges[..]);
        let size = format_size(ranges.iter().map(|range| range.end - range.start).sum());
        let loss = match ranges {
            [] => "its metadata is damaged".to_owned(),
            [only] => format!("{size} lost at offset {}", only.start),
            [first, ..] => format!("{size} lost, the first at offset {}", first.start),
        };
        if self.paths.is_empty() {
            return vec![format!("inode {ino}, which has no name: {loss}")];
        }
        let paths = self.paths.iter().map(|path| String::from_utf8_lossy(path));
        (paths.map(|path| format!("{path}: {loss} (inode {ino})"))).collect()
    }
}

/// Names the files that have anything in the `lost` extents of `device`. With `None`, it reads all
/// the data on the device to find those. The file system may be mounted elsewhere meanwhile.
pub async fn find_damage(device: &Device, lost: Option<&[Extent]>) -> Result<Damage> {
    let mut blocks = RunSet::default();
    // A device with no file system is refused before it is read through.
    load(device, &mut Faults::default()).await?;
    for extent in lost.unwrap_or_default() {
        extent.check_within(device.size())?;
        let (first, end) = (extent.start.0 / BLOCK, extent.end().0.div_ceil(BLOCK));
        blocks.insert(Run::new(BlockNo(first), end - first));
    }
    if lost.is_none() {
        let mut scan = Scan::new(device, 0..u64::MAX);
        while let Some((at, stored)) = scan.next().await? {
            if stored.is_none() {
                blocks.insert(Run::new(at, 1));
            }
        }
    }
    let position = |journal: &Journal| (journal.superblock().log, journal.next_sequence());
    for _ in 0..MAX_ATTEMPTS {
        let mut faults = Faults::default();
        let journal = load(device, &mut faults).await?;
        let outcome = attribute(&journal, &blocks, faults).await;
        // A node that a later commit has freed looks damaged, and a checkpoint moves items about.
        let is_whole = outcome.as_ref().is_ok_and(|damage| !damage.needs_repair);
        let (then, now) = (
            position(&journal),
            load(device, &mut Faults::default()).await?,
        );
        if then == position(&now) || (is_whole && then.0 == position(&now).0) {
            return outcome;
        }
    }
    Err(Error::Unsteady {
        device: device.to_string(),
    })
}

async fn attribute(journal: &Journal, lost: &RunSet, mut faults: Faults) -> Result<Damage> {
    let geometry = journal.superblock().identity.geometry;
    let mut usage = Usage::new(geometry);
    let tree = whole_tree(journal, &mut usage, &mut faults).await?;

    let mut files = BTreeMap::<Ino, Vec<Range<u64>>>::new();
    let mut directories = BTreeMap::new();
    let find_files = |_, leaf: &Node| {
        for (key, value) in leaf.items() {
            if let Some((entry, name)) = entry(key, value) {
                if entry.kind == Kind::Directory {
                    directories.insert(entry.ino, (key.ino, name.to_vec()));
                }
                if tree.lost_leaves.iter().any(|it| covers(it, entry.ino)) {
                    files.entry(entry.ino).or_default();
                }
            } else if key.tag == tag::EXTENT
                && let Some(span) = Span::decode(key.offset, value, &geometry)
                && let Backing::Written(start) = span.backing
            {
                for part in lost.within(Run::new(start, span.len)) {
                    let first = span.first + (part.start.0 - start.0);
                    let ranges = files.entry(key.ino).or_default();
                    ranges.push(first * BLOCK..(first + part.len) * BLOCK);
                }
            }
        }
    };
    visit_leaves(journal, tree.leaf_blocks(), find_files).await?;
    let mut paths = BTreeMap::<Ino, Vec<_>>::new();
    if tree.lost_leaves.iter().any(|it| covers(it, Ino::ROOT)) {
        files.entry(Ino::ROOT).or_default();
        paths.insert(Ino::ROOT, vec![b"/".to_vec()]);
    }
    let find_names = |_, leaf: &Node| {
        for (key, value) in leaf.items() {
            if let Some((entry, name)) = entry(key, value)
                && files.contains_key(&entry.ino)
            {
                let path = path(&directories, key.ino, name);
                paths.entry(entry.ino).or_default().push(path);
            }
        }
    };
    if !files.is_empty() {
        visit_leaves(journal, tree.leaf_blocks(), find_names).await?;
    }

    let maps = [geometry.summaries, geometry.bitmaps];
    let is_map_lost = maps.iter().any(|run| lost.within(*run).next().is_some())
        || lost
            .within(geometry.data)
            .any(|run| !geometry.is_usable(run));
    let files = files.into_iter().map(|(ino, ranges)| {
        let mut paths = paths.remove(&ino).unwrap_or_default();
        paths.sort_unstable();
        DamagedFile { ino, paths, ranges }
    });
    Ok(Damage {
        files: files.collect(),
        needs_repair: faults.count > 0 || is_map_lost,
        bytes: lost.blocks() * BLOCK,
    })
}

fn entry(key: Key, value: &[u8]) -> Option<(Entry, &[u8])> {
    Entry::decode(value).filter(|_| key.tag == tag::ENTRY)
}

/// Whether some item of `ino` may lie within `bounds`.
fn covers(bounds: &Bounds, ino: Ino) -> bool {
    bounds.low.ino <= ino && bounds.high.is_none_or(|high| Key::inode(ino) < high)
}

/// The path of `name` in `parent`, given each directory's parent and name.
fn path(directories: &BTreeMap<Ino, (Ino, Vec<u8>)>, mut parent: Ino, name: &[u8]) -> Vec<u8> {
    let mut names = vec![name];
    // Damage can make a ring of directories.
    while let Some((above, name)) = directories.get(&parent)
        && names.len() <= directories.len()
    {
        names.push(name);
        parent = *above;
    }
    let top = match parent {
        Ino::ROOT => String::new(),
        nameless => format!("#{nameless}"),
    };
    names.push(top.as_bytes());
    names.reverse();
    names.join(&b'/')
}
