//! Answers the requests that the source keeps waiting: when the caller gets a signal, and at the
//! timeout. It has a thread of its own, and learns of a request only once that has to wait.
//!
//! The work of an [abandoned](super::effect) request goes on, unless it had not begun.

use std::any::Any;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use jbod_source::{Errno, NodeId, Source};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::effect::{Action, Effect};
use super::process::{Signal, pending_signal};
use super::replies::Refuse;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Few programs expect `EINTR` from a file, so a source that is merely slow does not cause it.
const CAUGHT_SIGNAL_DELAY: Duration = Duration::from_secs(1);
/// Bytes a second. A call that moves a whole file may take this long, if the source answers others.
const SLOWEST_RATE: u64 = 128 << 10;
/// A question that its thread asks again this soon after it timed out is taken for the kernel's
/// second try in the same call. It gets only this long, or the call would wait for two timeouts.
const SECOND_TRY: Duration = Duration::from_secs(1);
/// A source may serve calls that come this close together in any order.
const SAME_BATCH: Duration = Duration::from_secs(1);
/// Beyond this many, no new work begins. It bounds the memory that a hung source holds.
const MOST_ABANDONED: usize = 256;

/// What a source with timeouts of its own may add to two of them, for a reconnect or a failover.
const BACKSTOP_MARGIN: Duration = Duration::from_secs(30);

/// How long calls wait.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timeout {
    pub duration: Duration,
    /// The source applies it itself, and can tell slow progress from none. The watchdog then fails
    /// the calls that were queued behind one that the source has failed, and those that wait for
    /// something without a timeout, such as a frozen disk cache.
    pub by_source: bool,
    /// The source may take any time to store something, and keep other calls waiting meanwhile.
    pub has_long_changes: bool,
}

pub(super) struct Watchdog {
    timeout: Timeout,
    source: Arc<dyn Source>,
    /// What the log calls the source.
    name: String,
    runtime: Handle,
    thread: Thread,
    state: Mutex<State>,
    /// How many abandoned requests have not ended.
    abandoned: AtomicUsize,
    /// A request was abandoned, or an abandoned one has ended.
    changed: Notify,
}

#[derive(Default)]
struct State {
    requests: FxHashMap<u64, Request>,
    next_id: u64,
    is_parked: bool,
    is_stopping: bool,
    is_probing: bool,
    /// When the source last answered a probe.
    alive_at: Option<Instant>,
    /// The first tries that have just timed out, and when.
    timed_out: Vec<(Question, Instant)>,
    /// When a call that had to wait last succeeded.
    progress_at: Option<Instant>,
    warned_at: Option<Instant>,
}

/// A thread, a node, and what was [asked](Effect::asking) about that.
type Question = (u32, NodeId, u64);

struct Request {
    effect: Effect,
    thread: u32,
    since: Instant,
    has_begun: bool,
    /// How long after `since` a call that was ahead of it last succeeded.
    queued: Duration,
    is_second_try: bool,
    /// After a long wait, the source has failed a call that this one may be queued behind.
    is_stalled: bool,
    /// `None` once it is abandoned.
    reply: Option<Box<dyn Refuse>>,
}

impl Request {
    fn holds_up(&self, later: &Effect) -> bool {
        self.reply.is_none() && self.has_begun && later.waits_for(&self.effect)
    }

    fn question(&self) -> Option<Question> {
        Some((self.thread, self.effect.node?, self.effect.question?))
    }

    /// Its question, if the kernel may ask that again when it fails now.
    fn first_try(&self) -> Option<Question> {
        self.question()
            .filter(|_| self.reply.is_some() && !self.is_second_try)
    }

    fn extra_time(&self) -> Duration {
        let bytes = if self.has_begun { self.effect.bytes } else { 0 };
        Duration::from_secs(bytes / SLOWEST_RATE)
    }
}

impl State {
    fn expect_second_try(&mut self, question: Option<Question>) {
        self.timed_out.retain(|it| it.1.elapsed() < SECOND_TRY);
        self.timed_out
            .extend(question.map(|it| (it, Instant::now())));
    }

