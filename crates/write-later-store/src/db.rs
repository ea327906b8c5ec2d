//! Runs transactions one at a time in memory, and commits all so far at once. So a power cut leaves
//! the state after some transaction, and a commit's cost is shared by all who wait for it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustix::io::{Errno, Result};

use crate::disk::Disk;
use crate::journal;
use crate::log::Holds;
use crate::transaction::{Layers, Table, Totals, Transaction, decode, encode, errno};

/// With more than this uncommitted, a transaction first waits for a commit.
const MOST_UNCOMMITTED: usize = 12 << 20;

pub struct Db {
    disk: Arc<dyn Disk>,
    layers: Mutex<Layers>,
    /// A copy that can be read while a transaction waits for the disk.
    totals: Mutex<Totals>,
    holds: Arc<Holds>,
    /// The last generation that is durable.
    committed: AtomicU64,
    is_full: AtomicBool,
    /// Those who want a commit wait here, and not each on a thread.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Held through a commit. It has what is free on the disk, but was still being read.
    unpunched: Mutex<RangeSet<u64>>,
}

impl Db {
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Arc<Self>> {
        let mut layers = Layers::default();
        if let Some(totals) = disk.get(&Table::Totals.key(&[]))? {
            layers.totals = decode(&totals)?;
        }
        let committed = layers.totals.generation.into();
        let mut records = vec![];
        let journals = [disk.read_journal(0)?, disk.read_journal(1)?];
        for record in journals.iter().flat_map(|it| journal::records(it)) {
            records.push((decode::<Totals>(&record.totals)?, record));
        }
        records.retain(|it| it.0.generation > layers.totals.generation);
        records.sort_by_key(|it| it.0.generation);
        for (totals, record) in records {
            if totals.generation != layers.totals.generation + 1 || !record.has_its_content(&*disk)
            {
                break;
            }
            let owned = |(key, value): (&[u8], Option<&[u8]>)| {
                (key.into(), value.map(Bytes::copy_from_slice))
            };
            layers.active.extend(record.rows.into_iter().map(owned));
            layers.freed.extend(record.freed);
            layers.totals = totals;
        }
        Ok(Arc::new(Self {
            disk,
            totals: Mutex::new(layers.totals),
            layers: Mutex::new(layers),
            holds: Arc::default(),
            committed,
            is_full: false.into(),
            turn: Arc::default(),
            unpunched: Mutex::default(),
        }))
    }

    /// Commits what the journals held. No record that is left in them can follow the new generation.
    pub fn begin_journal(&self) -> Result<()> {
        let mut layers = self.layers.lock();
        layers.totals.generation += 1 << 32;
        *self.totals.lock() = layers.totals;
        self.disk.mark(true).map_err(errno)?;
        drop(layers);
        self.commit_blocking()?;
        (0..2).for_each(|journal| self.disk.clear_journal(journal));
        Ok(())
    }

    pub fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    /// `None` if it would have to block.
    fn attempt<T>(
        &self,
        layers: &mut Layers,
        may_block: bool,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Option<Result<T>> {
        let mut transaction = Transaction::begin(layers, &*self.disk, &self.holds, may_block);
        let outcome = work(&mut transaction);
        if transaction.would_block {
            return None;
        }
        if outcome.is_err() {
            return Some(outcome);
        }
        let applied = transaction.apply();
        *self.totals.lock() = layers.totals;
        let is_full = layers.active_bytes > MOST_UNCOMMITTED;
        self.is_full.store(is_full, Ordering::Relaxed);
        Some(applied.and(outcome))
    }

    pub fn blocking<T>(&self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let outcome = self.attempt(&mut self.layers.lock(), true, work);
        outcome.unwrap_or(Err(Errno::IO))
    }

    /// `work` runs here if memory has all that it needs, and otherwise again on another thread.
    /// An error undoes it.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.is_full.load(Ordering::Relaxed) {
            self.commit().await?;
        }
        let at_once = self.layers.try_lock();
        if let Some(outcome) = at_once.and_then(|mut it| self.attempt(&mut it, false, &work)) {
            return outcome;
        }
        self.off_thread(move |db| db.blocking(work)).await
    }

    async fn off_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !self.disk.blocks() {
            return work(self);
        }
        let db = self.clone();
        let running = tokio::task::spawn_blocking(move || work(&db));
        running.await.unwrap_or(Err(Errno::IO))
    }

    /// Fills parts of `buffer` from the log. Each is an offset in it, an address and a length.
    pub async fn read_log(
        self: &Arc<Self>,
        mut buffer: Vec<u8>,
        parts: Vec<(usize, u64, usize)>,
    ) -> Result<Vec<u8>> {
        if parts.is_empty() {
            return Ok(buffer);
        }
        self.off_thread(move |db| {
            for (at, address, len) in parts {
                db.disk
                    .read(address, &mut buffer[at..at + len])
                    .map_err(errno)?;
            }
            Ok(buffer)
        })
        .await
    }

    /// Makes every transaction so far durable.
    pub async fn commit(self: &Arc<Self>) -> Result<()> {
        let wanted = self.totals().generation;
        let is_done = || self.committed.load(Ordering::SeqCst) >= wanted;
        if is_done() {
            return Ok(());
        }
        let turn = self.turn.clone().lock_owned().await;
        if is_done() {
            return Ok(());
        }
        self.off_thread(move |db| {
            let _turn = turn;
            db.commit_blocking()
        })
        .await
    }

    pub fn commit_blocking(&self) -> Result<()> {
        let mut unpunched = self.unpunched.lock();
        let mut layers = self.layers.lock();
        let (totals, journal) = (layers.totals, layers.journal);
        layers.journal ^= 1;
        layers
            .active
            .insert(Table::Totals.key(&[]), Some(encode(&totals)?));
        let changes = Arc::new(std::mem::take(&mut layers.active));
        let bytes = std::mem::take(&mut layers.active_bytes);
        let freed = std::mem::take(&mut layers.freed);
        layers.frozen = changes.clone();
        self.is_full.store(false, Ordering::Relaxed);
        drop(layers);

        let outcome = self.disk.commit(&changes);

        let mut layers = self.layers.lock();
        layers.frozen = Arc::default();
        let changes = Arc::unwrap_or_clone(changes);
        if let Err(cause) = outcome {
            let newer = std::mem::replace(&mut layers.active, changes);
            layers.active.extend(newer);
            layers.active_bytes += bytes;
            layers.freed.extend(freed);
            return Err(errno(cause));
        }
        for (key, value) in changes {
            layers.cache(key, value);
        }
        if totals.unsent == 0 && layers.totals == totals {
            let _ = self.disk.mark(false);
        }
        drop(layers);
        self.committed
            .fetch_max(totals.generation, Ordering::SeqCst);
        self.disk.clear_journal(journal);
        unpunched.extend(freed);
        for range in self.holds.take_unheld(&mut unpunched) {
            self.disk.punch(range);
        }
        Ok(())
    }

    pub async fn close(self: &Arc<Self>) -> Result<()> {
        self.off_thread(|db| {
            let committed = db.commit_blocking();
            db.disk.close();
            committed
        })
        .await
    }
}
