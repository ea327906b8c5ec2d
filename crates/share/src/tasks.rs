//! The background work of an owner or a client, which all ends at once.

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub struct Tasks {
    runtime: Handle,
    tracker: TaskTracker,
    stop: CancellationToken,
    #[cfg(test)]
    pub freezer: crate::tests::Freezer,
}

impl Tasks {
    /// They run on the current runtime, whichever thread starts them.
    pub fn new() -> Self {
        Self {
            runtime: Handle::current(),
            tracker: TaskTracker::new(),
            stop: CancellationToken::new(),
            #[cfg(test)]
            freezer: Default::default(),
        }
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        #[cfg(test)]
        let work = self.freezer.clone().govern(work);
        let stop = self.stop.clone();
        let until_stopped = async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = work => {}
            }
        };
        self.tracker.spawn_on(until_stopped, &self.runtime);
    }

    /// No task takes another step.
    pub fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
    }

    /// Also waits until the tasks have let go of what they held.
    pub async fn join(&self) {
        self.stop();
        self.tracker.wait().await;
    }
}
