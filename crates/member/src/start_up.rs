//! Waits for a server that is still starting, so that neither a script nor a boot depends on
//! whether the server or its client is faster.

use std::io::ErrorKind;
use std::time::Duration;

use jbod_device::{Error, Result};
use jbod_net::Backoff;
use tokio::time::{Instant, sleep};

use super::endpoint::is_unknown_host;

/// How long a port may refuse connections if no timeout is given.
const DEFAULT_START_TIMEOUT: Duration = Duration::from_secs(1);

/// The time that is left for servers to start.
pub struct StartUp {
    began: Instant,
    timeout: Option<Duration>,
    backoff: Backoff,
}

impl StartUp {
    /// With a `timeout`, the server's machine and the network may be starting too. Without, only
    /// a refused connection is waited out, for a second, so that a wrong address fails quickly.
    pub fn new(timeout: Option<Duration>) -> Self {
        Self {
            began: Instant::now(),
            timeout,
            backoff: Backoff::default(),
        }
    }

    /// Whether a server that gives this error may yet start.
    pub fn may_pass(&self, error: &Error) -> bool {
        use ErrorKind::*;
        match error {
            Error::Unreachable { cause, .. } => match cause.kind() {
                ConnectionRefused => true,
                _ if self.timeout.is_none() => false,
                HostUnreachable | NetworkUnreachable | NetworkDown | AddrNotAvailable => true,
                // A forwarder accepts for its server, and then hangs up.
                TimedOut | UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe => true,
                _ => is_unknown_host(cause),
            },
            Error::Disconnected { .. } => self.timeout.is_some(),
            _ => false,
        }
    }

    /// Waits until the next attempt is due, or returns `false` if the time is up.
    pub async fn pause(&mut self) -> bool {
        let timeout = self.timeout.unwrap_or(DEFAULT_START_TIMEOUT);
        let Some(left) = timeout.checked_sub(self.began.elapsed()) else {
            return false;
        };
        sleep(self.backoff.pause().min(left)).await;
        !left.is_zero()
    }
}

/// Makes a first attempt again, for as long as its server may be starting.
pub async fn await_server<T, F: Future<Output = Result<T>>>(
    timeout: Option<Duration>,
    attempt: impl Fn() -> F,
) -> Result<T> {
    let mut start_up = StartUp::new(timeout);
    loop {
        match attempt().await {
            Err(error) if start_up.may_pass(&error) && start_up.pause().await => {}
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;
    use crate::endpoint::unknown_host;

    #[tokio::test(start_paused = true)]
    async fn only_what_a_boot_can_cause_is_waited_for_and_only_as_long_as_asked() {
        for (cause, seconds) in [
            (ErrorKind::ConnectionRefused.into(), [1, 90]),
            (ErrorKind::HostUnreachable.into(), [0, 90]),
            (ErrorKind::NetworkUnreachable.into(), [0, 90]),
            (ErrorKind::TimedOut.into(), [0, 90]),
            (unknown_host(), [0, 90]),
            (io::Error::new(ErrorKind::NotFound, "no disks"), [0, 0]),
            (io::Error::other("it has no such export"), [0, 0]),
        ] {
            let error = Error::Unreachable {
                device: "server".into(),
                cause: cause.into(),
                advice: String::new(),
            };
            for (timeout, seconds) in [None, Some(90)].into_iter().zip(seconds) {
                let (began, fail) = (Instant::now(), || async { Err::<(), _>(error.clone()) });
                let outcome = await_server(timeout.map(Duration::from_secs), fail).await;
                assert!(outcome.is_err());
                assert_eq!(began.elapsed().as_secs(), seconds, "{error}");
            }
        }
    }
}
