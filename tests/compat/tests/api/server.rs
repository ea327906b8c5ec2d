//! All that `jbod_server` 0.1.0 offers.

use std::fmt::Debug;
use std::time::Duration;

use jbod_server::{Options, run};
use tokio::net::TcpListener;

use crate::{implements, is};

mod options {
    use super::*;

    implements!(Options: Send + Sync + Unpin + Debug + Default);
    fn fields(
        Options {
            max_connections,
            deadline,
            key,
            metrics,
            ..
        }: Options,
    ) {
        is::<usize>(max_connections);
        is::<Duration>(deadline);
        is::<Option<jbod_protocol::tls::Key>>(key);
        is::<Option<TcpListener>>(metrics);
    }
}

async fn call_run(
    listener: TcpListener,
    enclosure: jbod_enclosure::Enclosure,
    options: Options,
    shutdown: impl Future,
) -> () {
    run(listener, enclosure, options, shutdown).await
}
