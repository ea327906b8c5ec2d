//! Decides on which thread a request runs, and knows when none is left.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;

type Request = Pin<Box<dyn Future<Output = ()> + Send>>;

/// How often a request that wakes itself goes on where it began. A set of futures does so once, as
/// soon as all of them wait, and a hand-over then would wake a worker for nothing.
const INLINE_POLLS: usize = 3;

/// Runs the requests of one mount.
pub(super) struct Dispatcher {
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

    /// Starts `request` on the calling thread. If it has to wait, it moves to the runtime once it
    /// can go on: waking another thread costs more than a whole cached read.
    ///
    /// A request that is dropped, because it panicked or came too late, is answered with `EIO`.
    pub fn run(&self, request: impl Future<Output = ()> + Send + 'static) {
        let token = self.running.token();
        if self.running.is_closed() {
            return;
        }
        let mut request: Request = Box::pin(async move {
            request.await;
            drop(token);
        });
        let start = AssertUnwindSafe(|| {
            if self.one_at_a_time {
                return self.runtime.block_on(request);
            }
            let _runtime = self.runtime.enter();
            for _ in 0..INLINE_POLLS {
                let parker = Arc::new(SpawnOnWake {
                    runtime: self.runtime.clone(),
                    slot: Mutex::new(Slot::Empty),
                });
                let waker = Waker::from(parker.clone());
                let poll = request.as_mut().poll(&mut Context::from_waker(&waker));
                if poll.is_ready() {
                    return;
                }
                let Some(woken) = parker.park(request) else {
                    return;
                };
                request = woken;
            }
            self.runtime.spawn(request);
        });
        let _ = catch_unwind(start);
    }

    /// Turns further requests away, and waits for those that are running.
    pub async fn drain(&self) {
        self.running.close();
        self.running.wait().await;
    }

    pub fn running(&self) -> usize {
        self.running.len()
    }
}

/// Holds a request from its first wait until it is woken.
struct SpawnOnWake {
    runtime: Handle,
    slot: Mutex<Slot>,
}

enum Slot {
    Empty,
    Parked(Request),
    Notified,
}

impl SpawnOnWake {
    /// Gives the request back if it has been woken already.
    fn park(&self, request: Request) -> Option<Request> {
        let mut slot = self.slot.lock();
        let Slot::Empty = *slot else {
            return Some(request);
        };
        *slot = Slot::Parked(request);
        None
    }
}

impl Wake for SpawnOnWake {
    fn wake(self: Arc<Self>) {
        let slot = std::mem::replace(&mut *self.slot.lock(), Slot::Notified);
        if let Slot::Parked(request) = slot {
            let woken = DeferredDrop(Some(request));
            self.runtime.spawn(woken.run());
        }
    }
}

/// A runtime that has shut down drops a new task at once. That must not happen to a request inside
/// `wake`, whose caller may hold a lock that the request takes as it is dropped.
struct DeferredDrop(Option<Request>);

impl DeferredDrop {
    async fn run(mut self) {
        if let Some(request) = self.0.take() {
            request.await;
        }
    }
}

impl Drop for DeferredDrop {
    fn drop(&mut self) {
        if let Some(request) = self.0.take() {
            let _ = std::thread::Builder::new().spawn(|| drop(request));
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_request_goes_on_whether_it_is_woken_before_or_after_its_thread_lets_go() {
        let dispatcher = Dispatcher::new(false);
        let (go, wait) = oneshot::channel();
        let (done, ended) = std::sync::mpsc::channel();
        let also_done = done.clone();
        dispatcher.run(async move { done.send(wait.await.unwrap()).unwrap() });
        let mut polls = 0;
        dispatcher.run(std::future::poll_fn(move |context| {
            polls += 1;
            if polls > INLINE_POLLS {
                also_done.send("early").unwrap();
                return std::task::Poll::Ready(());
            }
            context.waker().wake_by_ref();
            std::task::Poll::Pending
        }));
        go.send("late").unwrap();
        dispatcher.drain().await;
        assert_eq!(Vec::from_iter(ended.try_iter()), ["early", "late"]);
    }

    #[tokio::test]
    async fn a_request_that_wakes_itself_once_stays_on_its_thread() {
        let (done, ended) = std::sync::mpsc::channel();
        let mut woken = false;
        Dispatcher::new(false).run(std::future::poll_fn(move |context| {
            if std::mem::replace(&mut woken, true) {
                done.send(()).unwrap();
                return std::task::Poll::Ready(());
            }
            context.waker().wake_by_ref();
            std::task::Poll::Pending
        }));
        assert_eq!(ended.try_recv(), Ok(()), "the runtime has had no turn");
    }

    #[test]
    fn waking_a_request_after_the_runtime_has_gone_drops_it_outside_the_wakers_locks() {
        struct LocksWhenDropped(Arc<Mutex<()>>, std::sync::mpsc::Sender<()>);
        impl Drop for LocksWhenDropped {
            fn drop(&mut self) {
                let _held = self.0.lock();
                self.1.send(()).unwrap();
            }
        }
        let runtime = tokio::runtime::Builder::new_multi_thread().build().unwrap();
        let dispatcher = runtime.block_on(async { Dispatcher::new(false) });
        let (lock, (dropping, dropped)) = (Arc::default(), std::sync::mpsc::channel());
        let guard = LocksWhenDropped(Arc::clone(&lock), dropping);
        let (go, wait) = oneshot::channel::<()>();
        dispatcher.run(async move { drop((wait.await, guard)) });
        drop(runtime);
        let held = lock.lock();
        drop(go);
        drop(held);
        dropped.recv().unwrap();
    }
}
