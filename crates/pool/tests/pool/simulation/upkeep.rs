//! What an administrator does: changing members and settings, scrubbing, making the pool whole
//! again after faults, and at the end accounting for all of its room.

use jbod_device::{Address, Error, Result};
use jbod_pool::MemberState;
use tokio::time::sleep;

use super::oracle::Change;
use super::schedule::{Life, Schedule, join};
use crate::disk::PAGE;
use crate::rig::{LANE, address, noise};
use crate::{KIB, millis};

/// The lanes that a member of an empty pool may keep, for the log and the last checkpoint.
const IDLE_LANES: u64 = 4;

impl Schedule {
    /// Beside other calls. It may be refused while members have faults, or if room is short.
    fn spawn_job(
        &self,
        life: &mut Life,
        event: &'static str,
        job: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let oracle = self.oracle.clone();
        life.job.spawn(async move {
            let outcome = job.await;
            tracing::debug!("{event} has ended: {outcome:?}");
            let mut oracle = oracle.lock();
            let may_be_refused = oracle.may_be_full || !oracle.faulty.is_empty();
            match outcome {
                Ok(()) => oracle.count(event),
                Err(Error::Pool(_)) if may_be_refused => {}
                Err(error) => oracle.check_failure_or_full(event, &error),
            }
        });
    }

    /// The members that are neither lost nor on their way out.
    fn staying(&self) -> Vec<char> {
        let oracle = self.oracle.lock();
        let stays = |it: &char| !self.lost.contains(it) && !oracle.leaving.contains(it);
        self.members.iter().copied().filter(stays).collect()
    }

    pub async fn start_job(&mut self, life: &mut Life) {
        join(&mut life.job).await;
        self.note_members(life);
        let (pool, staying) = (life.pool.clone(), self.staying());
        let width = pool.status().settings.redundancy.width();
        let settings = self.mix.settings(&mut self.random);
        let parity = settings.redundancy.parity();
        let fits = settings.redundancy.width() <= staying.len()
            && parity >= self.oracle.lock().faulty.len();
        match self.random.u8(..10) {
            0..3 if staying.len() > width => {
                let member = self.choose(self.members.clone()).unwrap();
                tracing::debug!("removing {member}");
                if self.oracle.lock().leaving.insert(member) {
                    let remove = async move { pool.remove(&address(member)).await };
                    self.spawn_job(life, "remove", remove);
                }
            }
            0..5 if self.spares.len() > 5 => {
                let spare = self.spares.remove(0);
                tracing::debug!("adding {spare}");
                let add = async move { pool.add(&address(spare), false).await };
                self.spawn_job(life, "add", add);
            }
            5..8 if fits => {
                tracing::debug!("setting {settings:?}");
                let least = self.oracle.lock().parity.min(parity);
                self.oracle.lock().parity = least;
                self.spawn_job(life, "set", async move { pool.set(settings).await });
            }
            8 => self.spawn_job(life, "scrub", async move { pool.scrub().await.map(drop) }),
            _ => self.spawn_job(life, "idle", async move { pool.wait_idle().await }),
        }
    }

    /// Every member that can come back must do so by itself.
    async fn wait_for_members(&mut self, life: &Life) {
        for second in 0.. {
            let members = life.pool.status().members.into_iter();
            let mut away = members.filter(|it| it.problem.is_some());
            let letter = |name: &str| name.chars().last().unwrap();
            let Some(away) = away.find(|it| !self.lost.contains(&letter(&it.name))) else {
                return;
            };
            let member = letter(&away.name);
            if away.state == MemberState::Foreign && self.damaged.get(&member) == Some(&true) {
                self.lost.insert(member);
                self.rig.server(member).kill();
            }
            assert!(second < 100, "it never comes back: {away:?}");
            sleep(millis(1000)).await;
        }
    }

    /// Lets all faults pass, replaces lost members and scrubs. The pool must then be whole, unless
    /// it lacks the room; this says which.
    pub async fn heal(&mut self, life: &mut Life) -> bool {
        join(&mut self.faults).await;
        life.finish_calls().await;
        join(&mut life.job).await;
        tracing::debug!("healing");
        // The pool takes a moment to notice a connection that a fault has broken.
        if !self.oracle.lock().faulty.is_empty() {
            sleep(millis(6000)).await;
        }
        self.wait_for_members(life).await;
        let pool = &life.pool.clone();
        self.note_members(life);
        while self.staying().len() < pool.status().settings.redundancy.width() {
            let Some(spare) = self.spares.pop() else {
                return false;
            };
            pool.add(&address(spare), false).await.expect("adding");
            self.note_members(life);
        }
        for member in self.members.clone() {
            if self.lost.contains(&member) {
                self.oracle.lock().leaving.insert(member);
                match pool.remove(&address(member)).await {
                    Err(_) if self.is_tight => return false,
                    removed => removed.expect("removing a lost member"),
                }
            }
        }
        if !self.damaged.is_empty() {
            let report = pool.scrub().await.expect("scrubbing");
            assert_eq!((report.lost_bytes, report.unchecked.len()), (0, 0));
        }
        pool.wait_idle().await.expect("waiting");
        assert_eq!(pool.check().await.expect("checking"), [""; 0]);
        self.note_members(life);
        let status = pool.status();
        assert_eq!(status.lost_bytes, 0);
        if !status.is_healthy() {
            assert!(self.is_tight, "it does not heal: {status:#?}");
            return false;
        }
        self.veterans = self.members.clone();
        self.lost.clear();
        self.damaged.clear();
        let mut oracle = self.oracle.lock();
        oracle.faulty.clear();
        oracle.parity = status.settings.redundancy.parity();
        oracle.count("heal");
        true
    }

    /// All data is there. Once it is destroyed, all room is back, on the members too, and usable.
    pub async fn reckon(&mut self, life: &mut Life) {
        let is_whole = self.heal(life).await;
        // From here on nothing may fail.
        self.oracle.lock().parity = usize::MAX;
        self.read_all(life).await;
        life.finish_calls().await;
        let names = self.oracle.lock().names();
        for name in names {
            let (volume, change) = match name.split_once('@') {
                Some((volume, snapshot)) => (volume, Change::DestroySnapshot(snapshot.into())),
                None => (&*name, Change::Destroy),
            };
            self.change(life, volume, change).await;
        }
        life.pool.wait_idle().await.unwrap();
        if !is_whole {
            let is_whole = self.heal(life).await || self.spares.is_empty();
            assert!(is_whole, "empty, and not whole: {:#?}", life.pool.status());
        }
        let pool = &life.pool;
        assert_eq!(pool.check().await.unwrap(), [""; 0]);
        let status = pool.status();
        assert!(status.used_bytes <= 64 * KIB, "room leaks: {status:#?}");
        for member in status.members.iter().filter(|it| it.problem.is_none()) {
            let pages = self.rig.lane_pages(member.name.chars().last().unwrap());
            let held = pages.len() as u64 * PAGE;
            let is_back = held <= member.allocated_bytes.min(IDLE_LANES * LANE);
            assert!(is_back, "{held} bytes are still taken: {member:?}");
        }
        pool.create_volume("last", None).await.unwrap();
        let device = pool.open_volume("last").unwrap();
        device.write(Address(0), noise(0, 32 * KIB)).await.unwrap();
        pool.close().await.unwrap();
    }
}
