//! The one thread that gives out slots and writes to the image, so that no reader waits for that.
//!
//! A page's checksum is written after its data, and after the row of its file.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use super::files::{is_full, write_at};
use super::index::DIRTY_TIMEOUT;
use super::layout::{PAGE, Row};
use super::queue::{Fill, FillId};
use super::records::{Label, Span, page_sum};
use super::seal::stored_label;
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
            let mut rest = fill.pages();
            while !rest.is_empty()
                && let Some(place) = place(shared, *fill_id, fill, rest.start, &mut last_filled)
            {
                let pages = place.span.within(&rest);
                rest.start = pages.end;
                store(shared, *fill_id, &fill.part(pages), place);
            }
            shared.state.lock().queue.finish(*fill_id);
        }
        let mut guard = shared.index.lock();
        guard.write_rows(shared.state.lock());
        if closing && front.is_none() {
            guard.write_order(shared.state.lock());
            return guard.mark_clean(Duration::ZERO);
        }
        guard.mark_clean(DIRTY_TIMEOUT);
    }
}

/// Where some pages of a fill are to go, and the label that they have.
struct Place {
    row: Row,
    span: Span,
    label: Label,
}

/// Finds the slot of a page or gives it one. Filling on in the `last` is no new reference to it.
fn place(
    shared: &Shared,
    fill_id: FillId,
    fill: &Fill,
    page: u64,
    last: &mut Option<Span>,
) -> Option<Place> {
    let guard = shared.index.lock();
    let mut state = shared.state.lock();
    let label = state.queue.label_of(fill_id);
    let label = label.filter(|_| !shared.index.is_off())?;
    let stored = stored_label(fill.seal.as_deref(), label);
    state.map.relabel(fill.key, stored, stored);
    if let Some((row, _)) = state.map.file(fill.key)
        && let Some(span) = state.map.span(row, page)
    {
        if last.replace(span) != Some(span) {
            state.map.touch(row, span.first);
        }
        return Some(Place { row, span, label });
    }
    let start = page - page % shared.extent_pages;
    let end = (start + shared.extent_pages).min(label.size.div_ceil(PAGE));
    let (slot, new) = state.map.add(fill.key, stored, page, start..end)?;
    guard.write_rows(state);
    guard.write_slot(slot, new);
    let (row, span) = (new.file, *last.insert(new.span));
    Some(Place { row, span, label })
}

/// Stores a part of a fill that lies in one slot.
fn store(shared: &Shared, fill_id: FillId, part: &Fill, place: Place) {
    let written = write_pages(shared, part, &place);
    let Place { row, span, .. } = place;
    let guard = shared.index.lock();
    let mut state = shared.state.lock();
    if state.queue.label_of(fill_id).is_none() || state.map.span(row, span.first) != Some(span) {
        return;
    }
    match written {
        Ok(sums) => {
            state.health.stored(part.bytes.len() as u64);
            guard.write_rows(state);
            guard.write(shared.layout.sum_at(span.frame(part.pages().start)), &sums);
        }
        Err(cause) => {
            state.health.failed();
            state.map.remove(row, span.first);
            // Frames that have been used have their room on the disk, so the next fill gets those.
            if is_full(&cause) {
                let mut freed = 0;
                while freed < span.len
                    && let Some(victim) = state.map.evict()
                {
                    freed += victim.len;
                }
            }
            guard.write_rows(state);
            shared.fault(&cause);
        }
    }
}

/// Returns the checksums. A short last page is padded with zeros, as the file is if it grows.
fn write_pages(shared: &Shared, part: &Fill, place: &Place) -> io::Result<Vec<u8>> {
    let (first, page) = (part.pages().start, PAGE as usize);
    let frame = place.span.frame(first);
    // Only what has to be changed is copied.
    let unchanged = match part.seal {
        Some(_) => 0,
        None => part.bytes.len() / page * page,
    };
    let (whole, rest) = part.bytes.split_at(unchanged);
    let mut padded = rest.to_vec();
    padded.resize(rest.len().next_multiple_of(page), 0);
    if let Some(seal) = &part.seal {
        let seals = seal.close_pages(part.key, place.label, first, &mut padded)?;
        write_at(&shared.index.file, &seals, shared.layout.seal_at(frame))?;
    }
    write_at(&shared.image, whole, frame.offset())?;
    write_at(&shared.image, &padded, frame.offset() + whole.len() as u64)?;
    let pages = whole.chunks(page).chain(padded.chunks(page)).zip(first..);
    let sums = pages.flat_map(|(data, page)| page_sum(place.span.stamp, page, data).to_le_bytes());
    Ok(sums.collect())
}
