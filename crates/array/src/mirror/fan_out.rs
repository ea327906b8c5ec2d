//! One call on several members.

use std::sync::Arc;

use futures_util::future::join_all;
use jbod_device::{Error, Result};

use super::state::Connection;

/// Makes a call on every connection at once, and returns what those that succeeded gave, and the rest.
pub(super) async fn on_all<'a, T, F: Future<Output = Result<T>>>(
    connections: &'a [Arc<Connection>],
    call: impl Fn(&'a Connection) -> F,
) -> (Vec<(Arc<Connection>, T)>, Vec<(Arc<Connection>, Error)>) {
    let calls: Vec<F> = connections
        .iter()
        .map(|connection| call(connection))
        .collect();
    let (mut answers, mut failures) = (Vec::new(), Vec::new());
    for (connection, result) in connections.iter().zip(join_all(calls).await) {
        match result {
            Ok(answer) => answers.push((connection.clone(), answer)),
            Err(error) => failures.push((connection.clone(), error)),
        }
    }
    (answers, failures)
}
