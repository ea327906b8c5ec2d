//! The one thread that gives out slots and writes to the image, so that no reader waits for that.
//!
//! A page's checksum is written after its data, and after the row of its file.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use super::files::write_at;
use super::index::DIRTY_TIMEOUT;
use super::layout::{self, PAGE, Slot};
use super::queue::{Fill, FillId};
use super::shared::Shared;

/// The longest that a new label or a removal stays in memory alone.
const TICK: Duration = Duration::from_secs(1);

/// Keeps the thread running until it is closed or dropped.
pub struct Writer {
    pub shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Writer {
    pub fn start(shared: Shared) -> io::Result<Self> {
        let shared = Arc::new(shared);
        let for_thread = shared.clone();
        let thread = thread::Builder::new().name("disk-cache".into());
        let thread = Mutex::new(Some(thread.spawn(move || run(&for_thread))?));
        Ok(Self { shared, thread })
    }

    /// This blocks.
    pub fn close(&self) {
        let mut thread = self.thread.lock();
        self.shared.state.lock().closing = true;
        self.shared.work.notify_one();
        if let Some(thread) = thread.take() {
            // A writer that panicked has left the cache as a crash would.
            let _ = thread.join();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.close();
    }
}

/// Returns once the cache is closing and the queue is empty.
fn run(shared: &Shared) {
    let mut last_filled = None;
    loop {
        let mut state = shared.state.lock();
        if state.queue.front().is_none() && !state.closing {
            shared.work.wait_for(&mut state, TICK);
        }
        let (front, closing) = (state.queue.front(), state.closing);
        let restarts = shared.index.is_off() && state.health.begin_restart();
        drop(state);
        if restarts {
            let mut guard = shared.index.lock();
            shared.state.lock().map.clear();
            guard.start_over(&shared.image);
        }
        if let Some((fill_id, fill)) = &front {
            for extent in shared.layout.extents(&fill.pages()) {
                let again = last_filled.replace((fill.key, extent)) == Some((fill.key, extent));
                let part = fill.part(shared.layout.pages_within(extent, &fill.pages()));
                store(shared, *fill_id, &part, extent, again);
            }
            shared.state.lock().queue.finish(*fill_id);
        }
        let mut guard = shared.index.lock();
        guard.write_files(shared.state.lock());
        if closing && front.is_none() {
            guard.write_order(shared.state.lock());
            return guard.mark_clean(Duration::ZERO);
        }
        guard.mark_clean(DIRTY_TIMEOUT);
    }
}

/// Stores a part of a fill that lies in one extent. With `again` it is no new reference to that.
fn store(shared: &Shared, fill_id: FillId, part: &Fill, extent: u64, again: bool) {
    let Some((slot, serial)) = place(shared, fill_id, part.key, extent, again) else {
        return;
    };
    let written = write_pages(shared, slot, serial, part);
    let guard = shared.index.lock();
    let mut state = shared.state.lock();
    let file = state.map.file(part.key);
    let Some((row, _)) = file.filter(|(_, file)| file.serial == serial) else {
        return;
    };
    if state.queue.label_of(fill_id).is_none() || state.map.slot(row, extent) != Some(slot) {
        return;
    }
    match written {
        Ok(sums) => {
            state.health.stored(part.bytes.len() as u64);
            guard.write_files(state);
            guard.write(shared.layout.sum_at(slot, part.pages().start), &sums);
        }
        Err(cause) => {
            state.health.failed();
            state.map.remove(row, extent);
            // A slot that has been used has its room on the disk, so the next fill gets one.
            let full = [ErrorKind::StorageFull, ErrorKind::QuotaExceeded].contains(&cause.kind());
            let victim = full.then(|| state.map.evict()).flatten();
            drop(state);
            for freed in victim.into_iter().chain([slot]) {
                guard.write_slot(freed, None);
            }
            shared.fault(&cause);
        }
    }
}

/// Finds the slot of an extent or gives it one, and returns it with the serial of its file.
fn place(
    shared: &Shared,
    fill_id: FillId,
    key: u128,
    extent: u64,
    again: bool,
) -> Option<(Slot, u64)> {
    let guard = shared.index.lock();
    let mut state = shared.state.lock();
    let label = state.queue.label_of(fill_id);
    let label = label.filter(|_| !shared.index.is_off())?;
    state.map.relabel(key, label, label);
    if let Some((row, file)) = state.map.file(key)
        && let Some(slot) = state.map.slot(row, extent)
    {
        if !again {
            state.map.touch(row, extent);
        }
        return Some((slot, file.serial));
    }
    let (slot, head) = state.map.add(key, label, extent)?;
    guard.write_files(state);
    guard.write_slot(slot, Some(head));
    Some((slot, head.serial))
}

/// Returns the checksums. A short last page is padded with zeros, as the file is if it grows.
fn write_pages(shared: &Shared, slot: Slot, serial: u64, part: &Fill) -> io::Result<Vec<u8>> {
    let (whole, rest) = part.bytes.as_chunks::<{ PAGE as usize }>();
    let mut padded = rest.to_vec();
    padded.resize(rest.len().next_multiple_of(PAGE as usize), 0);
    let start = shared.layout.data_at(slot, part.pages().start);
    let whole = whole.as_flattened();
    write_at(&shared.image, whole, start)?;
    write_at(&shared.image, &padded, start + whole.len() as u64)?;
    let pages = whole.chunks(PAGE as usize).chain([&padded[..]]);
    let sums = pages.zip(part.pages());
    let sums = sums.flat_map(|(data, page)| layout::page_sum(serial, page, data).to_le_bytes());
    Ok(sums.collect())
}
