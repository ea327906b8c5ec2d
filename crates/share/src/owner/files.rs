//! The source's open files. Clients open nothing here, so that a warm open costs no round trip: a
//! file is opened for the first call that needs it, and closed once it is idle.
//!
//! It stays open for a client that has written it or that would lose it with its name.

use std::sync::Arc;
use std::time::Duration;

use jbod_source::{Errno, File, Kind, OFlags, Result};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::server::{OURSELVES, Server, State};
use super::table::Table;
use crate::wire::Node;

const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const MOST_IDLE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Default)]
pub struct Files {
    open: FxHashMap<Node, Open>,
    /// How many the last sweep left.
    kept: usize,
}

struct Open {
    reader: Option<Arc<dyn File>>,
    writer: Option<Arc<dyn File>>,
    used: Instant,
}

impl Files {
    pub fn get(&mut self, node: Node, access: Access) -> Option<Arc<dyn File>> {
        let open = self.open.get_mut(&node)?;
        open.used = Instant::now();
        match access {
            Access::Read => open.reader.clone(),
            Access::Write => open.writer.clone(),
        }
    }

    pub fn close(&mut self, node: Node) {
        self.open.remove(&node);
    }

    pub fn close_idle(&mut self, table: &Table) {
        self.sweep(table, IDLE_TIMEOUT);
    }

    fn sweep(&mut self, table: &Table, idle: Duration) {
        let now = Instant::now();
        (self.open).retain(|&node, open| now - open.used < idle || table.is_open(node));
        self.kept = self.open.len();
    }
}

impl State {
    pub fn keep_file(&mut self, node: Node, file: &Arc<dyn File>, flags: OFlags) {
        if self.files.open.len() >= self.files.kept + MOST_IDLE {
            self.files.sweep(&self.table, Duration::ZERO);
        }
        if self.table.get(node).is_err() {
            return;
        }
        let open = self.files.open.entry(node).or_insert(Open {
            reader: None,
            writer: None,
            used: Instant::now(),
        });
        if flags != OFlags::WRONLY {
            open.reader = Some(file.clone());
        }
        if flags != OFlags::RDONLY {
            open.writer = Some(file.clone());
        }
    }
}

impl Server {
    /// Only a regular file is opened: a device's or a FIFO's content is not the source's.
    pub async fn file(&self, node: Node, access: Access) -> Result<Arc<dyn File>> {
        {
            let mut state = self.state.lock();
            match state.table.get(node)?.kind {
                Kind::RegularFile => {}
                Kind::Directory => return Err(Errno::ISDIR),
                _ => return Err(Errno::INVAL),
            }
            if let Some(file) = state.files.get(node, access) {
                return Ok(file);
            }
        }
        match access {
            Access::Read => self.open(node, OFlags::RDONLY).await,
            Access::Write => match self.open(node, OFlags::RDWR).await {
                Err(Errno::ACCESS) => self.open(node, OFlags::WRONLY).await,
                opened => opened,
            },
        }
    }

    async fn open(&self, node: Node, flags: OFlags) -> Result<Arc<dyn File>> {
        let open = || self.source.open(OURSELVES, node.id(), flags);
        let opened = match open().await {
            // A directory says so once, to have the kernel take new attributes.
            Err(Errno::STALE) => open().await,
            opened => opened,
        }?;
        self.state.lock().keep_file(node, &opened.file, flags);
        Ok(opened.file)
    }
}
