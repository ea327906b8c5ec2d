//! One connection's work behind the calls: uploading, committing, renewing the lease, deleting.
//!
//! A head is written only when all objects that it covers are stored. An object is deleted only
//! when a stored head has no use for it, and so no later writer has: a late request does no harm.

use std::pin::pin;
use std::sync::Arc;

use jbod_device::{Error, Result};
use jbod_s3::plain::BATCH;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::error::disconnected;
use crate::head::RENEW_EVERY;
use crate::place::{Current, Place};
use crate::reader::Reader;
use crate::state::{State, Upload};

const UPLOADS_AT_ONCE: usize = 16;

pub struct Session {
    pub place: Arc<Place>,
    pub state: Mutex<State>,
    pub reader: Reader,
    /// Ends all its tasks.
    pub ended: CancellationToken,
    changed: Notify,
    uploads: Semaphore,
    deleting: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn new(place: Arc<Place>, state: State) -> Arc<Self> {
        Arc::new(Self {
            reader: Reader::new(place.store.clone()),
            place,
            state: Mutex::new(state),
            ended: CancellationToken::new(),
            changed: Notify::new(),
            uploads: Semaphore::new(UPLOADS_AT_ONCE),
            deleting: tokio::sync::Mutex::new(()),
        })
    }

    /// Starts the tasks of a writer that has stored `head`.
    pub fn hold(self: &Arc<Self>, head: Current) {
        let this = self.clone();
        self.spawn(async move {
            let closed = || Error::Closed {
                device: this.place.name.clone(),
            };
            this.end(this.keep_head(head).await.err().unwrap_or_else(closed));
        });
        let this = self.clone();
        self.spawn(async move {
            let mut has_warned = false;
            loop {
                sleep(RENEW_EVERY).await;
                // A pool does not flush for the sake of discards, and their objects cost money.
                let has_discards = {
                    let state = this.state.lock();
                    state.index.last_death() > state.committed.serial
                };
                if has_discards && this.commit().await.is_err() {
                    return;
                }
                let outcome = this.delete_dead().await;
                if let (Err(error), false) = (&outcome, has_warned) {
                    tracing::warn!(
                        "{}: cannot delete dead objects yet: {error}",
                        this.place.name
                    );
                }
                has_warned = outcome.is_err();
            }
        });
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }

    /// Fails every call from now on, and returns the first cause.
    pub fn end(&self, cause: Error) -> Error {
        let cause = self.state.lock().failure.get_or_insert(cause).clone();
        self.ended.cancel();
        self.wake();
        cause
    }

    pub fn wake(&self) {
        self.changed.notify_waiters();
    }

    /// Waits until `step` gives something, or the session has ended.
    pub async fn until<T>(&self, mut step: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        loop {
            let changed = pin!(self.changed.notified());
            {
                let mut state = self.state.lock();
                if let Some(failure) = &state.failure {
                    return Err(failure.clone());
                }
                if let Some(value) = step(&mut state) {
                    return Ok(value);
                }
            }
            changed.await;
        }
    }

    pub fn upload(self: &Arc<Self>, uploads: Vec<Upload>) {
        for Upload { name, data } in uploads {
            let this = self.clone();
            self.spawn(async move {
                let _turn = this.uploads.acquire().await;
                match this.place.store.put_plain(&name.to_string(), data).await {
                    Ok(etag) => this.state.lock().mark_stored(name, &etag),
                    Err(error) => drop(this.end(disconnected(&this.place.name, error))),
                }
                this.wake();
            });
        }
    }

    /// Makes durable all that has been written or discarded.
    pub async fn commit(self: &Arc<Self>) -> Result<()> {
        let (uploads, wanted) = self
            .until(|state| Some((state.flush(), state.wanted)))
            .await?;
        self.upload(uploads);
        self.wake();
        self.until(|state| (state.committed.serial >= wanted.serial).then_some(()))
            .await
    }

    /// Writes the head whenever a flush is ready or the lease is due, and last without a holder.
    async fn keep_head(&self, mut current: Current) -> Result<()> {
        // Kept until it is committed, so that newer flushes cannot put it off.
        let mut target = None;
        loop {
            let ready = self.until(|state| {
                target = target.or(Some(state.wanted).filter(|&it| it != state.committed));
                match target {
                    Some(commit) => state.is_stored(commit.serial).then_some((commit, false)),
                    None => state.is_leaving.then_some((state.committed, true)),
                }
            });
            let (commit, is_last) = match timeout_at(Instant::now() + RENEW_EVERY, ready).await {
                Ok(ready) => ready?,
                Err(_) => (self.state.lock().committed, false),
            };
            let mut head = current.head.clone();
            (head.committed, head.objects) = (commit.serial, commit.objects);
            head.discards = self.state.lock().index.discards_until(commit.serial);
            head.holder = head.holder.filter(|_| !is_last);
            let device = &self.place.name;
            let stored = self.place.replace_head(Some(&current), head).await;
            let stored = stored.map_err(|error| disconnected(device, error))?;
            current = stored.ok_or_else(|| Error::Fenced {
                device: device.clone(),
            })?;
            if is_last {
                return Ok(());
            }
            target = target.filter(|&it| it != commit);
            self.state.lock().committed = commit;
            self.wake();
        }
    }

    pub async fn delete_dead(&self) -> jbod_s3::Result<()> {
        let _alone = self.deleting.lock().await;
        loop {
            let dead = {
                let state = self.state.lock();
                state.index.dead_at(state.committed.serial, BATCH)
            };
            if dead.is_empty() {
                return Ok(());
            }
            let keys: Vec<_> = dead.iter().map(ToString::to_string).collect();
            self.place.store.delete_many(&keys).await?;
            self.state.lock().index.forget_dead(dead.len());
        }
    }
}