    fn take_second_try(&mut self, question: Option<Question>) -> bool {
        let found = self.timed_out.iter().position(|it| Some(it.0) == question);
        found.is_some_and(|at| self.timed_out.swap_remove(at).1.elapsed() < SECOND_TRY)
    }

    /// The source has failed `failed` after a long wait.
    fn stall(&mut self, failed: &Effect, timeout: Timeout) {
        for request in self.requests.values_mut() {
            let Effect { action, node, .. } = request.effect;
            // Its transfer may be going well, and has timeouts of its own.
            let is_apart = timeout.has_long_changes
                && request.has_begun
                && action.stores()
                && (node.is_none() || node != failed.node);
            request.is_stalled |= !is_apart;
        }
    }

    /// A slow call that began at `since` has succeeded, so the queue behind it moves. Calls that
    /// came later than another do not count for it, or a busy source would hide one that hangs.
    fn advance_queue(&mut self, since: Instant) {
        let behind = self.requests.values_mut();
        for request in behind.filter(|it| since < it.since + SAME_BATCH) {
            request.queued = request.since.elapsed();
        }
    }

    fn is_overdue(&self, request: &Request, timeout: Timeout) -> bool {
        if request.is_second_try && request.since.elapsed() > SECOND_TRY {
            return true;
        }
        let after = |at: Option<Instant>| at?.checked_duration_since(request.since);
        let extra = match timeout.by_source {
            true if !request.is_stalled => {
                let silence = request.since.elapsed().saturating_sub(request.extra_time());
                let silence = silence.saturating_sub(after(self.progress_at).unwrap_or_default());
                let is_storing = || self.requests.values().any(|it| it.effect.action.stores());
                return silence.saturating_sub(BACKSTOP_MARGIN) / 2 > timeout.duration
                    && !(timeout.has_long_changes && is_storing());
            }
            true => request.extra_time(),
            false => {
                let alive = after(self.alive_at).unwrap_or_default();
                request.queued + request.extra_time().min(alive)
            }
        };
        request.since.elapsed() > timeout.duration.saturating_add(extra)
    }

    /// The error that a request which has not been answered is to get now, if any.
    fn verdict(
        &self,
        request: &Request,
        signal: Option<Signal>,
        timeout: Timeout,
    ) -> Option<Errno> {
        let mut others = self.requests.values();
        let action = request.effect.action;
        let is_interrupted = match signal {
            Some(Signal::Fatal) => true,
            Some(Signal::Terminate) => {
                matches!(action, Action::Query | Action::Read)
                    && request.since.elapsed() > CAUGHT_SIGNAL_DELAY
            }
            Some(Signal::Interrupt) => {
                (action.is_restartable() || (action.changes() && !request.has_begun))
                    && request.since.elapsed() > CAUGHT_SIGNAL_DELAY
            }
            // A program that has given up on a file closes it next.
            None => {
                action == Action::Close
                    && request.thread != 0
                    && others.clone().any(|it| {
                        it.reply.is_none()
                            && (it.thread, it.effect.node) == (request.thread, request.effect.node)
                    })
            }
        };
        // Otherwise each batch of a file's dirty pages would add a timeout to the stop.
        let is_hopeless = self.is_stopping
            && !request.has_begun
            && others.any(|it| it.holds_up(&request.effect) && self.is_overdue(it, timeout));
        match is_hopeless || self.is_overdue(request, timeout) {
            true => Some(Errno::IO),
            false => is_interrupted.then_some(Errno::INTR),
        }
    }
}

impl Watchdog {
    pub fn start(source: Arc<dyn Source>, name: &str, timeout: Timeout) -> io::Result<Arc<Self>> {
        let (send, receive) = std::sync::mpsc::channel();
        let thread = thread::Builder::new().name("watchdog".into());
        let thread = thread.spawn(move || receive.recv().map(Self::run))?;
        let this = Arc::new(Self {
            timeout,
            source,
            name: name.to_owned(),
            runtime: Handle::current(),
            thread: thread.thread().clone(),
            state: Mutex::default(),
            abandoned: AtomicUsize::new(0),
            changed: Notify::new(),
        });
        let _ = send.send(Arc::downgrade(&this));
        Ok(this)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.duration
    }

