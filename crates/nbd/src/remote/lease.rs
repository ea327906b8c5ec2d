//! A writer's lease on an export, kept as a claim in the export itself, since NBD grants nothing.
//!
//! The holder rewrites its claim every second. A newcomer that sees it change is refused; one that
//! sees it stand still for [`TAKEOVER_AFTER`] replaces it. A holder writes nothing once its last
//! rewrite is [`VALID_FOR`] old, until it has found the page still its own.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Error, Extent, Result};
use jbod_net::printable;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::claim;
use crate::claim::{HEAD, LeaseRecord, Locator, PAGE, VERSION};
use crate::wire::{disconnected, zeros};

pub const RENEW_EVERY: Duration = Duration::from_secs(1);
const VALID_FOR: Duration = Duration::from_secs(3);
const TAKEOVER_AFTER: Duration = Duration::from_secs(5);
/// Of two who write the page within this of reading it, only the later finds it its own afterwards.
const RACE_WINDOW: Duration = Duration::from_millis(200);

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// A time on two clocks: one cannot be set, and the other runs on while the machine sleeps.
#[derive(Clone, Copy)]
pub struct Timestamp(Instant, SystemTime);

fn wall_clock() -> SystemTime {
    let now = SystemTime::now();
    #[cfg(test)]
    let now = now + SLEPT.get();
    now
}

#[cfg(test)]
thread_local! {
    /// How long a test's machine has been suspended.
    pub static SLEPT: std::cell::Cell<Duration> = Default::default();
}

impl Timestamp {
    pub fn now() -> Self {
        Self(Instant::now(), wall_clock())
    }

    pub fn age(self) -> Duration {
        let by_the_wall = wall_clock().duration_since(self.1).unwrap_or_default();
        self.0.elapsed().max(by_the_wall)
    }

    pub fn time_asleep(self) -> Duration {
        self.age().saturating_sub(self.0.elapsed())
    }
}

#[derive(Clone, Copy)]
enum State {
    /// The volume has not been seen in a format that has a page for a claim.
    Unformatted,
    Unclaimed,
    /// The page, and when its last rewrite was sent.
    Held(Address, Timestamp),
    /// The layer above keeps bytes of its own in the page: another claim, perhaps.
    Yielded,
    Fenced,
    /// Held, but not on what this connection leads to. The right volume may yet come back.
    Swapped(Address, Timestamp),
}

/// One writer's lease, through all its connections.
pub struct Lease {
    locator: Locator,
    id: [u8; 16],
    holder: String,
    state: Mutex<State>,
    /// The count of rewrites. Held while the page is worked on.
    renewals: tokio::sync::Mutex<u64>,
}

type Disk<'a> = &'a dyn BlockDevice;

impl Lease {
    pub fn new(holder: &str, locator: Locator) -> Self {
        let mut id = fastrand::u128(..).to_le_bytes();
        let _ = getrandom::fill(&mut id);
        Self {
            locator,
            id,
            holder: printable(holder.as_bytes()),
            state: Mutex::new(State::Unformatted),
            renewals: tokio::sync::Mutex::new(0),
        }
    }

    fn state(&self) -> State {
        *self.state.lock()
    }

    /// The page that is held. Fails once the claim has been lost.
    pub fn page(&self, disk: Disk<'_>) -> Result<Option<Address>> {
        let device = || disk.to_string();
        match self.state() {
            State::Held(page, _) => Ok(Some(page)),
            State::Unformatted | State::Unclaimed | State::Yielded => Ok(None),
            State::Fenced => Err(Error::Fenced { device: device() }),
            State::Swapped(..) => Err(Error::Swapped { device: device() }),
        }
    }

    /// Where the claim belongs on a volume of `size` bytes that starts with `head`.
    pub fn locate(&self, head: &[u8], size: u64) -> Option<Address> {
        let fits =
            |&page: &Address| claim::is_place(Extent::new(page, PAGE)) && page.0 + PAGE <= size;
        (self.locator)(head.first_chunk()?).filter(fits)
    }

    /// Whether the claim is held, and too old to write under.
    pub fn has_expired(&self) -> bool {
        matches!(self.state(), State::Held(_, since) if since.age() >= VALID_FOR)
    }

