//! Loads: however many callers miss a key at once, one of them reads it and the others wait.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::table::{Table, Ticket};
use super::{Admission, Buffer, Buffers, Key};

/// What [`Buffers::lookup`] found.
#[derive(Debug)]
#[must_use]
pub enum Lookup {
    /// The buffer.
    Hit(Bytes),
    /// Nothing: the caller is to load it.
    Miss(Claim),
    /// Another caller is loading it.
    Loading(Wait),
}

/// The duty to load one key. Dropping it unfilled wakes those who wait, to try for themselves.
///
/// Take the claim before reading the device. Fill or drop every claim before awaiting a [`Wait`],
/// or two callers may wait for each other.
#[derive(Debug)]
#[must_use]
pub struct Claim {
    buffers: Buffers,
    key: Key,
    ticket: Option<Ticket>,
}

/// The end of another caller's load. It gives `None` if that load failed or a change overtook it:
/// look the key up again.
#[derive(Debug)]
#[must_use]
pub struct Wait(oneshot::Receiver<Bytes>);

impl Buffers {
    /// Refers to `key`, counting a hit or a miss.
    pub fn lookup(&self, key: Key) -> Lookup {
        let name = self.name(key);
        let mut table = self.table();
        if let Some(data) = table.hit(name) {
            return Lookup::Hit(data);
        }
        table.counters(self.device()).misses += 1;
        match table.join(name) {
            Some(receiver) => Lookup::Loading(Wait(receiver)),
            None => Lookup::Miss(self.start_load(&mut table, key)),
        }
    }

    /// Claims `key` for read-ahead, unless it is held or being loaded. This is not a reference.
    pub fn claim(&self, key: Key) -> Option<Claim> {
        let mut table = self.table();
        (!table.is_known(self.name(key))).then(|| self.start_load(&mut table, key))
    }

    /// The buffer of `key`, from `load` if it is not held and nobody else is loading it.
    ///
    /// ```
    /// use buffer_cache::{Budget, Class, Key, Policy, Pool};
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let disk = Pool::new(Budget::Bytes(1 << 20), Policy::Lru).attach(Class::Content);
    /// for _ in 0..3 {
    ///     let read = async { std::io::Result::Ok(vec![7; 4096]) };
    ///     assert_eq!(disk.get_or_load(Key::new(0, 12), read).await?[0], 7);
    /// }
    /// assert_eq!((disk.counters().loads, disk.counters().hits), (1, 2));
    /// # Ok(()) }
    /// ```
    pub async fn get_or_load<T: Into<Buffer>, E>(
        &self,
        key: Key,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<Bytes, E> {
        loop {
            match self.lookup(key) {
                Lookup::Hit(data) => return Ok(data),
                Lookup::Miss(claim) => return Ok(claim.fill(load.await?)),
                Lookup::Loading(wait) => {
                    if let Some(data) = wait.await {
                        return Ok(data);
                    }
                }
            }
        }
    }

    fn start_load(&self, table: &mut Table, key: Key) -> Claim {
        Claim {
            buffers: self.clone(),
            key,
            ticket: Some(table.claim(self.name(key))),
        }
    }
}

impl Claim {
    /// The key to load.
    pub fn key(&self) -> Key {
        self.key
    }

    /// Keeps `data`, hands it to those who wait, and returns it. If the key was changed or removed
    /// since it was claimed, the data is only returned.
    pub fn fill(self, data: impl Into<Buffer>) -> Bytes {
        self.fill_as(data, Admission::Wanted)
    }

    /// As [`fill`](Self::fill), saying how it enters. What somebody waits for enters as wanted.
    pub fn fill_as(mut self, data: impl Into<Buffer>, mut admission: Admission) -> Bytes {
        let (name, Buffer(data)) = (self.buffers.name(self.key), data.into());
        let mut table = self.buffers.table();
        table.counters(name.0).loads += 1;
        let ticket = self.ticket.take();
        if let Some(waiters) = ticket.and_then(|ticket| table.release(name, ticket)) {
            if !waiters.is_empty() {
                admission = Admission::Wanted;
            }
            table.admit(name, data.clone(), admission);
            drop(table);
            for waiter in waiters {
                // A waiter that has gone away needs nothing.
                let _ = waiter.send(data.clone());
            }
        }
        data
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let name = self.buffers.name(self.key);
            self.buffers.table().release(name, ticket);
        }
    }
}

impl Future for Wait {
    type Output = Option<Bytes>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Bytes>> {
        Pin::new(&mut self.0).poll(context).map(Result::ok)
    }
}