    /// Whether a new request has to [wait for its turn](Watched::begin).
    pub fn holds_up(&self, effect: &Effect) -> bool {
        self.abandoned.load(Ordering::SeqCst) > 0 && self.is_held_up(&self.state.lock(), effect)
    }

    fn is_held_up(&self, state: &State, effect: &Effect) -> bool {
        let is_full = self.abandoned.load(Ordering::SeqCst) >= MOST_ABANDONED;
        (is_full && effect.action != Action::Release)
            || state.requests.values().any(|it| it.holds_up(effect))
    }

    /// Takes the reply of a request that `thread` waits for.
    pub fn watch(
        &self,
        effect: Effect,
        thread: u32,
        has_begun: bool,
        reply: impl Refuse,
    ) -> Watched<'_> {
        let mut request = Request {
            effect,
            thread,
            since: Instant::now(),
            has_begun,
            queued: Duration::ZERO,
            is_second_try: false,
            is_stalled: false,
            reply: Some(Box::new(reply)),
        };
        let mut state = self.state.lock();
        request.is_second_try = state.take_second_try(request.question());
        let id = state.next_id;
        state.next_id += 1;
        state.requests.insert(id, request);
        if std::mem::take(&mut state.is_parked) {
            self.thread.unpark();
        }
        Watched { watchdog: self, id }
    }

    /// From now on, nothing waits behind a request that has timed out.
    pub fn stop_soon(&self) {
        self.state.lock().is_stopping = true;
    }

    /// For a mount that ends with `running` requests left. If none of them is worth waiting for, it
    /// answers them all, and tells how many had something to store.
    pub fn give_up(&self, running: usize) -> Option<usize> {
        let mut state = self.state.lock();
        let stores = |it: &&Request| it.effect.action.stores();
        let is_expendable = |it: &Request| {
            state.is_overdue(it, self.timeout) || !(self.timeout.by_source || stores(&it))
        };
        if state.requests.len() < running || !state.requests.values().all(is_expendable) {
            return None;
        }
        for request in state.requests.values_mut() {
            self.abandon(request, Errno::IO);
        }
        let lost = state.requests.values().filter(stores).count();
        drop(state);
        self.changed.notify_waiters();
        Some(lost)
    }

    /// The state is locked, so whatever the caller does next finds the request abandoned.
    fn abandon(&self, request: &mut Request, errno: Errno) {
        if let Some(reply) = request.reply.take() {
            self.abandoned.fetch_add(1, Ordering::SeqCst);
            reply.refuse(errno);
        }
    }

    fn run(this: Weak<Self>) {
        let mut seen = 0;
        while let Some(this) = this.upgrade() {
            this.check();
            let mut state = this.state.lock();
            let is_idle = std::mem::replace(&mut seen, state.next_id) == state.next_id
                && state.requests.is_empty();
            state.is_parked = is_idle;
            drop(state);
            drop(this);
            match is_idle {
                true => thread::park(),
                false => thread::sleep(POLL_INTERVAL),
            }
        }
    }

    fn check(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let is_slow = |it: &Request| it.since.elapsed() >= POLL_INTERVAL;
        let slow = state.requests.iter();
        let slow = slow.filter(|(_, it)| it.reply.is_some() && is_slow(it));
        let slow = Vec::from_iter(slow.map(|(&id, it)| (id, it.thread)));
        let is_long = |it: &Request| is_slow(it) && !it.extra_time().is_zero();
        let needs_probe =
            !self.timeout.by_source && !state.is_probing && state.requests.values().any(is_long);
        state.is_probing |= needs_probe;
        drop(state);
        if needs_probe {
            self.runtime.spawn(self.clone().probe());
        }
        for (id, thread) in slow {
            self.check_request(id, pending_signal(thread));
        }
    }

    fn check_request(&self, id: u64, signal: Option<Signal>) {
        let mut state = self.state.lock();
        let request = state.requests.get(&id);
        let verdict = request.and_then(|it| state.verdict(it, signal, self.timeout));
        let Some((errno, request)) = verdict.zip(state.requests.get_mut(&id)) else {
            return;
        };
        let question = request.first_try().filter(|_| errno == Errno::IO);
        self.abandon(request, errno);
        state.expect_second_try(question);
        let is_news = errno == Errno::IO
            && state
                .warned_at
                .is_none_or(|at| at.elapsed() > self.timeout());
        if is_news {
            state.warned_at = Some(Instant::now());
        }
        drop(state);
        self.changed.notify_waiters();
        if is_news {
            tracing::warn!(
                "{} has not answered a call for {}, so the call fails; if it is only slow, raise --timeout",
                self.name,
                humantime::format_duration(self.timeout())
            );
        }
    }

    async fn probe(self: Arc<Self>) {
        let _ = self.source.space().await;
        self.state.lock().alive_at = Some(Instant::now());
        tokio::time::sleep(self.timeout() / 4).await;
        self.state.lock().is_probing = false;
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.thread.unpark();
    }
}

