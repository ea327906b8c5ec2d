//! A file that remembers every state that it had, takes a random time over each call, and fails.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    Changed, Content, Errno, FallocateFlags, Fetched, File, FileId, Result, Seek, Version, Written,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// Files are made of cells, each filled with one byte. A hole's is 0.
pub const CELL: usize = 1024;

#[derive(Debug, Clone)]
pub struct Snapshot {
    pub cells: Vec<u8>,
    /// How often another writer has changed the file.
    pub generation: u32,
    pub version: u128,
}

pub struct Mock {
    pub id: FileId,
    pub history: Mutex<Vec<Snapshot>>,
    pub random: Mutex<fastrand::Rng>,
    /// Our own changes leave the version alone, as when times count whole seconds.
    pub coarse: bool,
    /// One call in this many fails.
    pub failing: u32,
    /// Each read of content takes a permit for good.
    pub gate: Semaphore,
    /// The offset and length of each read of content that has begun.
    pub reads: Mutex<Vec<(u64, usize)>>,
}

pub fn bytes_of(cells: &[u8]) -> Bytes {
    Vec::from_iter(cells.iter().map(|&cell| vec![cell; CELL]))
        .concat()
        .into()
}

impl Mock {
    pub fn new(id: u128, cells: Vec<u8>) -> Self {
        let first = Snapshot {
            cells,
            generation: 0,
            version: 0,
        };
        Self {
            id: FileId(id),
            history: Mutex::new(vec![first]),
            random: Mutex::new(fastrand::Rng::with_seed(id as u64)),
            coarse: false,
            failing: u32::MAX,
            gate: Semaphore::new(Semaphore::MAX_PERMITS),
            reads: Mutex::default(),
        }
    }

    /// The place in the history of the present state.
    pub fn now(&self) -> usize {
        self.history.lock().len() - 1
    }

    /// The bytes that all reads have asked for.
    pub fn fetched(&self) -> usize {
        self.reads.lock().iter().map(|read| read.1).sum()
    }

    pub fn present(&self) -> Snapshot {
        self.history.lock().last().unwrap().clone()
    }

    pub fn content(&self) -> Content {
        let present = self.present();
        Content {
            file: self.id,
            version: Version(present.version),
            size: (present.cells.len() * CELL) as u64,
        }
    }

    /// A copy of the present state, with no faults.
    pub fn frozen(&self) -> Arc<Self> {
        let copy = Self::new(self.id.0, Vec::new());
        *copy.history.lock() = vec![self.present()];
        Arc::new(copy)
    }

    pub async fn delay(&self) -> Result<()> {
        let turns = self.random.lock().u32(..4).pow(2);
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
        let fails = self.random.lock().u32(..self.failing) == 0;
        if fails { Err(Errno::IO) } else { Ok(()) }
    }

    pub fn apply(&self, foreign: bool, change: impl FnOnce(&mut Vec<u8>)) -> Changed {
        let (before, mut next) = (Some(self.content()), self.present());
        change(&mut next.cells);
        next.generation += u32::from(foreign);
        next.version += u128::from(foreign || !self.coarse);
        self.history.lock().push(next);
        let after = self.content();
        Changed { before, after }
    }

    /// It may fail before it has taken effect, or after.
    pub async fn change(&self, change: impl FnOnce(&mut Vec<u8>) + Send) -> Result<Changed> {
        self.delay().await?;
        let changed = self.apply(false, change);
        self.delay().await.map(|()| changed)
    }
}

#[async_trait]
impl File for Mock {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        if len > 0 {
            self.reads.lock().push((offset, len));
            self.gate.acquire().await.unwrap().forget();
        }
        self.delay().await?;
        let cells = self.present().cells;
        let within = |offset: usize| (offset / CELL).min(cells.len());
        let bytes = bytes_of(&cells[within(offset as usize)..within(offset as usize + len)]);
        self.delay().await?;
        let content = Some(self.content());
        self.delay().await?;
        Ok(Fetched { bytes, content })
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        let cells = offset as usize / CELL..(offset as usize + data.len()) / CELL;
        let write = self.change(|all| {
            all.resize(all.len().max(cells.end), 0);
            all[cells].fill(data[0]);
        });
        let (len, changed) = (data.len(), write.await?);
        Ok(Written { len, changed })
    }

    async fn allocate(&self, range: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        let cells = range.start as usize / CELL..range.end as usize / CELL;
        let punch = |all: &mut Vec<u8>| {
            let hole = all.iter_mut().take(cells.end).skip(cells.start);
            hole.for_each(|cell| *cell = 0);
        };
        self.change(punch).await
    }

    async fn seek(&self, _: u64, _: Seek) -> Result<u64> {
        Err(Errno::NOSYS)
    }

    async fn sync(&self, _: bool) -> Result<()> {
        Ok(())
    }
}
