//! Decides whether the source is away. Only a probe can; a call that fails or is slow asks for one.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use jbod_source::{Errno, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::Remote;

/// How long a call takes before it is suspect, and the pause between probes while away.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A long upload should not cost many probes.
const LONGEST_PROBE_INTERVAL: Duration = Duration::from_secs(16);

/// Whether a call may be given up while the source could still carry it out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Question,
    /// It is waited for through an outage, or it might be made after changes that follow it.
    Change,
}

pub struct Monitor {
    name: String,
    pub(crate) remote: Box<dyn Remote>,
    timeout: Duration,
    away: watch::Sender<bool>,
    /// Why it is away.
    cause: Mutex<Option<String>>,
    /// When the last probe that has ended began. Held through a probe.
    probed_at: tokio::sync::Mutex<Option<Instant>>,
    /// When a call that moves content last succeeded.
    progress_at: Mutex<Option<Instant>>,
}

impl Monitor {
    /// The source is away until a probe has succeeded.
    pub(crate) fn new(name: &str, remote: Box<dyn Remote>, timeout: Duration) -> Self {
        Self {
            name: name.to_owned(),
            remote,
            timeout,
            away: watch::Sender::new(true),
            cause: Mutex::default(),
            probed_at: Default::default(),
            progress_at: Mutex::default(),
        }
    }

    /// True while the source is away.
    pub fn away(&self) -> watch::Receiver<bool> {
        self.away.subscribe()
    }

    /// Why the source is away, if it is.
    pub fn cause(&self) -> Option<String> {
        let cause = self.cause.lock();
        let silent = || "it has not answered yet".to_owned();
        (*self.away.borrow()).then(|| cause.clone().unwrap_or_else(silent))
    }

    /// Finds out whether the source can be reached now, and if not, why.
    pub async fn check(&self) -> std::result::Result<(), String> {
        let (now, mut away) = (Instant::now(), self.away());
        let was_away = *away.borrow();
        tokio::select! {
            () = self.probe_unless_since(now) => {}
            _ = away.wait_for(|&away| away != was_away) => {}
        }
        self.cause().map_or(Ok(()), Err)
    }

    /// Probes whenever the source is away. It never ends.
    pub(crate) async fn watch_for_return(self: Arc<Self>) {
        loop {
            self.until_away(true).await;
            sleep(PROBE_INTERVAL).await;
            if *self.away.borrow() {
                self.probe_unless_since(Instant::now()).await;
            }
        }
    }

    async fn until_away(&self, wanted: bool) {
        let _ = self.away().wait_for(|&away| away == wanted).await;
    }

    /// Returns once a probe that began after `since` has ended.
    async fn probe_unless_since(&self, since: Instant) {
        let mut probed_at = self.probed_at.lock().await;
        if probed_at.is_some_and(|at| at > since) {
            return;
        }
        let start = Instant::now();
        let outcome = timeout(self.timeout, self.remote.probe()).await;
        *probed_at = Some(start);
        let outcome = match outcome {
            Ok(outcome) => outcome,
            // The link is full, not down.
            Err(_) if self.progress_at.lock().is_some_and(|at| at > start) => return,
            Err(_) => Err(format!(
                "no answer for {}; check the network, or raise --timeout",
                humantime::format_duration(self.timeout)
            )),
        };
        let (name, mut cause) = (&self.name, self.cause.lock());
        match (&outcome, &*cause) {
            (Err(why), None) => tracing::warn!("{name} is away, so the cache stands in: {why}"),
            (Ok(()), Some(_)) => tracing::warn!("{name} is back"),
            _ => {}
        }
        *cause = outcome.err();
        let is_away = cause.is_some();
        (self.away).send_if_modified(|away| std::mem::replace(away, is_away) != is_away);
    }

    pub(crate) fn note_progress(&self) {
        *self.progress_at.lock() = Some(Instant::now());
    }

    /// Runs a call on the source, and tells its being away from its other failures.
    pub(crate) async fn run<T>(
        &self,
        kind: Call,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if *self.away.borrow() {
            return Err(Errno::NETDOWN);
        }
        let outcome = tokio::select! {
            biased;
            outcome = call => outcome,
            () = self.until_given_up(kind) => return Err(Errno::NETDOWN),
            () = self.probe_while_slow() => return Err(Errno::NETDOWN),
        };
        match outcome {
            // The top may be there all the same, if this was in a mount below it.
            Err(errno) if is_of_connection(errno) => {
                let _ = self.check_unless_away().await;
                Err(Errno::NETDOWN)
            }
            Err(errno) if self.may_be_of_connection(errno) => {
                let is_there = self.check_unless_away().await;
                Err(if is_there { errno } else { Errno::NETDOWN })
            }
            outcome => outcome,
        }
    }

    /// sshfs and a bucket have nothing more to say of a lost connection.
    fn may_be_of_connection(&self, errno: Errno) -> bool {
        matches!(errno, Errno::IO | Errno::STALE | Errno::NODEV)
            || (errno == Errno::ACCESS && self.remote.traits().has_intermediaries)
    }

    async fn check_unless_away(&self) -> bool {
        let is_away = *self.away.borrow();
        !is_away && self.check().await.is_ok()
    }

    async fn until_given_up(&self, kind: Call) {
        match kind {
            Call::Question if self.remote.traits().has_timeouts => self.until_away(true).await,
            // One that was made of a mount below the top may hang while probes succeed.
            Call::Question => _ = timeout(self.question_timeout(), self.until_away(true)).await,
            Call::Change if self.remote.traits().has_timeouts => pending().await,
            // If the source is back and has not ended it, it hangs in a mount that was replaced.
            Call::Change => {
                self.until_away(true).await;
                loop {
                    self.until_away(false).await;
                    if timeout(self.timeout, self.until_away(true)).await.is_err() {
                        return;
                    }
                }
            }
        }
    }

    /// Long enough for the probe that a question causes to have its say.
    fn question_timeout(&self) -> Duration {
        self.timeout.saturating_add(2 * self.first_pause())
    }

    fn first_pause(&self) -> Duration {
        PROBE_INTERVAL.min(self.timeout / 4)
    }

    async fn probe_while_slow(&self) {
        let mut pause = self.first_pause();
        loop {
            let since = Instant::now();
            sleep(pause).await;
            self.until_away(false).await;
            self.probe_unless_since(since).await;
            pause = LONGEST_PROBE_INTERVAL.min(pause * 2);
        }
    }
}

fn is_of_connection(errno: Errno) -> bool {
    [
        Errno::COMM,
        Errno::CONNABORTED,
        Errno::CONNREFUSED,
        Errno::CONNRESET,
        Errno::HOSTDOWN,
        Errno::HOSTUNREACH,
        Errno::NETDOWN,
        Errno::NETRESET,
        Errno::NETUNREACH,
        Errno::NOLINK,
        Errno::NOTCONN,
        Errno::SHUTDOWN,
        Errno::TIMEDOUT,
    ]
    .contains(&errno)
}

#[cfg(test)]
mod tests;
