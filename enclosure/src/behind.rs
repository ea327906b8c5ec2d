//! Sends long writes on their way to the disk before a flush asks for it, so that the disk works
//! while more arrives. It makes nothing durable: the flush still waits, and reports any failure.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::enclosure::Shared;

/// Shorter writes are left to the kernel: they are often written again, and slow a disk down.
const LONG: u64 = 64 << 10;
/// How much is gathered for the disk at a time.
const STEP: u64 = 2 << 20;

#[derive(Default)]
pub(crate) struct Behind(Mutex<State>);

#[derive(Default)]
struct State {
    /// Until the first flush nobody is known to wait for the disk, and the kernel's pace is best.
    wanted: bool,
    /// Covers the writes that have been gathered, which add up to `gathered`.
    span: Range<u64>,
    gathered: u64,
    /// Whether a thread is sending. One is enough to keep a disk busy.
    sending: bool,
}

impl Behind {
    /// Notes a flush, which takes over all that has been gathered.
    pub(crate) fn flushing(&self) {
        let mut state = self.0.lock();
        (state.wanted, state.gathered) = (true, 0);
    }

    /// Notes a write, and returns whether the caller must now start to send.
    fn note(&self, bytes: Range<u64>) -> bool {
        let len = bytes.end - bytes.start;
        if len < LONG {
            return false;
        }
        let mut state = self.0.lock();
        if !state.wanted {
            return false;
        }
        state.span = match state.gathered {
            0 => bytes,
            _ => state.span.start.min(bytes.start)..state.span.end.max(bytes.end),
        };
        state.gathered += len;
        state.gathered >= STEP && !std::mem::replace(&mut state.sending, true)
    }

    /// What to send next. With `None`, the sender must stop.
    fn next(&self) -> Option<Range<u64>> {
        let state = &mut *self.0.lock();
        state.sending = state.gathered >= STEP;
        state.sending.then(|| {
            state.gathered = 0;
            state.span.clone()
        })
    }
}

impl Shared {
    /// Call it once `bytes` have been written.
    pub(crate) fn write_behind(self: &Arc<Self>, bytes: Range<u64>) {
        if self.persistent && self.behind.note(bytes) {
            let shared = self.clone();
            tokio::task::spawn_blocking(move || {
                while let Some(bytes) = shared.behind.next() {
                    shared.store.start_flush(bytes);
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_writes_after_a_flush_are_sent_in_steps_by_one_thread() {
        let behind = Behind::default();
        assert!(!behind.note(0..STEP), "nobody has flushed");
        behind.flushing();
        assert!(
            (0..STEP)
                .step_by(4096)
                .all(|at| !behind.note(at..at + 4096))
        );
        assert!(!behind.note(STEP / 2..STEP));
        assert!(behind.note(0..STEP / 2));
        assert_eq!(behind.next(), Some(0..STEP));
        assert!(!behind.note(STEP..2 * STEP), "the sender is still there");
        assert_eq!(behind.next(), Some(STEP..2 * STEP));
        assert_eq!(behind.next(), None);
        assert!(behind.note(0..STEP));
        behind.flushing();
        assert_eq!(behind.next(), None);
    }
}
