//! A process's place at a pool: it reaches the owner, or else becomes the owner.
//!
//! Whoever binds the pool's socket name opens the pool. A process that has become the owner stays so
//! until it closes the pool.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Error, Result};
use jbod_net::control_socket::Listener;
use jbod_pool::{Guid, Passphrase, Pool, PoolError};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::guest::{Guest, Knock};
use crate::machine::core_options;
use crate::options::silence_timeout;
use crate::owner::Owner;
use crate::request::{News, Reply, Request};
use crate::{HostError, Options, PoolFile, passphrase, wire};

pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// An owner that leaves hangs up once. One that does so this often does not want this user.
pub(crate) const MOST_HANG_UPS: usize = 50;

#[derive(Clone)]
pub(crate) enum Role {
    Owner(Arc<Owner>),
    Guest(Arc<Guest>),
}

impl Role {
    pub fn term(&self) -> Guid {
        match self {
            Self::Owner(owner) => owner.term,
            Self::Guest(guest) => guest.term,
        }
    }

    pub fn news(&self) -> News {
        match self {
            Self::Owner(owner) => owner.news(),
            Self::Guest(guest) => guest.news(),
        }
    }

    /// `None` if the connection to the owner was lost before its answer came.
    pub async fn ask(&self, request: &Request) -> Result<Option<Reply>> {
        match self {
            Self::Owner(owner) => Box::pin(owner.carry_out(request)).await.map(Some),
            Self::Guest(guest) => match guest.ask(request).await {
                Err(Error::Disconnected { .. }) => Ok(None),
                answered => answered.map(Some),
            },
        }
    }
}

/// The way to a pool.
pub(crate) struct Route {
    pub file: PoolFile,
    pub options: Options,
}

impl Route {
    pub async fn knock(&self) -> Result<Knock> {
        let silence = silence_timeout(self.options.timeout);
        let starting = self
            .options
            .start_timeout
            .map_or(Duration::ZERO, silence_timeout);
        Guest::knock(&self.file.reread(), silence + starting, silence).await
    }

    /// `passphrases` is called only if this process is to open the pool.
    async fn take_role(&self, passphrases: impl Fn() -> Result<Vec<Passphrase>>) -> Result<Role> {
        for _ in 0..MOST_HANG_UPS {
            match self.knock().await? {
                Knock::Welcome(guest) => return Ok(Role::Guest(Arc::new(guest))),
                Knock::HungUp => {}
                Knock::Nobody => {
                    let passphrases = passphrases()?;
                    if let Ok(listener) =
                        Listener::bind(&wire::socket_name(self.file.id), self.file.user)
                    {
                        let owner = Box::pin(self.open(passphrases)).await?;
                        owner.listen(listener);
                        return Ok(Role::Owner(owner));
                    }
                }
            }
            sleep(RETRY_INTERVAL).await;
        }
        Err(HostError::TurnedAway {
            pool: self.file.name.clone(),
        }
        .into())
    }

    /// Tries each passphrase in turn, or none if there is none.
    async fn open(&self, passphrases: Vec<Passphrase>) -> Result<Arc<Owner>> {
        let (file, mut rest) = (self.file.reread(), passphrases.into_iter());
        loop {
            let core = core_options(&file.path, Some(&file), rest.next(), &self.options);
            match Pool::open(&file.name, Some(file.id), &file.members, &core).await {
                Ok(pool) => {
                    return Ok(Owner::new(
                        pool,
                        core.passphrase,
                        Some(self.options.members.clone()),
                    ));
                }
                Err(error) if passphrase::is_lacking(&error) && rest.len() > 0 => {}
                Err(error) => return Err(error),
            }
        }
    }

    async fn take_first_role(&self) -> Result<Role> {
        let (options, pool) = (&self.options, self.file.name.clone());
        // Nothing is held while a question waits for its answer.
        let role = passphrase::or_ask(&pool, options, |typed| {
            self.take_role(move || {
                Ok(Vec::from_iter(passphrase::known(
                    typed.as_ref(),
                    Some(&self.file),
                    options,
                )?))
            })
        });
        let role = role.await?;
        match (&options.passphrase, role.news().passphrases.first()) {
            (Some(_), None) => Err(PoolError::NotEncrypted { pool }.into()),
            (Some(given), Some(right)) if given.as_bytes() != right.0.as_bytes() => {
                Err(PoolError::WrongPassphrase { pool }.into())
            }
            _ => Ok(role),
        }
    }
}

pub(crate) struct Seat {
    pub name: String,
    /// `None` for a pool that is shared with nobody.
    pub route: Option<Route>,
    /// The latest, which may have ended.
    role: Mutex<Role>,
    /// Held while the role changes. It says whether the seat has been left.
    is_closed: tokio::sync::Mutex<bool>,
}

impl Seat {
    pub fn alone(owner: Arc<Owner>) -> Self {
        Self {
            name: owner.news().report.status.name,
            route: None,
            role: Mutex::new(Role::Owner(owner)),
            is_closed: Default::default(),
        }
    }

    pub async fn take(route: Route) -> Result<Self> {
        Ok(Self {
            name: route.file.name.clone(),
            role: Mutex::new(route.take_first_role().await?),
            route: Some(route),
            is_closed: Default::default(),
        })
    }

    pub fn last_role(&self) -> Role {
        self.role.lock().clone()
    }

    /// A role that works, as far as is known.
    pub async fn role(&self) -> Result<Role> {
        let is_closed = self.is_closed.lock().await;
        if *is_closed {
            return Err(Error::Closed {
                device: format!("pool:{}", self.name),
            });
        }
        let (guest, route) = match (self.last_role(), &self.route) {
            (Role::Guest(guest), Some(route)) if !guest.is_connected() => (guest, route),
            (role, _) => return Ok(role),
        };
        let passphrases = || {
            let told = guest.news().passphrases.into_iter().map(|secret| secret.0);
            // It may have been changed while this process had no connection.
            let stored =
                (route.file.reread().passphrase_file).and_then(|path| passphrase::read(&path).ok());
            Ok(told.chain(stored).collect())
        };
        let deadline = Instant::now() + silence_timeout(route.options.timeout);
        loop {
            match route.take_role(passphrases).await {
                // The members may not have noticed yet that the last owner has gone.
                Err(Error::Busy { .. }) if Instant::now() < deadline => sleep(RETRY_INTERVAL).await,
                taken => return taken.inspect(|role| *self.role.lock() = role.clone()),
            }
        }
    }

    /// Hands the pool over, if this process runs it.
    pub async fn close(&self) -> Result<()> {
        let mut is_closed = self.is_closed.lock().await;
        match (std::mem::replace(&mut *is_closed, true), self.last_role()) {
            (false, Role::Owner(owner)) => Box::pin(owner.close()).await,
            _ => Ok(()),
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Role::Owner(owner) = self.role.get_mut() {
            owner.dismiss_guests();
        }
    }
}
