//! One device's handle on a pool. No call here waits for anything but the pool's lock.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::table::{DeviceId, Name, Table};
use super::{Admission, Buffer, Class, Counters, Key};

/// The buffers of one device. Clones are the same device; dropping the last one frees them.
///
/// Every call that changes or removes a key also ends a load of it that is under way, so that
/// what the load read is not kept. A writer therefore changes the device first, and then this.
#[derive(Clone)]
pub struct Buffers(Arc<Attachment>);

struct Attachment {
    table: Arc<Mutex<Table>>,
    device: DeviceId,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.table.lock().detach(self.device);
    }
}

impl Buffers {
    pub(super) fn attach(table: Arc<Mutex<Table>>, class: Class) -> Self {
        let device = table.lock().attach(class);
        Self(Arc::new(Attachment { table, device }))
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.0.table.lock()
    }

    pub(super) fn device(&self) -> DeviceId {
        self.0.device
    }

    pub(super) fn name(&self, key: Key) -> Name {
        Name(self.device(), key)
    }

    /// The buffer of `key`, as a reference and a hit. `None` counts as nothing: the miss is
    /// counted by the [`lookup`](Self::lookup) that follows.
    pub fn get(&self, key: Key) -> Option<Bytes> {
        self.table().hit(self.name(key))
    }

    /// The buffer of `key`, without a reference to it.
    pub fn peek(&self, key: Key) -> Option<Bytes> {
        self.table().peek(self.name(key)).cloned()
    }

    /// Whether `key` has a buffer. This is not a reference to it.
    pub fn contains(&self, key: Key) -> bool {
        self.table().peek(self.name(key)).is_some()
    }

    /// Whether any block of `object` is held or being loaded.
    pub fn holds(&self, object: u64) -> bool {
        self.table().holds(self.device(), object)
    }

    /// Sets the buffer of `key`, if the budget can hold it. Where there is one, this updates it.
    pub fn insert(&self, key: Key, data: impl Into<Buffer>) {
        self.insert_as(key, data, Admission::Wanted);
    }

    /// As [`insert`](Self::insert), saying how a new buffer enters.
    pub fn insert_as(&self, key: Key, data: impl Into<Buffer>, admission: Admission) {
        let (name, Buffer(mut data)) = (self.name(key), data.into());
        let mut table = self.table();
        if !table.change(name, |held| std::mem::swap(held, &mut data)) {
            table.admit(name, data, admission);
        }
    }

    /// Writes `data` at `offset` in the buffer of `key`, as a reference to it, and tells whether
    /// there was one. The buffer grows as needed, with zeros in any gap. Those who hold its old
    /// bytes keep them.
    pub fn patch(&self, key: Key, offset: usize, data: &[u8]) -> bool {
        self.table().change(self.name(key), |held| {
            let mut bytes = Vec::from(std::mem::take(held));
            let end = offset + data.len();
            if end > bytes.len() {
                bytes.reserve_exact(end - bytes.len());
                bytes.resize(end, 0);
            }
            bytes[offset..end].copy_from_slice(data);
            *held = Buffer::from(bytes).0;
        })
    }

    /// Marks the buffer of `key` to leave before any that is not so marked.
    pub fn do_not_keep(&self, key: Key) {
        self.table().set_keep(self.name(key), false);
    }

    /// Takes that mark away. A hit alone does not.
    pub fn keep(&self, key: Key) {
        self.table().set_keep(self.name(key), true);
    }

    /// Drops the buffer of `key`.
    pub fn remove(&self, key: Key) {
        self.table().remove(self.name(key));
    }

    /// Drops these blocks of an object: `..` for all, `n..` for those from `n` on. The time taken
    /// follows the length of the range or what is cached of the object, whichever is less.
    pub fn remove_blocks(&self, object: u64, blocks: impl RangeBounds<u64>) {
        let first = match blocks.start_bound() {
            Bound::Included(&first) => Some(first),
            Bound::Excluded(before) => before.checked_add(1),
            Bound::Unbounded => Some(0),
        };
        let last = match blocks.end_bound() {
            Bound::Included(&last) => Some(last),
            Bound::Excluded(after) => after.checked_sub(1),
            Bound::Unbounded => Some(u64::MAX),
        };
        if let Some((first, last)) = first.zip(last) {
            self.table()
                .remove_blocks(self.device(), object, first..=last);
        }
    }

    /// Drops every buffer of this device.
    pub fn invalidate(&self) {
        self.table().invalidate(self.device());
    }

    /// This device's counters now.
    pub fn counters(&self) -> Counters {
        *self.table().counters(self.device())
    }

    /// The key and the count of each buffer of this device, least recent first.
    pub fn dump(&self) -> Vec<(Key, u32)> {
        self.table().dump(self.device())
    }
}

impl fmt::Debug for Buffers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Buffers").field(&self.device()).finish()
    }
}
