//! A writer's claim on an export, kept in the export itself, since NBD grants nothing.
//!
//! Only the file system and array members are claimed, each in a page that its format leaves free.
//! The holder rewrites that page every second. A newcomer that sees it change is refused; one that
//! sees it stand still for [`TAKEOVER_AFTER`] replaces it. A holder writes nothing once its last rewrite
//! is [`VALID_FOR`] old, until it has found the page still its own. See docs/nbd.md for the bytes.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut, Bytes};
use jbod_protocol::printable;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::nbd::wire::zeros;
use crate::{Address, BlockDevice, Error, Result};

pub const PAGE: u64 = 4096;
/// The bytes at the start of a volume that say whether and where it is claimed.
pub const HEAD: u64 = 24;
/// Every claim lies below this.
pub const REACH: u64 = 512 << 10;

pub const RENEW_EVERY: Duration = Duration::from_secs(1);
const VALID_FOR: Duration = Duration::from_secs(3);
const TAKEOVER_AFTER: Duration = Duration::from_secs(5);
/// Of two who write the page within this of reading it, only the later finds it its own afterwards.
const RACE_WINDOW: Duration = Duration::from_millis(200);

const MAGIC: [u8; 8] = *b"JBODCLAM";
const VERSION: u32 = 1;

/// The page that a volume of `size` bytes, starting with `head`, keeps for a claim.
pub fn locate(head: &[u8], size: u64) -> Option<Address> {
    let end = match head.get(..HEAD as usize)?.split_at(8) {
        (b"JBODBKFS", _) => 2 * PAGE,
        (b"JBODARRY", label) => (&label[12..]).get_u32_le().into(),
        _ => return None,
    };
    let fits = end.is_power_of_two() && (2 * PAGE..=REACH.min(size)).contains(&end);
    fits.then(|| Address(end - PAGE))
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// A time on two clocks: one cannot be set, and the other runs on while the machine sleeps.
#[derive(Clone, Copy)]
struct Timestamp(Instant, SystemTime);

impl Timestamp {
    fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn age(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

#[derive(Clone, Copy)]
enum State {
    Unclaimed,
    /// The page, and when its last rewrite was sent.
    Held(Address, Timestamp),
    /// The layer above keeps bytes of its own in the page: another claim, perhaps.
    Yielded,
    Fenced,
    /// Held, but not on what this connection leads to. The right volume may yet come back.
    Swapped(Address, Timestamp),
}

/// One writer's claim, through all its connections.
pub struct Lease {
    id: [u8; 16],
    holder: String,
    state: Mutex<State>,
    /// The count of rewrites. Held while the page is worked on.
    renewals: tokio::sync::Mutex<u64>,
}

type Disk<'a> = &'a dyn BlockDevice;

impl Lease {
    pub fn new(holder: &str) -> Self {
        let mut id = fastrand::u128(..).to_le_bytes();
        let _ = getrandom::fill(&mut id);
        Self {
            id,
            holder: printable(holder.as_bytes()),
            state: Mutex::new(State::Unclaimed),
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
            State::Unclaimed | State::Yielded => Ok(None),
            State::Fenced => Err(Error::Fenced { device: device() }),
            State::Swapped(..) => Err(Error::Swapped { device: device() }),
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
        let Some(page) = page_of(disk).await? else {
            return Ok(());
        };
        match self.take(disk, page).await {
            Err(Error::Busy { .. }) if resuming => self.lose(disk, State::Fenced),
            outcome => outcome,
        }
    }

    /// Claims `page`, unless it holds something other than zeros or a claim.
    pub async fn take(&self, disk: Disk<'_>, page: Address) -> Result<()> {
        let mut renewals = self.renewals.lock().await;
        if !matches!(self.state(), State::Unclaimed) {
            return Ok(());
        }
        let (first, mut asked) = read_page(disk, page).await?;
        if !is_zero(&first) && !self.owns(&first) {
            if !first.starts_with(&MAGIC) {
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
        match self.state() {
            State::Held(_, since) if since.age() >= VALID_FOR => self.renew(disk, VALID_FOR).await,
            _ => self.page(disk).map(drop),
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
            // We may have been paused, with an answer from before a takeover.
            (found, asked) = read_page(disk, page).await?;
        }
        if self.owns(&found) {
            let sent = self.rewrite(disk, page, &mut renewals).await?;
            if since.age() < TAKEOVER_AFTER || self.owns(&read_back(disk, page, asked).await?) {
                *self.state.lock() = State::Held(page, sent);
                return Ok(());
            }
        }
        match page_of(disk).await? == Some(page) {
            true => self.lose(disk, State::Fenced),
            false => self.lose(disk, State::Swapped(page, since)),
        }
    }

    /// Empties the page, if it is held. With `for_good`, nothing is claimed again.
    pub async fn release(&self, disk: Disk<'_>, for_good: bool) -> Result<()> {
        self.ensure_valid(disk).await?;
        let _beats = self.renewals.lock().await;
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
        page.starts_with(&MAGIC) && page[16..32] == self.id
    }

    async fn rewrite(
        &self,
        disk: Disk<'_>,
        page: Address,
        renewals: &mut u64,
    ) -> Result<Timestamp> {
        *renewals += 1;
        let mut record = Vec::with_capacity(PAGE as usize);
        record.put_slice(&MAGIC);
        record.put_u32_le(VERSION);
        record.put_u32_le(self.holder.len() as u32);
        record.put_slice(&self.id);
        record.put_u64_le(*renewals);
        record.put_slice(self.holder.as_bytes());
        record.resize(PAGE as usize, 0);
        let sent = Timestamp::now();
        disk.write(page, record.into()).await.map(|()| sent)
    }
}

/// Who is at work on the volume, if a claim shows anybody to be.
pub async fn holder(disk: Disk<'_>) -> Option<String> {
    let page = page_of(disk).await.ok()??;
    let first =
        Some(read_page(disk, page).await.ok()?.0).filter(|first| first.starts_with(&MAGIC))?;
    match wait_for_expiry(disk, page, &first, VALID_FOR).await {
        Err(Error::Busy { holder, .. }) => Some(holder),
        _ => None,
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

async fn page_of(disk: Disk<'_>) -> Result<Option<Address>> {
    let head = disk
        .read(Address(0), HEAD.min(disk.size()) as usize)
        .await?;
    Ok(locate(&head, disk.size()))
}

/// The page, and when it was asked for.
async fn read_page(disk: Disk<'_>, page: Address) -> Result<(Bytes, Timestamp)> {
    let asked = Timestamp::now();
    Ok((disk.read(page, PAGE as usize).await?, asked))
}

/// The page, once a rival who also found it free at `asked` has written it too.
async fn read_back(disk: Disk<'_>, page: Address, asked: Timestamp) -> Result<Bytes> {
    // After a slow write the rival may be at work already, and needs a beat to find us.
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
    let (device, mut fields) = (disk.to_string(), &page[MAGIC.len()..]);
    let (version, len) = (fields.get_u32_le(), fields.get_u32_le() as usize);
    if page.starts_with(&MAGIC) && version > VERSION {
        let cause = Arc::new(io::Error::other(format!(
            "its writer's claim has version {version}, newer than {VERSION}; upgrade this program"
        )));
        return Err(Error::Io { device, cause });
    }
    let name = page[40..].get(..len).filter(|name| !name.is_empty());
    let holder = name.map_or("another process".into(), printable);
    Ok(Error::Busy { device, holder })
}
