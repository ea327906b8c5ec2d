//! A script that starts a server and then its client must not depend on which of them is faster.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::array::ArrayError;
use crate::{Error, Result};

/// How long a port may refuse connections while its server starts.
const START_UP: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);

/// Makes a first attempt again for a moment, for as long as it fails because nothing listens.
pub(crate) async fn patiently<T, F: Future<Output = Result<T>>>(
    attempt: impl Fn() -> F,
) -> Result<T> {
    let start = Instant::now();
    loop {
        let is_last = start.elapsed() >= START_UP;
        match attempt().await {
            Err(error) if !is_last && nothing_listens(&error) => {}
            outcome => return outcome,
        }
        sleep(PAUSE).await;
    }
}

fn nothing_listens(error: &Error) -> bool {
    match error {
        Error::Unreachable { cause, .. } => cause.kind() == ErrorKind::ConnectionRefused,
        Error::Array(ArrayError::Missing { cause, .. }) => {
            cause.as_deref().is_some_and(nothing_listens)
        }
        _ => false,
    }
}
