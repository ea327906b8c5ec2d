//! The store's disk as files: rows in a redb database, each with a checksum, and the log's segments.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::disk::{Changes, Disk, Key, SEGMENT};

pub const ROWS_FILE: &str = "rows.redb";
pub const LOG_DIRECTORY: &str = "log";
/// It exists whenever the rows have unsent changes.
pub const UNSENT_FILE: &str = "unsent";

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 24 << 20;
/// A database up to this size is checked whole when it is opened.
const LARGEST_CHECKED: u64 = 64 << 20;
/// Content leaves this much of the disk free, so that the rows which send it can still be written.
const RESERVE: u64 = 8 << 20;
const MOST_OPEN_SEGMENTS: usize = 64;
const PAGE: u64 = 4096;

pub struct Files {
    directory: PathBuf,
    rows: RwLock<Option<Database>>,
    log: Mutex<Log>,
    journals: [File; 2],
    is_marked: AtomicBool,
    has_new_mark: AtomicBool,
    is_closed: AtomicBool,
    /// Holds the lock on the store.
    header: Mutex<Option<File>>,
}

#[derive(Default)]
struct Log {
    open: BTreeMap<u64, Arc<File>>,
    unflushed: BTreeMap<u64, Arc<File>>,
    has_new_segments: bool,
    /// The kernel reports a failed flush once, and has dropped the bytes.
    has_lost_bytes: bool,
}

/// redb may panic on a page that is not what it wrote.
fn guarded<T>(call: impl FnOnce() -> Result<T, redb::Error>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(cause))) => Err(cause),
        Ok(Err(redb::Error::PreviousIo)) => Err(Errno::IO.into()),
        Ok(Err(cause)) => Err(io::Error::new(ErrorKind::InvalidData, cause.to_string())),
        Err(_) => Err(io::Error::new(ErrorKind::InvalidData, "a page is invalid")),
    }
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let sum = crc_fast::crc32_iscsi(key).wrapping_add(crc_fast::crc32_iscsi(value));
    sum.to_le_bytes()
}

fn checked(key: &[u8], stored: &[u8]) -> Result<Bytes, redb::Error> {
    match stored.split_last_chunk() {
        Some((value, sum)) if *sum == checksum(key, value) => Ok(Bytes::copy_from_slice(value)),
        _ => Err(redb::Error::Corrupted("a row fails its checksum".into())),
    }
}

fn open_rows(path: &Path) -> io::Result<Database> {
    let is_small = fs::metadata(path)?.len() <= LARGEST_CHECKED;
    guarded(|| {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES);
        Ok(builder.set_check_integrity_on_open(is_small).open(path)?)
    })
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

impl Files {
    /// Makes an empty database and log in `directory`.
    pub fn format(directory: &Path) -> io::Result<()> {
        fs::create_dir(directory.join(LOG_DIRECTORY))?;
        private().create_new(true).open(directory.join(ROWS_FILE))?;
        guarded(|| {
            let rows = Database::create(directory.join(ROWS_FILE))?;
            let writing = rows.begin_write()?;
            writing.open_table(ROWS)?;
            Ok(writing.commit()?)
        })
    }

    pub fn open(directory: &Path, header: File) -> io::Result<Self> {
        let journal = |name| {
            private()
                .append(true)
                .create(true)
                .open(directory.join(name))
        };
        Ok(Self {
            rows: RwLock::new(Some(open_rows(&directory.join(ROWS_FILE))?)),
            is_marked: directory.join(UNSENT_FILE).try_exists()?.into(),
            directory: directory.into(),
            log: Mutex::default(),
            journals: [journal("journal0")?, journal("journal1")?],
            has_new_mark: true.into(),
            is_closed: false.into(),
            header: Mutex::new(Some(header)),
        })
    }

    pub fn segment_path(&self, number: u64) -> PathBuf {
        let name = format!("{number:012x}");
        self.directory.join(LOG_DIRECTORY).join(name)
    }

    /// The number and length of each segment.
    pub fn segments(&self) -> io::Result<BTreeMap<u64, u64>> {
        let mut found = BTreeMap::new();
        for entry in fs::read_dir(self.directory.join(LOG_DIRECTORY))? {
            let entry = entry?;
            if let Ok(number) = u64::from_str_radix(&entry.file_name().to_string_lossy(), 16) {
                found.insert(number, entry.metadata()?.len());
            }
        }
        Ok(found)
    }

    fn check_open(&self) -> io::Result<()> {
        match self.is_closed.load(Ordering::SeqCst) {
            true => Err(Errno::SHUTDOWN.into()),
            false => Ok(()),
        }
    }

    fn segment(&self, number: u64, creates: bool) -> io::Result<Arc<File>> {
        self.check_open()?;
        let mut log = self.log.lock();
        if let Some(file) = log.open.get(&number) {
            return Ok(file.clone());
        }
        let file = Arc::new(private().create(creates).open(self.segment_path(number))?);
        log.has_new_segments |= creates;
        if log.open.len() >= MOST_OPEN_SEGMENTS {
            log.open.pop_first();
        }
        log.open.insert(number, file.clone());
        Ok(file)
    }

    fn flush_log(&self) -> io::Result<()> {
        let mut log = self.log.lock();
        if log.has_lost_bytes {
            return Err(Errno::IO.into());
        }
        let files = std::mem::take(&mut log.unflushed);
        let has_new_segments = std::mem::take(&mut log.has_new_segments);
        drop(log);
        let mut flushed = files.values().try_for_each(|file| file.sync_data());
        if has_new_segments {
            flushed = flushed.and_then(|()| sync_directory(&self.directory.join(LOG_DIRECTORY)));
        }
        flushed.inspect_err(|_| self.log.lock().has_lost_bytes = true)
    }

