//! An enclosure's files in a directory: made all or not at all, and opened by one process at a time.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use jbod_net::printable;

use crate::Geometry;
use crate::error::{Error, Result};
use crate::file::{DiskFile, File, SEGMENT, Segments};
use crate::geometry::split;
use crate::store::header::{self, Label};
use crate::store::live::{self, CacheId};
use crate::store::pages::{PAGE, Pages};
use crate::store::sums::SUM;
use crate::store::{Files, Store};

const SUMS: &str = "checksums";
/// The header until everything else is durable. While it exists, the other files hold nothing.
const UNFINISHED: &str = "enclosure.new";
/// The process that holds the lock is named in the second page of `live`.
const HOLDER: Range<u64> = PAGE..PAGE + 512;
/// A process that has just been killed holds its lock a little longer.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// How to open a directory.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// What to make if the directory is missing or empty. With `None`, that is an error.
    pub create: Option<Geometry>,
    /// If given, an enclosure with another number of disks is refused.
    pub disks: Option<u32>,
    /// If given, an enclosure with disks of another size is refused, unless they have grown past it.
    pub disk_size: Option<u64>,
    /// What others are told has the directory open: [`process_name`] unless set.
    pub holder: Option<String>,
}

/// This process, as others are told who has the disks: `cachefs (pid 4242) on alpha`.
pub fn process_name() -> String {
    let program = std::env::args_os().next().unwrap_or_default();
    let program = Path::new(&program)
        .file_name()
        .unwrap_or_default()
        .display();
    let system = rustix::system::uname();
    format!(
        "{program} (pid {}) on {}",
        std::process::id(),
        system.nodename().to_string_lossy()
    )
}

/// Whether `directory` has an enclosure's files. It opens none of them, and it blocks.
pub fn is_enclosure(directory: &Path) -> bool {
    let names = [header::NAME, SUMS, &data_name(0)];
    names.iter().all(|name| directory.join(name).is_file())
}

/// The right to change a directory, until this is dropped.
pub(crate) struct Lock(fs::File);

impl Drop for Lock {
    /// Closing is not enough: the store has a duplicate, and so may a child that is being started.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

pub(crate) fn open(directory: &Path, options: &OpenOptions) -> Result<(Store, Lock)> {
    let exists = || directory.join(header::NAME).try_exists();
    if exists()? {
        // Nothing is touched in a directory that is refused.
        let found = Label::load(&DiskFile::new(open_file(directory, header::NAME, false)?))?;
        check_geometry(found, options)?;
    } else {
        check_empty(directory)?;
        options.create.ok_or(Error::Missing)?;
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)?;
    }
    let lock = lock(directory, options)?;
    if !exists()? {
        create(directory, Label::new(options.create.ok_or(Error::Missing)?))?;
    }
    let files = open_files(directory, lock.0.try_clone()?, true)?;
    check_geometry(files.label, options)?;
    let (lost, store) = (files.lost.clone(), Store::open(files)?);
    if !lost.is_empty() {
        // Once the files are whole again, only cold regions still show what is missing.
        store.cool(store.now())?;
    }
    for bytes in lost {
        let name = data_name(bytes.start);
        let path = directory.join(&name);
        tracing::warn!("{path:?} was cut short: what it has lost will fail its checksums");
        open_file(directory, &name, true)?.set_len((bytes.end - 1) % SEGMENT + 1)?;
    }
    Ok((store, lock))
}

/// Opens the files to read them, whoever holds the lock.
pub(crate) fn observe(directory: &Path) -> Result<Files> {
    if !directory.join(header::NAME).try_exists()? {
        check_empty(directory)?;
        return Err(Error::Missing);
    }
    // A copy may leave `live` out. Any other file reads as a record that says nothing.
    let live = open_file(directory, live::NAME, false);
    open_files(
        directory,
        live.or_else(|_| open_file(directory, header::NAME, false))?,
        false,
    )
}

