//! Decides what to make of the index that a cache directory has: use it, rebuild it, or start empty.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use buffer_cache::Policy;

use super::contents::{Contents, Tables};
use super::error::DiskCacheError;
use super::files::{NEW_INDEX_FILE, is_full};
use super::index::{Index, this_boot};
use super::layout::{HEADER_LEN, Layout, PAGE};
use super::map::Map;
use super::rebuild::Rebuild;
use super::records::{FORMAT, Header};

/// `file` is the index at `path`, and is locked. Only a newer one is refused.
pub fn load(
    mut file: File,
    path: PathBuf,
    image: &File,
    size: u64,
    policy: Policy,
) -> Result<(Index, Map), DiskCacheError> {
    let reason = match read_header(&file) {
        Some(Header { format, .. }) if format > FORMAT => {
            let version = format;
            return Err(DiskCacheError::Newer { path, version });
        }
        Some(header) if header.dirty_in.is_some_and(|boot| boot != this_boot()) => {
            "was being changed when the machine stopped".into()
        }
        Some(header) => match adopt(&mut file, &path, header, image, size, policy) {
            Ok((header, map)) => return Ok((Index::new(file, path, header), map)),
            Err(cause) => format!("cannot be taken over ({cause})"),
        },
        None => "is damaged".into(),
    };
    if file.metadata().is_ok_and(|found| found.len() > 0) {
        tracing::warn!("{path:?} {reason}, so the cache starts empty");
    }
    remove_unfinished(&path);
    let header = Header {
        format: FORMAT,
        layout: Layout::fit(size, 0),
        dirty_in: None,
        ordered_below: 0,
    };
    let index = Index::new(file, path, header);
    index.attempt(|| index.format(image));
    let map = Map::restore(header.layout, Contents::default(), policy);
    Ok((index, map))
}

fn read_header(file: &File) -> Option<Header> {
    let mut record = [0; HEADER_LEN];
    file.read_exact_at(&mut record, 0).ok()?;
    Header::decode(&record)
}

/// A rebuild that failed or was cut short leaves its new index behind.
fn remove_unfinished(path: &Path) {
    let _ = fs::remove_file(path.with_file_name(NEW_INDEX_FILE));
}

/// Reads an index, after putting another in its place if it is not of this format and size.
fn adopt(
    file: &mut File,
    path: &Path,
    mut header: Header,
    image: &File,
    size: u64,
    policy: Policy,
) -> io::Result<(Header, Map)> {
    let tables = Tables::of(header, file.metadata()?.len()).ok_or(ErrorKind::InvalidData)?;
    remove_unfinished(path);
    if header.format != FORMAT || header.layout.size != size {
        let rebuild = || {
            let map = restore(file, tables, header, policy)?;
            let rebuilt = Rebuild::plan(file, tables, map, size).and_then(|it| it.run(path, image));
            rebuilt.inspect_err(|_| remove_unfinished(path))
        };
        let can_stay = header.format == FORMAT && header.layout.size < size;
        let rebuilt = match rebuild() {
            Err(cause) if is_full(&cause) && !can_stay => {
                give_up_room(image, Layout::fit(size, 0)).and_then(|()| rebuild())
            }
            rebuilt => rebuilt,
        };
        match rebuilt {
            Ok(rebuilt) => (*file, header) = rebuilt,
            Err(cause) if can_stay => tracing::warn!(
                "{path:?} cannot grow: {cause}; the cache keeps its size; check that disk, or lower --cache-dir-size"
            ),
            Err(cause) => return Err(cause),
        }
    }
    // No power cut may bring back an earlier index, which would miss our invalidations.
    match File::open(path.with_file_name("."))?.sync_all() {
        Err(cause) if cause.kind() == ErrorKind::InvalidInput => {}
        synced => synced?,
    }
    if image.metadata()?.len() > header.layout.image_len() {
        image.set_len(header.layout.image_len())?;
    }
    let map = restore(file, Tables::Current(header.layout), header, policy)?;
    Ok((header, map))
}

fn restore(file: &File, tables: Tables, header: Header, policy: Policy) -> io::Result<Map> {
    let contents = tables.read(file, header.ordered_below)?;
    Ok(Map::restore(tables.layout(), contents, policy))
}

/// On a full disk, the end of the image makes way for the new index.
fn give_up_room(image: &File, layout: Layout) -> io::Result<()> {
    let len = image
        .metadata()?
        .len()
        .saturating_sub(2 * layout.index_len());
    image.set_len(layout.image_len().min(len - len % PAGE))
}
