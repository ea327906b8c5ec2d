//! One source's store in a cache directory: how it is found, made, checked and locked.
//!
//! A store that cannot be understood is refused and never repaired, since it may hold the only
//! copy of someone's work.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jbod_source::{fingerprint, random_id};
use jbod_write_later_store::db::Db;
use jbod_write_later_store::disk::{Disk, SEGMENT};
use jbod_write_later_store::files::{
    Files, LOG_DIRECTORY, ROWS_FILE, UNSENT_FILE, private, sync_directory,
};
use jbod_write_later_store::transaction::Table;

use crate::Error;

const STORES: &str = "write-later";
const HEADER_FILE: &str = "header";
const MAGIC: &[u8; 8] = b"CACHEFSW";
const VERSION: u32 = 1;

/// What becomes of a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// It reaches the source before it returns, or fails.
    Offline,
    /// It goes to the store, and from there to the source.
    WriteLater,
}

/// An open store, which nothing else can open.
#[derive(Clone)]
pub struct Store {
    pub(crate) db: Arc<Db>,
    /// Random, and so tells its files and its temporary names from any other store's.
    pub(crate) id: u128,
    pub(crate) mode: Mode,
}

struct Header {
    id: u128,
    name: String,
}

fn failure(store: &Path, file: &str, cause: io::Error) -> Error {
    let path = store.join(file);
    let cause = match cause.kind() {
        ErrorKind::NotFound => "it is missing".into(),
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof => cause.to_string(),
        _ => return Error::Io { path, cause },
    };
    let store = store.into();
    Error::Damaged { store, path, cause }
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

impl Header {
    fn encode(&self) -> Vec<u8> {
        let (version, id) = (VERSION.to_le_bytes(), self.id.to_le_bytes());
        let mut bytes = [&MAGIC[..], &version, &id, self.name.as_bytes()].concat();
        bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
        bytes
    }

    fn read(store: &Path) -> Result<Self, Error> {
        let path = store.join(HEADER_FILE);
        let bytes = fs::read(&path).map_err(|cause| failure(store, HEADER_FILE, cause))?;
        let damaged = || failure(store, HEADER_FILE, invalid("it fails its checksum"));
        let (checked, sum) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let rest = checked.strip_prefix(MAGIC);
        let rest = rest.filter(|_| crc_fast::crc32_iscsi(checked) == u32::from_le_bytes(*sum));
        let (version, rest) = rest
            .and_then(<[u8]>::split_first_chunk)
            .ok_or_else(damaged)?;
        match u32::from_le_bytes(*version) {
            VERSION => {}
            version => return Err(Error::Newer { path, version }),
        }
        let (id, name) = rest.split_first_chunk().ok_or_else(damaged)?;
        Ok(Self {
            id: u128::from_le_bytes(*id),
            name: String::from_utf8_lossy(name).into(),
        })
    }
}

/// A store appears whole or not at all.
fn create(store: &Path, name: &str) -> io::Result<()> {
    let draft = store.with_extension("new");
    let _ = fs::remove_dir_all(&draft);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&draft)?;
    Files::format(&draft)?;
    let (id, name) = (random_id(), name.into());
    let mut header = private().create_new(true).open(draft.join(HEADER_FILE))?;
    header.write_all(&Header { id, name }.encode())?;
    header.sync_all()?;
    sync_directory(&draft)?;
    fs::rename(&draft, store)?;
    let mut above = store.ancestors().skip(1).take(2);
    above.try_for_each(|it| sync_directory(&it.join(".")))
}

