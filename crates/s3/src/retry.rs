//! The retry loop that every request goes through.
//!
//! A request is repeated after each failure that may pass, until it has got no further for the
//! timeout. An attempt that is silent for a quarter of that gets another beside it, and is not
//! dropped: a lost connection is replaced early, and a slow server still has the whole timeout.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::ObjectError;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Keeps deadlines within what a clock can count.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
/// Attempts that each get a little further and then stall would otherwise pile up.
const MOST_RUNNING: usize = 8;

/// Why an attempt failed.
#[derive(Debug)]
pub(super) struct Failure {
    pub error: ObjectError,
    /// The HTTP status, if the server refused.
    pub status: Option<u16>,
    /// Whether that refusal came without an S3 error to explain it.
    pub is_bare: bool,
    /// Whether the same request may succeed later.
    pub is_transient: bool,
}

impl Failure {
    pub fn transient(error: ObjectError) -> Self {
        Self {
            is_transient: true,
            ..error.into()
        }
    }
}

impl From<ObjectError> for Failure {
    fn from(error: ObjectError) -> Self {
        Self {
            error,
            status: None,
            is_bare: false,
            is_transient: false,
        }
    }
}

impl From<Failure> for ObjectError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

/// Pauses that double, with jitter, so that clients which failed together return apart.
pub(super) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(timeout: Duration) -> Self {
        let longest = LONGEST_PAUSE.min(timeout / 8);
        let next = FIRST_PAUSE.min(longest);
        Self { next, longest }
    }

    pub fn pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = self.longest.min(self.next * 2);
        pause
    }
}

/// How far the attempts of one request have got.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Marks>>);

#[derive(Clone, Copy)]
struct Marks {
    furthest: u64,
    /// When `furthest` last grew. Sending the same bytes again does not put the deadline off.
    advanced: Instant,
    /// When an attempt last began, or moved any bytes.
    active: Instant,
}

impl Progress {
    /// Takes note that an attempt has moved all bytes up to `position`.
    pub fn reach(&self, position: u64) {
        let mut marks = self.0.lock();
        marks.active = Instant::now();
        if position > marks.furthest {
            (marks.furthest, marks.advanced) = (position, marks.active);
        }
    }
}

/// Makes attempts until one succeeds or fails for good, or time is up. The server may also be silent
/// for as long as its `work` takes. The error is `None` if no attempt has ended at all.
pub(super) async fn retry<T, F: Future<Output = Result<T, Failure>>>(
    timeout: Duration,
    work: Duration,
    attempt: impl Fn(Progress) -> F,
) -> Result<T, Option<Failure>> {
    let (timeout, start) = (timeout.min(LONGEST_TIMEOUT), Instant::now());
    let progress = Progress(Arc::new(Mutex::new(Marks {
        furthest: 0,
        advanced: start,
        active: start,
    })));
    let mut running = FuturesUnordered::from_iter([attempt(progress.clone())]);
    let (mut backoff, mut pause_ends, mut last) = (Backoff::new(timeout), None, None);
    loop {
        let (marks, now) = (*progress.0.lock(), Instant::now());
        let (deadline, stalls) = (marks.advanced + timeout, marks.active + timeout / 4 + work);
        let due = pause_ends.unwrap_or(stalls);
        if due < deadline && due <= now {
            if running.len() == MOST_RUNNING {
                running.clear();
            }
            running.push(attempt(progress.clone()));
            progress.reach(0);
            pause_ends = None;
            continue;
        }
        let gives_up = stalls.max(deadline + work);
        if due >= deadline && (running.is_empty() || gives_up <= now) {
            return Err(last);
        }
        tokio::select! {
            biased;
            Some(outcome) = running.next() => match outcome {
                Err(failure) if failure.is_transient => {
                    tracing::debug!("an attempt failed: {}", failure.error);
                    (pause_ends, last) = (Some(Instant::now() + backoff.pause()), Some(failure));
                }
                outcome => return outcome.map_err(Some),
            },
            () = sleep_until(if due < deadline { due } else { gives_up }) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::pending;

    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn busy() -> Result<(), Failure> {
        Err(Failure::transient(ObjectError::request("key", "busy")))
    }

    /// Whether it succeeded with a timeout of 40 seconds, and after how many.
    async fn run<F: Future<Output = Result<(), Failure>>>(
        attempt: impl Fn(u64, Progress) -> F,
    ) -> (bool, u64) {
        let (start, count) = (Instant::now(), Cell::new(0));
        let numbered = |progress| attempt(count.replace(count.get() + 1), progress);
        let outcome = retry(40 * SECOND, Duration::ZERO, numbered).await;
        (outcome.is_ok(), start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn failures_and_silence_both_end_at_the_timeout() {
        let (succeeded, seconds) = run(|_, progress| async move {
            progress.reach(1000);
            busy()
        })
        .await;
        assert!(!succeeded && (38..40).contains(&seconds), "{seconds}");
        assert_eq!(run(|_, _| pending()).await, (false, 40));
    }

    #[tokio::test(start_paused = true)]
    async fn a_hung_attempt_is_replaced_and_a_slow_one_is_heard_out() {
        let answer_after = async |seconds| {
            sleep(seconds * SECOND).await;
            Ok(())
        };
        let hangs_thrice = |number, _| answer_after(if number < 3 { 9999 } else { 0 });
        assert_eq!(run(hangs_thrice).await, (true, 30));
        assert_eq!(run(|_, _| answer_after(39)).await, (true, 39));
    }

    #[tokio::test(start_paused = true)]
    async fn an_attempt_that_moves_bytes_is_never_cut_off() {
        let outcome = run(|number, progress| async move {
            for position in 1..=100 {
                sleep(SECOND).await;
                progress.reach(position);
            }
            if number == 0 { busy() } else { Ok(()) }
        });
        assert_eq!(outcome.await, (true, 200));
    }
}