/// The process that has the directory open, if one has.
pub(crate) fn holder(directory: &Path) -> Result<Option<String>> {
    let file = match fs::File::open(directory.join(live::NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => Lock(file?),
    };
    match file.0.try_lock_shared() {
        Ok(()) => Ok(None),
        Err(TryLockError::WouldBlock) => Ok(Some(holder_name(&file.0))),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

fn holder_name(live: &fs::File) -> String {
    let mut name = [0; (HOLDER.end - HOLDER.start) as usize];
    let _ = live.read_at(&mut name, HOLDER.start);
    match name.split(|&byte| byte == 0).next() {
        None | Some([]) => "another process".into(),
        Some(name) => printable(name),
    }
}

fn lock(directory: &Path, options: &OpenOptions) -> Result<Lock> {
    let (file, started) = (create_file(directory, live::NAME)?, Instant::now());
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(_) if started.elapsed() > LOCK_TIMEOUT => {
                return Err(Error::InUse(holder_name(&file)));
            }
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    if file.metadata()?.len() < HOLDER.start {
        // Takes the space now, so that a full disk still lets pages be discarded.
        file.write_all_at(&[0; PAGE as usize], 0)?;
    }
    let mut name = (options.holder.clone().unwrap_or_else(process_name)).into_bytes();
    name.resize((HOLDER.end - HOLDER.start) as usize, 0);
    // Only a courtesy to those who are refused.
    let _ = file.write_all_at(&name, HOLDER.start);
    Ok(Lock(file))
}

/// Any size that the disks may have had will do, so that a server starts with its old flags.
fn check_geometry(label: Label, options: &OpenOptions) -> Result<()> {
    let found = label.geometry;
    let fits = options.disks.is_none_or(|disks| disks == found.disks())
        && options.disk_size.is_none_or(|size| {
            size == found.disk_size() || (label.first_disk_size..found.disk_size()).contains(&size)
        });
    if fits {
        Ok(())
    } else {
        Err(Error::OtherGeometry(found))
    }
}

/// Accepts a directory that is missing, empty, or holds only what a cut-off `create` left.
fn check_empty(directory: &Path) -> Result<()> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries?,
    };
    let begun = |name| directory.join(name).exists();
    for entry in entries {
        let name = entry?.file_name().to_string_lossy().into_owned();
        match name.as_str() {
            "lost+found" | ".DS_Store" | ".gitkeep" | UNFINISHED | header::NAME => {}
            live::NAME if could_be_live(&directory.join(&name)) => {}
            live::NAME if begun(SUMS) => {}
            ours if ours == SUMS || is_data_name(ours) => {
                if !begun(UNFINISHED) && !begun(header::NAME) {
                    return Err(Error::Corrupt(header::NAME.into()));
                }
            }
            _ => return Err(Error::Foreign(name)),
        }
    }
    Ok(())
}

/// Whether this is our lock file and not a user's of the same name: no change is recorded yet.
fn could_be_live(path: &Path) -> bool {
    let start = fs::File::open(path).and_then(|file| DiskFile::new(file).read_vec(0..PAGE));
    start.is_ok_and(|bytes| bytes.iter().all(|&byte| byte == 0))
}

fn create(directory: &Path, label: Label) -> Result<()> {
    let mut header = create_file(directory, UNFINISHED)?;
    header.write_all(&label.new_file())?;
    sync_directory(directory)?;

    size_files(directory, label.geometry)?;
    header.sync_all()?;

    fs::rename(directory.join(UNFINISHED), directory.join(header::NAME))?;
    sync_directory(directory)?;
    for above in directory.canonicalize()?.ancestors().skip(1) {
        // One that we may not even read is not one that we made.
        let _ = sync_directory(above);
    }
    Ok(())
}

/// Gives the data files and the checksums their lengths, durably.
fn size_files(directory: &Path, geometry: Geometry) -> io::Result<()> {
    let (mut files, pages) = (Vec::new(), geometry.size().div_ceil(PAGE));
    let data = split(0..pages * PAGE, SEGMENT);
    let data = data.map(|bytes| (data_name(bytes.start), bytes.end - bytes.start));
    for (name, len) in data.chain([(SUMS.into(), pages * SUM)]) {
        let file = create_file(directory, &name)?;
        file.set_len(len)?;
        files.push(file);
    }
    files.iter().try_for_each(fs::File::sync_all)?;
    sync_directory(directory)
}

fn sync_directory(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

/// Makes the files of the open enclosure `identity` long enough for `geometry`, and opens the data
/// files from the `first` on.
pub(crate) fn extend(
    directory: &Path,
    identity: u128,
    geometry: Geometry,
    first: u64,
) -> Result<Vec<Box<dyn File>>> {
    let found = Label::load(&DiskFile::new(open_file(directory, header::NAME, false)?))?;
    if found.identity != identity {
        return Err(Error::Corrupt(header::NAME.into()));
    }
    size_files(directory, geometry)?;
    let open = |number| {
        let file = open_file(directory, &data_name(number * SEGMENT), true)?;
        Ok(Box::new(DiskFile::new(file)) as Box<dyn File>)
    };
    (first..geometry.size().div_ceil(SEGMENT))
        .map(open)
        .collect()
}

fn open_files(directory: &Path, live: fs::File, write: bool) -> Result<Files> {
    let boxed = |file| Box::new(DiskFile::new(file)) as Box<dyn File>;
    let header = boxed(open_file(directory, header::NAME, write)?);
    let label = Label::load(&*header)?;
    let (size, sums) = (label.geometry.size(), open_file(directory, SUMS, write)?);
    if sums.metadata()?.len() < size.div_ceil(PAGE) * SUM {
        return Err(Error::Corrupt(SUMS.into()));
    }
    let (mut data, mut lost) = (Vec::new(), Vec::new());
    for bytes in split(0..size.next_multiple_of(PAGE), SEGMENT) {
        let file = open_file(directory, &data_name(bytes.start), write)?;
        let missing = bytes.start.saturating_add(file.metadata()?.len())..bytes.end;
        lost.extend((!missing.is_empty()).then_some(missing));
        data.push(boxed(file));
    }
    let cache = cache_id(&sums);
    let pages = Pages {
        data: Segments::new(data),
        sums: Box::new(DiskFile::new(sums).without_read_ahead()),
        size: size.into(),
    };
    Ok(Files {
        label,
        header,
        live: boxed(live),
        pages,
        cache,
        lost,
    })
}

fn data_name(address: u64) -> String {
    format!("data-{:03}", address / SEGMENT)
}

fn is_data_name(name: &str) -> bool {
    name.strip_prefix("data-")
        .is_some_and(|number| number.len() == 3 && number.parse::<u8>().is_ok())
}

fn open_file(directory: &Path, name: &str, write: bool) -> Result<fs::File> {
    match fs::OpenOptions::new()
        .read(true)
        .write(write)
        .open(directory.join(name))
    {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::Corrupt(name.into())),
        file => Ok(file?),
    }
}

fn create_file(directory: &Path, name: &str) -> io::Result<fs::File> {
    let mut options = fs::OpenOptions::new();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600);
    options.open(directory.join(name))
}

/// Names this boot, this mount and this very file. Linux has unique mount ids from 6.8 on.
#[cfg(target_os = "linux")]
fn cache_id(file: &fs::File) -> Option<CacheId> {
    use rustix::fs::{AtFlags, StatxFlags, statx};

    let unique_mount = StatxFlags::from_bits_retain(0x4000);
    let wanted = unique_mount | StatxFlags::INO | StatxFlags::BTIME;
    let found = statx(file, "", AtFlags::EMPTY_PATH, wanted).ok()?;
    if found.stx_mask & unique_mount.bits() == 0 {
        return None;
    }
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let boot = u128::from_str_radix(&boot.trim().replace('-', ""), 16).ok()?;
    let born = found.stx_btime;
    let file = format!("{} {} {}", found.stx_ino, born.tv_sec, born.tv_nsec);
    let file = crc_fast::crc64_nvme(file.as_bytes());
    CacheId::new(boot ^ (u128::from(found.stx_mnt_id) << 64 | u128::from(file)))
}

#[cfg(not(target_os = "linux"))]
fn cache_id(_: &fs::File) -> Option<CacheId> {
    None
}
