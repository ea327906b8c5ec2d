//! A disk in memory that knows what a power cut may take.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use jbod_source::Errno;
use parking_lot::Mutex;

use jbod_write_later_store::disk::{Changes, Disk, Key};

const GARBAGE: u8 = 0xee;

#[derive(Default, Clone)]
pub struct Image {
    rows: BTreeMap<Key, Bytes>,
    log: Vec<u8>,
    unflushed: Vec<Range<usize>>,
    journals: [Vec<u8>; 2],
    pub is_marked: bool,
    pub is_full: bool,
}

#[derive(Default)]
pub struct MemoryDisk(pub Mutex<Image>);

impl Image {
    pub fn cut_power(&mut self, random: &mut fastrand::Rng) {
        for range in std::mem::take(&mut self.unflushed) {
            if random.u8(..4) == 0 {
                self.log[range].fill(GARBAGE);
            }
        }
        for journal in &mut self.journals {
            journal.truncate(random.usize(..=journal.len()));
        }
    }

    /// The bytes of the log whose room has not been given back.
    pub fn bytes_in_use(&self) -> usize {
        self.log.iter().filter(|it| **it != GARBAGE).count()
    }
}

impl Disk for MemoryDisk {
    fn blocks(&self) -> bool {
        false
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0.lock().rows.get(key).cloned())
    }

    fn scan(&self, from: &[u8], until: &[u8], limit: usize) -> io::Result<Vec<(Key, Bytes)>> {
        let image = self.0.lock();
        let rows = image.rows.range(from.to_vec()..until.to_vec()).take(limit);
        Ok(rows
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    fn commit(&self, changes: &Changes) -> io::Result<()> {
        let mut image = self.0.lock();
        if image.is_full {
            return Err(Errno::NOSPC.into());
        }
        image.unflushed.clear();
        for (key, value) in changes {
            match value {
                Some(value) => image.rows.insert(key.clone(), value.clone()),
                None => image.rows.remove(key),
            };
        }
        Ok(())
    }

    fn mark(&self, has_unsent: bool) -> io::Result<()> {
        self.0.lock().is_marked = has_unsent;
        Ok(())
    }

    fn write(&self, address: u64, data: &[u8]) -> io::Result<()> {
        let (image, range) = (
            &mut *self.0.lock(),
            address as usize..address as usize + data.len(),
        );
        image.log.resize(range.end, GARBAGE);
        image.log[range.clone()].copy_from_slice(data);
        image.unflushed.retain(|it| it.end <= range.start);
        image.unflushed.push(range);
        Ok(())
    }

    fn read(&self, address: u64, into: &mut [u8]) -> io::Result<()> {
        let image = self.0.lock();
        let bytes = image
            .log
            .get(address as usize..address as usize + into.len());
        into.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn flush_again(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, range: Range<u64>) {
        self.0.lock().log[range.start as usize..range.end as usize].fill(GARBAGE);
    }

    fn append_journal(&self, journal: usize, record: &[u8]) -> io::Result<()> {
        self.0.lock().journals[journal].extend_from_slice(record);
        Ok(())
    }

    fn read_journal(&self, journal: usize) -> io::Result<Vec<u8>> {
        Ok(self.0.lock().journals[journal].clone())
    }

    fn clear_journal(&self, journal: usize) {
        self.0.lock().journals[journal].clear();
    }

    fn close(&self) {}
}
