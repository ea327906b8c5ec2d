//! The block device. A write returns once it is in memory, and a flush is all or nothing.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, BlockDevice, Error, Extent, Result};
use jbod_s3::ObjectError;

use crate::error::disconnected;
use crate::holder::Token;
use crate::index::Content;
use crate::name::{DEVICE_SIZE, Name, cell_end};
use crate::session::Session;
use crate::state::State;

pub struct BucketDevice {
    pub session: Arc<Session>,
    /// An observer has none.
    pub token: Option<Arc<Token>>,
}

fn range_of(extent: Extent) -> Result<Range<u64>> {
    extent.check_within(DEVICE_SIZE)?;
    Ok(extent.start.0..extent.end().0)
}

impl BucketDevice {
    /// As [`Session::until`], for a call that comes too late once the device is being closed.
    async fn when<T>(&self, mut step: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        let step = |state: &mut State| match state.is_closing {
            true => Some(Err(Error::Closed {
                device: self.to_string(),
            })),
            false => step(state).map(Ok),
        };
        self.session.until(step).await?
    }

    fn check_writable(&self) -> Result<()> {
        match self.token {
            Some(_) => Ok(()),
            None => Err(Error::ReadOnly {
                device: self.to_string(),
            }),
        }
    }

    async fn fetch(
        &self,
        part: Range<u64>,
        name: Name,
        content: Content,
    ) -> Result<Vec<(u64, Bytes)>> {
        let etag = match content {
            Content::Stored { etag } => etag,
            Content::Uploading(data) => {
                let inside = (part.start - name.start) as usize..(part.end - name.start) as usize;
                return Ok(vec![(part.start, data.slice(inside))]);
            }
        };
        let session = &self.session;
        match session.reader.read(name, &etag, part.clone()).await {
            Ok(pieces) => Ok(pieces),
            Err(ObjectError::Replaced { .. }) => Err(Error::Damaged {
                device: self.to_string(),
                extent: Extent::new(Address(part.start), part.end - part.start),
            }),
            Err(error) => Err(session.end(disconnected(&session.place.name, error))),
        }
    }

    /// Why an object has gone that was there when a read began. `Ok` if the read can be tried again.
    async fn explain_loss(&self, name: Name, loss: Error) -> Result<()> {
        let (session, place) = (&self.session, &self.session.place);
        if session
            .state
            .lock()
            .index
            .within(name.range())
            .all(|(_, holder, _)| holder != name)
        {
            return Ok(());
        }
        let current = place.head().await;
        let current = current.map_err(|error| session.end(disconnected(&place.name, error)))?;
        match (current, &self.token) {
            (Some(current), Some(token)) if current.head.token != token.as_str() => Err(session
                .end(Error::Fenced {
                    device: self.to_string(),
                })),
            (Some(current), None)
                if current.head.committed != session.state.lock().committed.serial =>
            {
                let listing = crate::listing::list(&*place.store, &current.head).await;
                let index = listing.map_err(|error| place.unusable(error))?.index;
                *session.state.lock() = State::new(&current.head, index);
                Ok(())
            }
            _ => Err(loss),
        }
    }

    fn read_ahead(&self, state: &State, read: Range<u64>) {
        for (part, name, content) in state.index.within(self.session.reader.ahead_of(read)) {
            if let Content::Stored { etag } = content.clone() {
                let session = self.session.clone();
                self.session
                    .spawn(async move { session.reader.prefetch(name, &etag, part).await });
            }
        }
    }
}

#[async_trait]
impl BlockDevice for BucketDevice {
    fn size(&self) -> u64 {
        DEVICE_SIZE
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let range = range_of(Extent::new(at, len as u64))?;
        loop {
            let plan = self.when(|state| {
                self.read_ahead(state, range.clone());
                let parts = state.index.within(range.clone());
                let parts: Vec<_> = parts
                    .map(|(part, name, it)| (part, name, it.clone()))
                    .collect();
                Some((parts, state.gathered(range.clone())))
            });
            let (parts, gathered) = plan.await?;
            let fetches = parts.into_iter().map(|(part, name, content)| async move {
                self.fetch(part, name, content)
                    .await
                    .map_err(|error| (name, error))
            });
            match try_join_all(fetches).await {
                Ok(fetched) => {
                    let mut bytes = vec![0; len];
                    for (start, piece) in fetched.into_iter().flatten().chain(gathered) {
                        bytes[(start - at.0) as usize..][..piece.len()].copy_from_slice(&piece);
                    }
                    return Ok(bytes.into());
                }
                Err((name, loss @ Error::Damaged { .. })) => self.explain_loss(name, loss).await?,
                Err((_, error)) => return Err(error),
            }
        }
    }

    async fn write(&self, at: Address, mut data: Bytes) -> Result<()> {
        let mut start = range_of(Extent::new(at, data.len() as u64))?.start;
        self.check_writable()?;
        loop {
            let piece = data.split_to(data.len().min((cell_end(start) - start) as usize));
            let taken =
                self.when(|state| state.has_room().then(|| state.write(start, piece.clone())));
            self.session.upload(taken.await?);
            start += piece.len() as u64;
            if data.is_empty() {
                return Ok(());
            }
        }
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let range = range_of(extent)?;
        self.check_writable()?;
        self.when(|state| {
            state.discard(range.clone());
            Some(())
        })
        .await
    }

    async fn flush(&self) -> Result<()> {
        self.when(|_| Some(())).await?;
        self.session.commit().await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        let range = range_of(within)?;
        self.when(|state| {
            let stored = state
                .index
                .within(range.clone())
                .next()
                .map(|(part, ..)| part);
            let gathered = state.gathered(range.clone()).into_iter().next();
            let gathered = gathered.map(|(start, data)| start..start + data.len() as u64);
            let first = stored
                .into_iter()
                .chain(gathered)
                .min_by_key(|run| run.start);
            Some(first.map(|run| Extent::new(Address(run.start), run.end - run.start)))
        })
        .await
    }

    async fn close(&self) -> Result<()> {
        let session = &self.session;
        let closing = self.when(|state| {
            state.is_closing = true;
            Some(())
        });
        match closing.await {
            Err(Error::Closed { .. }) => return Ok(()),
            Ok(()) if self.token.is_none() => return Ok(()),
            closing => closing?,
        }
        session.commit().await?;
        if let Err(error) = session.delete_dead().await {
            tracing::warn!("{self}: dead objects are left for the next writer: {error}");
        }
        session.state.lock().is_leaving = true;
        session.wake();
        match session.until(|_| None).await {
            Err(Error::Closed { .. }) => Ok(()),
            ended => ended,
        }
    }
}

impl Drop for BucketDevice {
    fn drop(&mut self) {
        self.session.ended.cancel();
    }
}

impl fmt::Display for BucketDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.session.place.name)
    }
}