    /// After a failure, such as a full disk, redb takes no call until it is opened again.
    fn with_rows<T>(
        &self,
        call: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        if self.rows.read().is_none() {
            let mut rows = self.rows.write();
            self.check_open()?;
            if rows.is_none() {
                *rows = Some(open_rows(&self.directory.join(ROWS_FILE))?);
            }
        }
        let outcome = match &*self.rows.read() {
            Some(rows) => guarded(|| call(rows)),
            None => return Err(Errno::IO.into()),
        };
        if outcome
            .as_ref()
            .is_err_and(|it| it.raw_os_error().is_some())
        {
            self.close_rows();
        }
        outcome
    }

    fn close_rows(&self) {
        let mut rows = self.rows.write();
        let _ = guarded(|| {
            rows.take();
            Ok(())
        });
    }
}

impl Disk for Files {
    fn blocks(&self) -> bool {
        true
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.with_rows(|rows| {
            let table = rows.begin_read()?.open_table(ROWS)?;
            let found = table.get(key)?;
            found.map(|it| checked(key, it.value())).transpose()
        })
    }

    fn scan(&self, from: &[u8], until: &[u8], limit: usize) -> io::Result<Vec<(Key, Bytes)>> {
        self.with_rows(|rows| {
            let table = rows.begin_read()?.open_table(ROWS)?;
            let found = table.range(from..until)?.take(limit).map(|row| {
                let (key, value) = row?;
                Ok((key.value().to_vec(), checked(key.value(), value.value())?))
            });
            found.collect()
        })
    }

    fn commit(&self, changes: &Changes) -> io::Result<()> {
        self.check_open()?;
        if self.has_new_mark.swap(false, Ordering::SeqCst) {
            sync_directory(&self.directory)?;
        }
        self.flush_log()?;
        self.with_rows(|rows| {
            let mut writing = rows.begin_write()?;
            // Or a mount after a crash would read the whole database.
            writing.set_quick_repair(true);
            let mut table = writing.open_table(ROWS)?;
            for (key, value) in changes {
                match value {
                    Some(value) => {
                        let stored = [&value[..], &checksum(key, value)].concat();
                        table.insert(&key[..], &stored[..])?
                    }
                    None => table.remove(&key[..])?,
                };
            }
            drop(table);
            Ok(writing.commit()?)
        })
    }

    fn mark(&self, has_unsent: bool) -> io::Result<()> {
        self.check_open()?;
        if self.is_marked.load(Ordering::SeqCst) != has_unsent {
            let marker = self.directory.join(UNSENT_FILE);
            match has_unsent {
                true => drop(private().create(true).open(marker)?),
                false => drop(fs::remove_file(marker)),
            }
            self.is_marked.store(has_unsent, Ordering::SeqCst);
            self.has_new_mark.fetch_or(has_unsent, Ordering::SeqCst);
        }
        Ok(())
    }

    fn append_journal(&self, journal: usize, record: &[u8]) -> io::Result<()> {
        self.check_open()?;
        (&self.journals[journal]).write_all(record)
    }

    fn read_journal(&self, journal: usize) -> io::Result<Vec<u8>> {
        let file = &self.journals[journal];
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes)
    }

    fn flush_again(&self, address: u64) -> io::Result<()> {
        let file = self.segment(address / SEGMENT, false)?;
        let mut log = self.log.lock();
        log.has_new_segments = true;
        log.unflushed.insert(address / SEGMENT, file);
        Ok(())
    }

    fn clear_journal(&self, journal: usize) {
        let _ = self.journals[journal].set_len(0);
    }

    fn write(&self, address: u64, data: &[u8]) -> io::Result<()> {
        let file = self.segment(address / SEGMENT, true)?;
        let space = rustix::fs::fstatvfs(&file)?;
        if space.f_blocks > 0 && space.f_bavail * space.f_frsize < RESERVE + data.len() as u64 {
            return Err(Errno::NOSPC.into());
        }
        file.write_all_at(data, address % SEGMENT)?;
        self.log.lock().unflushed.insert(address / SEGMENT, file);
        Ok(())
    }

    fn read(&self, address: u64, into: &mut [u8]) -> io::Result<()> {
        let file = self.segment(address / SEGMENT, false)?;
        file.read_exact_at(into, address % SEGMENT)
    }

    fn punch(&self, range: Range<u64>) {
        for number in range.start / SEGMENT..range.end.div_ceil(SEGMENT) {
            let first = number * SEGMENT;
            let start = range.start.saturating_sub(first).next_multiple_of(PAGE);
            let end = (range.end - first).min(SEGMENT) / PAGE * PAGE;
            if (start, end) == (0, SEGMENT) && self.check_open().is_ok() {
                self.log.lock().open.remove(&number);
                let _ = fs::remove_file(self.segment_path(number));
            } else if start < end
                && let Ok(file) = self.segment(number, false)
            {
                // Where holes cannot be made, the room comes back with the whole segment.
                let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let _ = rustix::fs::fallocate(&file, hole, start, end - start);
            }
        }
    }

    fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        self.close_rows();
        *self.log.lock() = Log::default();
        self.header.lock().take();
    }
}