/// A request under watch. Dropping it unanswered, as a panic does, answers it with `EIO`.
pub(super) struct Watched<'a> {
    watchdog: &'a Watchdog,
    id: u64,
}

impl Watched<'_> {
    /// Waits until no abandoned request is in its way. `false` if it was abandoned itself meanwhile.
    pub async fn begin(&self) -> bool {
        loop {
            let changed = self.watchdog.changed.notified();
            if let Some(has_begun) = self.try_begin() {
                return has_begun;
            }
            changed.await;
        }
    }

    fn try_begin(&self) -> Option<bool> {
        let mut state = self.watchdog.state.lock();
        let request = state.requests.get(&self.id)?;
        if request.reply.is_none() {
            return Some(false);
        }
        if self.watchdog.is_held_up(&state, &request.effect) {
            return None;
        }
        state.requests.get_mut(&self.id)?.has_begun = true;
        Some(true)
    }

    /// Gives the reply back, unless the request was abandoned. `failure` is the source's.
    pub fn finish<R: Refuse>(self, failure: Option<Errno>) -> Option<R> {
        let reply: Box<dyn Any> = self.remove(failure)?;
        std::mem::forget(self);
        reply.downcast().ok().map(|reply| *reply)
    }

    fn remove(&self, failure: Option<Errno>) -> Option<Box<dyn Refuse>> {
        let watchdog = self.watchdog;
        let mut state = watchdog.state.lock();
        let request = state.requests.remove(&self.id)?;
        if failure == Some(Errno::IO) && request.since.elapsed() > watchdog.timeout() / 2 {
            state.stall(&request.effect, watchdog.timeout);
            state.expect_second_try(request.first_try());
        }
        if failure.is_none() {
            state.progress_at = Some(Instant::now());
            if request.since.elapsed() >= POLL_INTERVAL {
                state.advance_queue(request.since);
            }
        }
        if request.reply.is_none() {
            let Effect { action, node, .. } = request.effect;
            if let Some(node) = node.filter(|_| request.has_begun && action.changes()) {
                watchdog.source.unacknowledged(node);
            }
            watchdog.abandoned.fetch_sub(1, Ordering::SeqCst);
            drop(state);
            watchdog.changed.notify_waiters();
        }
        request.reply
    }
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        if let Some(reply) = self.remove(Some(Errno::CANCELED)) {
            reply.refuse(Errno::IO);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_with_its_own_timeout_is_overruled_only_after_a_long_silence() {
        let ago = |seconds| Instant::now().checked_sub(Duration::from_secs(seconds));
        for (action, waited, progress, has_long_changes, expected) in [
            (Action::Read, 5, None, false, false),
            (Action::Read, 40, None, true, true),
            (Action::Read, 40, ago(5), false, false),
            (Action::Remove, 40, None, false, true),
            (Action::Remove, 40, None, true, false),
        ] {
            let request = Request {
                effect: action.on(NodeId::ROOT),
                thread: 0,
                since: ago(waited).unwrap(),
                has_begun: true,
                queued: Duration::ZERO,
                is_second_try: false,
                is_stalled: false,
                reply: None,
            };
            let state = State {
                requests: FxHashMap::from_iter([(0, request)]),
                progress_at: progress,
                ..State::default()
            };
            let timeout = Timeout {
                duration: Duration::from_secs(1),
                by_source: true,
                has_long_changes,
            };
            assert_eq!(state.is_overdue(&state.requests[&0], timeout), expected);
        }
    }
}
