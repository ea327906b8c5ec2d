//! Decides on which thread a request runs, and knows when none is left.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Waker};

use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;

/// Runs the requests of one mount.
#[derive(Clone)]
pub(crate) struct Dispatcher {
    runtime: Handle,
    running: TaskTracker,
    one_at_a_time: bool,
}

impl Dispatcher {
    pub fn new(one_at_a_time: bool) -> Self {
        Self {
            runtime: Handle::current(),
            running: TaskTracker::new(),
            one_at_a_time,
        }
    }

    /// Starts `request` on the calling thread, and moves it to the runtime only if it has to wait:
    /// waking another thread costs more than a whole cached read.
    ///
    /// A request that is dropped, because it panicked or came too late, is answered with `EIO`.
    pub fn run(&self, request: impl Future<Output = ()> + Send + 'static) {
        let token = self.running.token();
        if self.running.is_closed() {
            return;
        }
        let mut request = Box::pin(async move {
            request.await;
            drop(token);
        });
        let _ = catch_unwind(AssertUnwindSafe(|| {
            if self.one_at_a_time {
                return self.runtime.block_on(request);
            }
            let _runtime = self.runtime.enter();
            if request
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
            {
                self.runtime.spawn(request);
            }
        }));
    }

    /// Turns further requests away, and waits for those that are running.
    pub async fn drain(&self) {
        self.running.close();
        self.running.wait().await;
    }
}
