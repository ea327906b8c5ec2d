//! A pool's bucket, and the way to become its one writer.
//!
//! A writer lists the objects first and then replaces the head that it began with. If that works,
//! nothing was committed meanwhile, so the listing is that head's. A refusal changes nothing.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use jbod_device::{Connector, Device, Error, Result};
use jbod_member::Role;
use jbod_net::printable;
use jbod_s3::{BucketName, ObjectError, Requests, S3Options};
use tokio::time::{Instant, sleep};

use crate::device::BucketDevice;
use crate::error::{Refusal, disconnected};
use crate::head::{Head, KEY, LEASE};
use crate::holder::{Holder, Token};
use crate::listing::{Listing, list};
use crate::place::{Current, Place};
use crate::session::Session;
use crate::state::State;
use crate::store::Prefix;

/// How often a listing is made that does not match the head. A store may list an object late.
const LISTINGS: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// How to open a bucket.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The server, the keys, and how long an outage is waited out.
    pub s3: S3Options,
    /// Open it even if objects are missing.
    pub degraded: bool,
}

impl Options {
    /// The defaults for this server.
    pub fn new(s3: S3Options) -> Self {
        Self {
            s3,
            degraded: false,
        }
    }

    /// Reads the usual `AWS_*` variables, which must hold keys.
    pub fn from_env() -> Result<Self> {
        S3Options::from_env().map(Self::new).map_err(refused)
    }
}

fn refused(error: ObjectError) -> Error {
    Error::Pool(Arc::new(error))
}

/// `s3://BUCKET[/PREFIX]`, as a pool's only member.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) place: Arc<Place>,
    pub(crate) degraded: bool,
    pub(crate) holder: Holder,
}

impl Bucket {
    /// Nothing is sent yet.
    pub fn new(address: &str, options: Options) -> Result<Self> {
        let name: BucketName = address.parse().map_err(refused)?;
        let place = Arc::new(Place {
            name: name.to_string(),
            has_conditions: options.s3.conditional_writes,
            store: Arc::new(Prefix::new(name, options.s3)),
        });
        Ok(Self {
            place,
            degraded: options.degraded,
            holder: Holder::this_process(),
        })
    }

    /// Makes an empty prefix a blank device. One that is a device already is left as it is.
    pub async fn prepare(&self) -> Result<()> {
        let place = &self.place;
        if place.head().await?.is_some() {
            return Ok(());
        }
        let listed = place.store.list_deep("", None).await;
        let (entries, _) = listed.map_err(|error| place.unusable(error))?;
        // A console makes an empty object for a new folder.
        if let Some(other) = entries
            .into_iter()
            .find(|it| !it.key.is_empty() || it.size > 0)
        {
            return Err(Refusal::NotEmpty {
                device: place.name.clone(),
                key: other.key,
            }
            .into());
        }
        let stored = place.replace_head(None, Head::blank()).await;
        let Some(stored) = stored.map_err(|error| place.condition_failed(error))? else {
            return Ok(());
        };
        let checked = place.check_conditions(&stored.head).await;
        if let Err(Error::Pool(_)) = checked {
            drop(place.store.delete_many(&[KEY.to_owned()]).await);
        }
        checked
    }

    /// A writer's `connect` waits up to 30 seconds for the lease of another machine to run out.
    pub fn connector(&self, role: Role) -> Arc<dyn Connector> {
        Arc::new(BucketConnector {
            bucket: self.clone(),
            token: (role == Role::Writer).then(|| Arc::new(Token::new())),
            id: OnceLock::new(),
            last: Default::default(),
        })
    }

    /// What has been sent through this bucket and its clones.
    pub fn requests(&self) -> Requests {
        self.place.store.requests()
    }
}

struct BucketConnector {
    bucket: Bucket,
    /// An observer has none.
    token: Option<Arc<Token>>,
    /// Of the head at the first connection.
    id: OnceLock<String>,
    last: tokio::sync::Mutex<Weak<Session>>,
}

impl BucketConnector {
    async fn head(&self) -> Result<Current> {
        let device = self.to_string();
        match (self.bucket.place.head().await?, self.id.get()) {
            (None, None) => Err(Refusal::NoPool(device).into()),
            (Some(current), id) if id.is_none_or(|id| *id == current.head.id) => Ok(current),
            _ => Err(Error::Swapped { device }),
        }
    }

