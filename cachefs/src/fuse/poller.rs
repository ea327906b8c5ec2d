//! Keeps one thread awake for a program that makes one small call after another. Such a program
//! waits mostly for processors to wake: for its request, for the source's answer and for the reply.
//!
//! The thread gives way to any other that can run, holds no request, and polls for [`LONGEST`] at
//! most. Each time that was in vain, twice as many requests pass before it tries again.

use std::os::fd::RawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long the program may take over its next request, once it has its reply.
const PAUSE: Duration = Duration::from_micros(100);
/// With a source that takes longer, waking is a small part of the wait.
const LONGEST: Duration = Duration::from_micros(500);
const MOST_SKIPPED: u32 = 255;

#[derive(Default)]
pub(super) struct Poller {
    /// It is never set on one core, which has nothing to stay awake for.
    connection: OnceLock<RawFd>,
    /// Counts requests, since another thread may take the one that is polled for.
    requests: AtomicU64,
    /// Held by the thread that polls.
    backoff: Mutex<Backoff>,
}

#[derive(Default)]
struct Backoff {
    skipped: u32,
    to_skip: u32,
}

impl Backoff {
    /// Runs `poll`, unless this is a turn to skip. That tells whether it was worth it.
    fn run(&mut self, poll: impl FnOnce() -> bool) {
        if self.skipped < self.to_skip {
            self.skipped += 1;
            return;
        }
        self.skipped = 0;
        self.to_skip = match poll() {
            true => 0,
            false => (2 * self.to_skip + 1).min(MOST_SKIPPED),
        };
    }
}

impl Poller {
    /// `connection` must stay open for as long as requests come.
    pub fn poll_on(&self, connection: RawFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.connection.set(connection);
        }
    }

    pub fn request_came(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    /// Call it before going back to wait for the kernel. `running` counts the unanswered requests.
    pub fn poll(&self, running: impl Fn() -> usize) {
        let Some((&connection, mut backoff)) = self.connection.get().zip(self.backoff.try_lock())
        else {
            return;
        };
        let requests = self.requests.load(Ordering::Relaxed);
        let has_come =
            || is_readable(connection) || self.requests.load(Ordering::Relaxed) != requests;
        backoff.run(|| spin(has_come, running, Instant::now));
    }
}

/// Whether the next request came in time, with no other beside it.
fn spin(
    has_come: impl Fn() -> bool,
    running: impl Fn() -> usize,
    now: impl Fn() -> Instant,
) -> bool {
    let start = now();
    let mut last_running = start;
    loop {
        let time = now();
        // On a busy machine, a request has come by the time that this thread has its turn again.
        if time - start >= LONGEST {
            return false;
        }
        if has_come() {
            return true;
        }
        match running() {
            0 if time - last_running < PAUSE => {}
            1 => last_running = time,
            _ => return false,
        }
        thread::yield_now();
    }
}

fn is_readable(connection: RawFd) -> bool {
    let mut wanted = libc::pollfd {
        fd: connection,
        events: libc::POLLIN,
        revents: 0,
    };
    // SAFETY: `wanted` is the one `pollfd` that the call is told of.
    unsafe { libc::poll(&mut wanted, 1, 0) != 0 }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_poll_ends_with_the_next_request_a_pause_a_slow_source_or_a_second_caller() {
        const NEVER: u64 = u64::MAX;
        for (running, answered_at, next_at, expected) in [
            (0, 0, 50, (true, 50)),
            (0, 0, NEVER, (false, 100)),
            (1, 300, 350, (true, 350)),
            (1, 300, NEVER, (false, 390)),
            (1, NEVER, NEVER, (false, 500)),
            (2, NEVER, NEVER, (false, 10)),
        ] {
            let (start, calls) = (Instant::now(), Cell::new(0));
            let micros = || 10 * (calls.get() - 1);
            let now = || start + Duration::from_micros(10 * calls.replace(calls.get() + 1));
            let running = || if micros() < answered_at { running } else { 0 };
            assert_eq!(
                (spin(|| micros() >= next_at, running, now), micros()),
                expected
            );
        }
    }

    #[test]
    fn polls_in_vain_become_rare_and_one_that_pays_makes_them_usual_again() {
        let mut backoff = Backoff::default();
        let mut count = |requests, pays| {
            let mut polls = 0;
            for _ in 0..requests {
                backoff.run(|| {
                    polls += 1;
                    pays
                });
            }
            polls
        };
        assert_eq!(count(255, false), 8);
        assert_eq!(count(2560, false), 10);
        assert_eq!(count(255 + 100, true), 100);
    }
}