    /// Passes on the outcome of a change, and remembers if the export has fenced it.
    pub fn heed(&self, disk: Disk<'_>, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::Fenced { .. }) => self.lose(disk, State::Fenced),
            outcome => outcome,
        }
    }

    /// Begins a new connection, and says whether there is a claim to look for.
    pub fn resume(&self, disk: Disk<'_>) -> Result<bool> {
        if let State::Swapped(page, since) = self.state() {
            *self.state.lock() = State::Held(page, since);
        }
        Ok(self.page(disk)?.is_some())
    }

    /// Claims, or goes on claiming, the volume that a new connection leads to.
    pub async fn enter(&self, disk: Disk<'_>, resuming: bool) -> Result<()> {
        if self.page(disk)?.is_some() {
            return self.renew(disk, Duration::ZERO).await;
        }
        let Some(page) = self.page_of(disk).await? else {
            return Ok(());
        };
        if resuming && matches!(self.state(), State::Unformatted) {
            // Somebody else has formatted it.
            return self.lose(disk, State::Fenced);
        }
        match self.take(disk, page).await {
            Err(Error::Busy { .. } | Error::Fenced { .. }) if resuming => {
                self.lose(disk, State::Fenced)
            }
            // The export has let in another who started with us.
            Err(Error::Fenced { .. }) => Err(busy(disk, &read_page(disk, page).await?.0)?),
            outcome => outcome,
        }
    }

    /// Claims `page`, unless it holds something other than zeros or a claim.
    pub async fn take(&self, disk: Disk<'_>, page: Address) -> Result<()> {
        let mut renewals = self.renewals.lock().await;
        if !matches!(self.state(), State::Unformatted | State::Unclaimed) {
            return Ok(());
        }
        *self.state.lock() = State::Unclaimed;
        let (first, mut asked) = read_page(disk, page).await?;
        if !is_zero(&first) && !self.owns(&first) {
            if LeaseRecord::decode(&first).is_none() {
                return Ok(());
            }
            asked = wait_for_expiry(disk, page, &first, TAKEOVER_AFTER).await?;
        }
        let sent = self.rewrite(disk, page, &mut renewals).await?;
        let found = read_back(disk, page, asked).await?;
        if !self.owns(&found) {
            return Err(busy(disk, &found)?);
        }
        *self.state.lock() = State::Held(page, sent);
        drop(renewals);
        // Or a server that restarts could forget the claim, and we could not tell who had been.
        disk.flush().await
    }

    /// Succeeds only if no other writer can have taken over, or can for a while.
    pub async fn ensure_valid(&self, disk: Disk<'_>) -> Result<()> {
        match self.has_expired() {
            true => self.renew(disk, VALID_FOR).await,
            false => self.page(disk).map(drop),
        }
    }

    /// Rewrites the page, if that was last done at least `age` ago.
    pub async fn renew(&self, disk: Disk<'_>, age: Duration) -> Result<()> {
        let mut renewals = self.renewals.lock().await;
        let (page, since) = match self.state() {
            State::Held(page, since) if since.age() >= age => (page, since),
            _ => return self.page(disk).map(drop),
        };
        let (mut found, mut asked) = read_page(disk, page).await?;
        if since.age() >= VALID_FOR && asked.age() >= RACE_WINDOW {
            // The answer was held up, and may be from before a takeover.
            (found, asked) = read_page(disk, page).await?;
        }
        if self.owns(&found) {
            let sent = match self.rewrite(disk, page, &mut renewals).await {
                // By a rival, or by a late claim of our own. The next connection finds out which.
                Err(Error::Fenced { device }) => {
                    return Err(disconnected(&device, io::Error::other(claim::FENCED)));
                }
                outcome => outcome?,
            };
            if since.age() < TAKEOVER_AFTER || self.owns(&read_back(disk, page, asked).await?) {
                *self.state.lock() = State::Held(page, sent);
                return Ok(());
            }
        }
        match self.page_of(disk).await? == Some(page) {
            true => self.lose(disk, State::Fenced),
            false => self.lose(disk, State::Swapped(page, since)),
        }
    }

    /// Empties the page, if it is held. With `for_good`, nothing is claimed again.
    pub async fn release(&self, disk: Disk<'_>, for_good: bool) -> Result<()> {
        self.ensure_valid(disk).await?;
        let _renewals = self.renewals.lock().await;
        let held = self.page(disk)?;
        if for_good {
            *self.state.lock() = State::Yielded;
        } else if held.is_some() {
            *self.state.lock() = State::Unclaimed;
        }
        match held {
            Some(page) => disk.write(page, zeros(PAGE)).await,
            None => Ok(()),
        }
    }

    fn lose(&self, disk: Disk<'_>, state: State) -> Result<()> {
        *self.state.lock() = state;
        self.page(disk).map(drop)
    }

    fn owns(&self, page: &[u8]) -> bool {
        LeaseRecord::decode(page).is_some_and(|claim| claim.id == self.id)
    }

    async fn rewrite(
        &self,
        disk: Disk<'_>,
        page: Address,
        renewals: &mut u64,
    ) -> Result<Timestamp> {
        *renewals += 1;
        let claim = LeaseRecord {
            version: VERSION,
            id: self.id,
            count: *renewals,
            holder: self.holder.clone(),
        };
        let sent = Timestamp::now();
        disk.write(page, claim.encode()).await.map(|()| sent)
    }

    /// Who is at work on the volume, if a claim shows anybody to be.
    pub async fn holder(&self, disk: Disk<'_>) -> Option<String> {
        let page = self.page_of(disk).await.ok()??;
        let (first, _) = read_page(disk, page).await.ok()?;
        LeaseRecord::decode(&first)?;
        match wait_for_expiry(disk, page, &first, VALID_FOR).await {
            Err(Error::Busy { holder, .. }) => Some(holder),
            _ => None,
        }
    }

    /// Our export knows a new writer by this read, which must be its first request.
    async fn page_of(&self, disk: Disk<'_>) -> Result<Option<Address>> {
        let head = disk.read(Address(0), HEAD.min(disk.size()) as usize);
        Ok(self.locate(&head.await?, disk.size()))
    }
}