    /// The head, once it has no live holder but us.
    async fn free_head(&self, token: &Token) -> Result<Current> {
        let (mut pause, mut first) = (LONGEST_PAUSE / 32, None);
        loop {
            let current = self.head().await?;
            let (head, device) = (&current.head, self.to_string());
            if head.token == token.as_str() {
                return Ok(current);
            } else if self.id.get().is_some() {
                return Err(Error::Fenced { device });
            }
            let is_live = |holder: &&Holder| !holder.has_ended(&head.token, &self.bucket.holder);
            let Some(holder) = head.holder.as_ref().filter(is_live) else {
                return Ok(current);
            };
            let holder = printable(holder.name.as_bytes());
            let (revision, since) = *first.get_or_insert((head.revision, Instant::now()));
            if head.revision != revision {
                return Err(Error::Busy { device, holder });
            } else if current.age.max(since.elapsed()) > LEASE {
                tracing::warn!("{device}: the lease of {holder} has run out; taking over");
                return Ok(current);
            } else if pause == LONGEST_PAUSE / 2 {
                let left = LEASE.saturating_sub(current.age).as_secs();
                tracing::warn!(
                    "{device} was last held by {holder}; waiting up to {left} s to see if it is alive"
                );
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// What is wrong with a listing for `head`.
    fn fault(&self, head: &Head, listing: &Listing) -> Option<Refusal> {
        let (device, found, expected) =
            (self.to_string(), listing.index.live_objects(), head.objects);
        match listing.void.iter().all(|&it| it <= head.generation) {
            false => Some(Refusal::OldHead(device)),
            true => (found < expected).then_some(Refusal::Incomplete {
                device,
                found,
                expected,
            }),
        }
    }

    async fn open(&self) -> Result<(Current, State)> {
        let (place, mut listings) = (&self.bucket.place, 0);
        loop {
            let current = match &self.token {
                Some(token) => self.free_head(token).await?,
                None => self.head().await?,
            };
            let listing = list(&*place.store, &current.head).await;
            let listing = listing.map_err(|error| place.unusable(error))?;
            listings += 1;
            match self.fault(&current.head, &listing) {
                Some(_) if listings < LISTINGS => {
                    sleep(LONGEST_PAUSE / 4 * listings).await;
                    continue;
                }
                Some(fault) if self.token.is_some() && !self.bucket.degraded => {
                    return Err(fault.into());
                }
                _ => {}
            }
            let current = match &self.token {
                None => current,
                Some(token) => {
                    let mut next = current.head.succeeded_by(
                        token.as_str(),
                        &self.bucket.holder,
                        &listing.void,
                    );
                    next.objects = listing.index.live_objects();
                    let stored = place.replace_head(Some(&current), next).await;
                    match stored.map_err(|error| place.condition_failed(error))? {
                        Some(stored) => stored,
                        None if self.head().await?.etag == current.etag => {
                            let (name, cause) = (KEY.into(), "its own ETag does not match".into());
                            return Err(Refusal::RefusesConditions(ObjectError::Request {
                                name,
                                cause,
                            })
                            .into());
                        }
                        None => continue,
                    }
                }
            };
            let state = State::new(&current.head, listing.index);
            return Ok((current, state));
        }
    }
}

#[async_trait]
impl Connector for BucketConnector {
    async fn connect(&self) -> Result<Device> {
        let (place, mut last) = (&self.bucket.place, self.last.lock().await);
        if let (Some(session), Some(_)) = (last.upgrade(), &self.token) {
            session.end(disconnected(
                &place.name,
                "a new connection has replaced this one",
            ));
        }
        let (current, state) = self.open().await?;
        if self.token.is_some()
            && self.id.get().is_none()
            && let Err(error) = place.check_conditions(&current.head).await
        {
            let free = Head {
                holder: None,
                ..current.head.clone()
            };
            drop(place.replace_head(Some(&current), free).await);
            return Err(error);
        }
        self.id.get_or_init(|| current.head.id.clone());
        let session = Session::new(place.clone(), state);
        if self.token.is_some() {
            session.hold(current);
        }
        *last = Arc::downgrade(&session);
        Ok(Arc::new(BucketDevice {
            session,
            token: self.token.clone(),
        }))
    }
}

impl fmt::Display for BucketConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.bucket.place.name)
    }
}
