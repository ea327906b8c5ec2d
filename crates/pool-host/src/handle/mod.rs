//! A pool with the same calls in every process that shares it.
//!
//! A call whose owner goes away is made again under the next. One that must not be made twice is
//! made again only if the pool shows that the old owner did not make it.

/// What a reply holds, given which kind it has to be.
macro_rules! expect {
    ($pool:expr, $kind:ident, $request:expr) => {
        match $pool.ask($request).await? {
            Reply::$kind(value) => Ok(value),
            _ => Err(jbod_device::Error::from(HostError::OtherVersion {
                pool: $pool.name().into(),
            })),
        }
    };
}

mod locks;
mod members;
mod volumes;

use std::fmt;
use std::sync::Arc;

use jbod_device::Result;
use jbod_pool::{Passphrase, Pool, PoolId, Status};

use crate::owner::Owner;
use crate::request::{Change, Reply, Request};
use crate::seat::{Role, Route, Seat};
use crate::{HostError, Options, PoolFile, Report, wire};

/// An open pool, whether or not this process is its owner.
///
/// Its calls are those of [`Pool`]. Dropping the last clone and the last volume without
/// [`close`](Self::close) is as a crash of this process.
#[derive(Clone)]
pub struct SharedPool {
    seat: Arc<Seat>,
    id: PoolId,
    /// How the names of its volumes' locks begin.
    socket_stem: String,
}

impl SharedPool {
    /// Reaches the process on this machine that has the pool open, or else opens it.
    pub async fn connect(name: &str, options: &Options) -> Result<Self> {
        let (file, options) = (
            PoolFile::find(name, options.folder.as_deref())?,
            options.clone(),
        );
        let pool = Self::on(Seat::take(Route { file, options }).await?);
        pool.note_members().await;
        Ok(pool)
    }

    /// A pool that is open already. It has no file, and is served to nobody.
    pub fn alone(pool: Pool, passphrase: Option<Passphrase>) -> Self {
        Self::on(Seat::alone(Owner::new(pool, passphrase, None)))
    }

    fn on(seat: Seat) -> Self {
        let id = seat.last_role().news().report.status.id;
        // A pool that is shared with nobody shares no locks either.
        let socket_stem =
            wire::socket_name(seat.route.as_ref().map_or_else(PoolId::random, |_| id));
        Self {
            seat: Arc::new(seat),
            id,
            socket_stem,
        }
    }

    /// Its name on this machine, without `pool:`.
    pub fn name(&self) -> &str {
        &self.seat.name
    }

    /// Tells it from every other pool.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The file through which it was found.
    pub fn file(&self) -> Option<&PoolFile> {
        self.seat.route.as_ref().map(|route| &route.file)
    }

    /// Whether this process runs the pool. Once it does, it does until it closes it.
    pub fn is_owner(&self) -> bool {
        matches!(self.seat.last_role(), Role::Owner(_))
    }

    /// How it is doing, with no I/O. A guest hears twice a second.
    pub fn last_report(&self) -> Report {
        self.seat.last_role().news().report
    }

    /// The status in [`last_report`](Self::last_report).
    pub fn last_status(&self) -> Status {
        self.last_report().status
    }

    /// How it is doing now.
    pub async fn status(&self) -> Result<Status> {
        Ok(expect!(self, News, Request::News)?.report.status)
    }

    /// The one that opens it, if it is encrypted.
    pub fn passphrase(&self) -> Option<Passphrase> {
        let known = self.seat.last_role().news().passphrases;
        known.into_iter().next().map(|secret| secret.0)
    }

    /// A key for `purpose`, the same in every process. `None` unless the pool is encrypted.
    pub async fn derive_key(&self, purpose: &str) -> Result<Option<[u8; 32]>> {
        expect!(
            self,
            Key,
            Request::DeriveKey {
                purpose: purpose.into()
            }
        )
    }

    /// Ends the use of every clone. An owner flushes, and hands the pool to a guest if it has any.
    pub async fn close(&self) -> Result<()> {
        self.seat.close().await
    }

    /// For a request that does no harm if it is carried out twice.
    async fn ask(&self, request: Request) -> Result<Reply> {
        loop {
            if let Some(reply) = self.seat.role().await?.ask(&request).await? {
                return Ok(reply);
            }
        }
    }

    /// The reply is `Done` if an owner made the change and went before it could say so.
    async fn change(&self, change: Change) -> Result<Reply> {
        let (mark, request) = (Request::Mark(change.clone()), Request::Change(change));
        // The owner that was last asked, and the mark from before that.
        let mut asked: Option<(Role, Option<String>)> = None;
        loop {
            let role = self.seat.role().await.map_err(|error| match &asked {
                Some((old, _))
                    if matches!(HostError::of(&error), Some(HostError::Silent { .. })) =>
                {
                    self.unsure(old)
                }
                _ => error,
            })?;
            let Some(Reply::Mark(now)) = role.ask(&mark).await? else {
                continue;
            };
            match &asked {
                Some((_, before)) if *before != now => return Ok(Reply::Done),
                // That owner may still be at work on it. A long request ends with its connection.
                Some((old, _)) if old.term() == role.term() && !request.is_long() => {
                    return Err(self.unsure(old));
                }
                _ => {}
            }
            match role.ask(&request).await? {
                Some(reply) => return Ok(reply),
                None => asked = Some((role, now)),
            }
        }
    }

    fn unsure(&self, asked: &Role) -> jbod_device::Error {
        let (pool, owner) = (
            self.name().into(),
            asked.news().report.owner.unwrap_or_default(),
        );
        HostError::Unsure { pool, owner }.into()
    }
}

impl fmt::Display for SharedPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pool:{}", self.name())
    }
}
