//! An open directory. It is read in pieces under the source's own cookies, and the kernel keeps
//! the listing, so a directory of any size takes little memory here.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use parking_lot::Mutex;
use rustix::fs::{FileType, RawDir, SeekFrom};

use super::nodes::Name;
use super::shared::Shared;
use super::status::{self, Freshness, Status};
use super::walk::{Found, Walk};
use crate::{Caller, Directory, Entry, Errno, Kind, Listing, NodeId, OFlags, Result};

const PIECE_BYTES: usize = 32 << 10;

pub struct OpenDirectory {
    reader: Arc<Reader>,
    listing: Listing,
}

struct Reader {
    shared: Arc<Shared>,
    caller: Caller,
    node: NodeId,
    cursor: Mutex<Cursor>,
}

#[derive(Default)]
struct Cursor {
    /// Opened only when the kernel's listing does not do.
    file: Option<OwnedFd>,
    /// The last piece read, of which the kernel may have taken only a part, and its cookie.
    piece: Vec<Entry>,
    start: u64,
}

impl OpenDirectory {
    pub(super) async fn open(shared: Arc<Shared>, caller: Caller, node: NodeId) -> Result<Self> {
        let (ttl, now) = (shared.options.attribute_ttl, Instant::now());
        // Another user must pass the source's own check of permissions.
        let is_fresh = |(since, user): (Instant, u32)| user == caller.uid && now - since < ttl;
        let listing = match shared.nodes().with(node, |node| node.listed)? {
            Some(listed) if is_fresh(listed) => Listing::Kept,
            _ if ttl.is_zero() => Listing::Uncached,
            _ => Listing::Renewed,
        };
        let reader = Arc::new(Reader {
            shared,
            caller,
            node,
            cursor: Mutex::default(),
        });
        let this = Self { reader, listing };
        if listing != Listing::Kept {
            this.run(|_, _| Ok(())).await?;
            let listed = Some((now, caller.uid));
            let nodes = this.reader.shared.nodes();
            nodes.with(node, |node| node.listed = listed)?;
        }
        Ok(this)
    }

    /// Runs `work` on a worker, with the directory open.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Reader, &mut Cursor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reader = self.reader.clone();
        let running = self.reader.shared.workers.run(move || {
            let (shared, mut cursor) = (&reader.shared, reader.cursor.lock());
            let walk = cursor.file.is_none().then(|| Walk::begin(shared.clone()));
            let _acting = shared.workers.act(&shared.workers.rights(reader.caller))?;
            if let Some(walk) = walk {
                let flags = OFlags::RDONLY | OFlags::DIRECTORY;
                match walk.find(reader.node, flags, Freshness::Any)? {
                    Found::Same(file, _) => cursor.file = Some(file),
                    _ if shared.nodes().known(reader.node)?.status.links == 0 => {}
                    _ => return Err(Errno::STALE),
                }
            }
            work(&reader, &mut cursor)
        });
        running.await
    }
}

impl Drop for OpenDirectory {
    fn drop(&mut self) {
        let cursor = self.reader.cursor.try_lock();
        if let Some(file) = cursor.and_then(|mut cursor| cursor.file.take()) {
            self.reader.shared.workers.close(file);
        }
    }
}

impl Cursor {
    fn after(&self, cookie: u64, limit: usize) -> Option<Vec<Entry>> {
        let taken = self.piece.iter().position(|entry| entry.next == cookie)? + 1;
        let rest = self.piece[taken..].iter().take(limit);
        (taken < self.piece.len()).then(|| rest.cloned().collect())
    }
}

impl Reader {
    fn read_piece(&self, cursor: &mut Cursor, cookie: u64) -> Result<()> {
        let position = cursor.piece.last().map_or(cursor.start, |entry| entry.next);
        // A directory that we have removed is empty.
        let Some(file) = &cursor.file else {
            return Ok(());
        };
        if position != cookie || cookie == 0 {
            rustix::fs::seek(file, SeekFrom::Start(cookie))?;
        }
        (cursor.piece, cursor.start) = (Vec::new(), cookie);
        let (devices, nodes) = (&self.shared.root.devices, self.shared.nodes());
        let device = nodes.known(self.node)?.status.device;
        let numbered = devices.is_numbered(device);
        let mut buffer = Vec::with_capacity(PIECE_BYTES);
        let mut entries = RawDir::new(file, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next().transpose()? {
            let at = Name {
                parent: self.node,
                name: OsStr::from_bytes(entry.file_name().to_bytes()).to_owned(),
            };
            let (node, known_kind) = match at.name.as_bytes() {
                b"." => (Some(self.node), Some(Kind::Directory)),
                b".." => (Some(nodes.table().parent(self.node)), Some(Kind::Directory)),
                _ => nodes.table().shown(&at).unzip(),
            };
            let kind = match (entry.file_type(), known_kind) {
                (FileType::Unknown, Some(kind)) => kind,
                (FileType::Unknown, None) => Status::at(file, &at.name, Freshness::Usual)
                    .map_or(Kind::RegularFile, |status| status.kind),
                (told, _) => status::kind(told),
            };
            let number = || match numbered {
                true => NodeId(devices.inode_number(device, entry.ino())),
                false => NodeId(at.number()),
            };
            cursor.piece.push(Entry {
                node: node.unwrap_or_else(number),
                name: at.name,
                kind,
                next: entry.next_entry_cookie(),
            });
            if entries.is_buffer_empty() {
                break;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Directory for OpenDirectory {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let held = self.reader.cursor.try_lock().filter(|_| cookie != 0);
        if let Some(entries) = held.and_then(|cursor| cursor.after(cookie, limit)) {
            return Ok(entries);
        }
        self.run(move |reader, cursor| {
            reader.read_piece(cursor, cookie)?;
            Ok(cursor.piece.iter().take(limit).cloned().collect())
        })
        .await
    }

    async fn sync(&self) -> Result<()> {
        self.run(|_, cursor| cursor.file.iter().try_for_each(rustix::fs::fsync))
            .await
    }

    fn listing(&self) -> Listing {
        self.listing
    }
}