/// Finds a segment that is missing or short, and gives back the room that a crash left in use.
fn check_log(store: &Path, files: &Files, db: &Db) -> Result<(), Error> {
    let found = files.segments();
    let found = found.map_err(|cause| failure(store, LOG_DIRECTORY, cause))?;
    let unreadable = |_| failure(store, ROWS_FILE, invalid("its rows cannot be read"));
    let tail = db.totals().log_tail;
    let mut unused = vec![];
    let mut address = 0;
    while address < tail {
        let free = db.blocking(|it| it.free_run(address)).map_err(unreadable)?;
        let (number, end) = (address / SEGMENT, tail.min(address + SEGMENT));
        if let Some(free) = free.filter(|it| it.end >= address + SEGMENT) {
            let whole = number..free.end / SEGMENT;
            unused.extend(
                found
                    .range(whole.clone())
                    .map(|it| it.0 * SEGMENT..(it.0 + 1) * SEGMENT),
            );
            address = whole.end * SEGMENT;
            continue;
        }
        if found.get(&number).is_none_or(|&len| address + len < end) {
            let file = format!("{LOG_DIRECTORY}/{number:012x}");
            return Err(failure(store, &file, invalid("it is missing or too short")));
        }
        address += SEGMENT;
    }
    let beyond = found.range(tail / SEGMENT..);
    unused.extend(beyond.map(|it| tail.max(it.0 * SEGMENT)..(it.0 + 1) * SEGMENT));
    unused.into_iter().for_each(|range| files.punch(range));
    Ok(())
}

impl Store {
    /// Opens the store of the source `name`, or makes it. This blocks.
    pub fn open(cache_directory: &Path, name: &str, mode: Mode) -> Result<Self, Error> {
        let number = format!("{:032x}", fingerprint(&[name.as_bytes()]));
        let store = cache_directory.join(STORES).join(number);
        let unusable = |cause| Error::Io {
            path: store.clone(),
            cause,
        };
        if !store.try_exists().map_err(unusable)? {
            create(&store, name).map_err(unusable)?;
        }
        let id = Header::read(&store)?.id;
        let header = File::open(store.join(HEADER_FILE)).map_err(unusable)?;
        header.try_lock().map_err(|cause| match cause {
            TryLockError::WouldBlock => Error::InUse(store.clone()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        let of_rows = |cause| failure(&store, ROWS_FILE, cause);
        let files = Arc::new(Files::open(&store, header).map_err(of_rows)?);
        let opened = Self::on(files.clone(), id, mode).map_err(of_rows)?;
        check_log(&store, &files, &opened.db)?;
        if mode == Mode::Offline && opened.has_unsent() {
            let (directory, name) = (cache_directory.into(), name.into());
            return Err(Error::Unsent { directory, name });
        }
        opened.db.begin_journal()?;
        Ok(opened)
    }

    pub(crate) fn on(disk: Arc<dyn Disk>, id: u128, mode: Mode) -> io::Result<Self> {
        let db = Db::open(disk)?;
        Ok(Self { db, id, mode })
    }

    pub fn has_unsent(&self) -> bool {
        self.db.totals().unsent > 0
    }

    /// Whether it has never seen its source.
    pub fn is_new(&self) -> bool {
        self.db.totals().last_node == 0
    }

    /// What [`set_origin`](Self::set_origin) was last given. This blocks.
    pub fn origin(&self) -> Option<Vec<u8>> {
        let origin = self.db.blocking(|it| it.get(&Table::Origin.key(&[])));
        origin.ok().flatten()
    }

    /// Keeps a note of where the source was found. This blocks.
    pub fn set_origin(&self, origin: &[u8]) -> Result<(), Error> {
        self.db
            .blocking(|it| it.put(Table::Origin.key(&[]), &origin))?;
        Ok(self.db.commit_blocking()?)
    }
}

/// The sources for which a cache directory holds unsent changes. This blocks, and writes nothing.
pub fn unsent_in(cache_directory: &Path) -> Result<Vec<String>, Error> {
    let stores = cache_directory.join(STORES);
    let paths = fs::read_dir(&stores).and_then(|it| it.map(|it| Ok(it?.path())).collect());
    let paths: Vec<PathBuf> = match paths {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            vec![]
        }
        paths => paths.map_err(|cause| Error::Io {
            path: stores,
            cause,
        })?,
    };
    let marked = paths.iter().filter(|it| it.join(UNSENT_FILE).exists());
    let mut names: Vec<_> = marked
        .map(|it| Ok(Header::read(it)?.name))
        .collect::<Result<_, Error>>()?;
    names.sort();
    Ok(names)
}