/// Watches the claim `first` until it is withdrawn or has stood still for `time`, and returns when
/// it was last asked for. Fails if it moves.
async fn wait_for_expiry(
    disk: Disk<'_>,
    page: Address,
    first: &[u8],
    time: Duration,
) -> Result<Timestamp> {
    let busy = busy(disk, first)?;
    let mut polls = time.as_millis() / RACE_WINDOW.as_millis();
    loop {
        sleep(RACE_WINDOW).await;
        let (found, asked) = read_page(disk, page).await?;
        polls -= 1;
        match found == first {
            true if polls > 0 => {}
            false if !is_zero(&found) => return Err(busy),
            _ => return Ok(asked),
        }
    }
}

/// The page, and when it was asked for.
async fn read_page(disk: Disk<'_>, page: Address) -> Result<(Bytes, Timestamp)> {
    let asked = Timestamp::now();
    Ok((disk.read(page, PAGE as usize).await?, asked))
}

/// The page, once a rival who also found it free at `asked` has written it too.
async fn read_back(disk: Disk<'_>, page: Address, asked: Timestamp) -> Result<Bytes> {
    // After a slow write the rival may be at work already, and needs a renewal to find us.
    sleep(if asked.age() < RACE_WINDOW {
        RACE_WINDOW
    } else {
        2 * RENEW_EVERY
    })
    .await;
    Ok(read_page(disk, page).await?.0)
}

/// The refusal that names the holder of `page`. Fails if we cannot know that holder's rules.
fn busy(disk: Disk<'_>, page: &[u8]) -> Result<Error> {
    let (device, claim) = (disk.to_string(), LeaseRecord::decode(page));
    if let Some(LeaseRecord { version, .. }) = claim
        && version > VERSION
    {
        let cause = Arc::new(io::Error::other(format!(
            "its writer's claim has version {version}, newer than {VERSION}; upgrade this program"
        )));
        return Err(Error::Io { device, cause });
    }
    let name = claim
        .map(|claim| claim.holder)
        .filter(|name| !name.is_empty());
    let holder = name.unwrap_or("another process".into());
    Ok(Error::Busy { device, holder })
}
