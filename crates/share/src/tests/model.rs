//! Random histories of three clients and the owner's own mount, under random faults.
//!
//! `JBOD_SHARE_HISTORIES` sets their number, and `JBOD_SHARE_SEED` the first.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use jbod_source::{Errno, LockKind, NewNode, RenameFlags, Result};
use tokio::time::{sleep, timeout};

use super::history::{Action, Event, History, Object, Value};
use super::kernel::{Descriptor, Kernel};
use super::network::Freezer;
use super::private::Private;
use super::rig::{Remote, Rig};
use crate::SourceKind;

const CLIENTS: usize = 3;
/// The machine that owns the source.
const OWNER: usize = CLIENTS;
const STEPS: usize = 30;
const OBJECTS: [Object; 10] = {
    use Object::*;
    [
        Log, Log, Register, Published, Guarded, Token, Pair, Private, Private, Private,
    ]
};

struct World {
    rig: Rig,
    remotes: Vec<Remote>,
    events: RefCell<Vec<Event>>,
    clock: Cell<u64>,
    /// The machines that have been away for long enough to lose their sessions.
    may_lose: [Cell<bool>; CLIENTS + 1],
    restarts: Cell<u64>,
    running: Cell<usize>,
}

/// The programs on one machine.
struct Machine<'a> {
    world: &'a World,
    index: usize,
    random: Rng,
    /// They stay open through every fault.
    files: Vec<(Object, Arc<Descriptor>)>,
    private: Private,
    has_token: bool,
    /// Its events since it last synced.
    unsynced: Vec<usize>,
}

fn values(bytes: &[u8]) -> Vec<Value> {
    assert_eq!(bytes.len() % 4, 0);
    Vec::from_iter(
        bytes
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(Value::from_le_bytes),
    )
}

fn milliseconds(random: &mut Rng, range: Range<u64>) -> Duration {
    Duration::from_millis(random.u64(range))
}

impl World {
    fn now(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    async fn new(random: &mut Rng) -> Self {
        let kind = [
            SourceKind::Volume,
            SourceKind::Volume,
            SourceKind::Directory,
        ][random.usize(..3)];
        let rig = Rig::new(kind, random.u64(..)).await;
        let kernel = rig.own_mount().unwrap();
        for directory in ["shared", "0", "1", "2", "3"] {
            kernel.make(directory, NewNode::Directory).await.unwrap();
        }
        kernel.create("Log").await.unwrap();
        for (path, value) in [
            ("Register", 0),
            ("Guarded", 0),
            ("shared/Published", 0),
            ("left", 0),
            ("shared/right", 1),
        ] {
            kernel.put(path, &Value::to_le_bytes(value)).await.unwrap();
        }
        kernel.sync().await.unwrap();
        let mut remotes = Vec::new();
        for _ in 0..CLIENTS {
            remotes.push(rig.connect_with(milliseconds(random, 0..4), false).await);
        }
        rig.memory.disk().is_erratic = true;
        Self {
            rig,
            remotes,
            events: RefCell::default(),
            clock: 1.into(),
            may_lose: Default::default(),
            restarts: 0.into(),
            running: (CLIENTS + 1).into(),
        }
    }

    /// In a mild history each fault ends before the next, and is too short to end a session.
    async fn make_faults(&self, mut random: Rng) {
        let is_mild = random.bool();
        for _ in 0..random.usize(1..10) {
            sleep(milliseconds(&mut random, 0..300)).await;
            if self.running.get() == 0 {
                return;
            }
            let index = random.usize(..CLIENTS);
            let is_long = !is_mild && random.u8(..3) == 0;
            let time = milliseconds(&mut random, if is_long { 7_000..14_000 } else { 0..2_000 });
            let remote = &self.remotes[index];
            match random.u8(..10) {
                0 | 1 => remote.link.cut(),
                fault @ 2..=4 => {
                    self.may_lose[index].set(self.may_lose[index].get() || !is_mild);
                    [remote.freezer(), remote.link.wire.clone()][usize::from(fault == 4)]
                        .freeze(time);
                    if is_mild || random.bool() {
                        sleep(time).await;
                    }
                }
                5 if !is_long => {
                    self.rig.owner().tasks().freezer.freeze(time);
                    sleep(time).await;
                }
                _ => {
                    // The second may come while the clients recover from the first.
                    for _ in 0..random.usize(1..4) {
                        self.restarts.set(self.restarts.get() + 1);
                        self.rig.kill().await;
                        sleep(time / 8 * u32::from(random.bool())).await;
                        self.rig.start().await;
                        sleep(milliseconds(&mut random, 0..60)).await;
                    }
                }
            }
        }
    }
}

impl Machine<'_> {
    async fn kernel(&self) -> (Arc<Kernel>, Freezer) {
        loop {
            match (
                self.world.remotes.get(self.index),
                self.world.rig.own_mount(),
            ) {
                (Some(remote), _) => return (remote.kernel.clone(), remote.freezer()),
                (None, Some(kernel)) => return (kernel, Freezer::default()),
                (None, None) => sleep(Duration::from_millis(10)).await,
            }
        }
    }

    async fn run(mut self) -> Self {
        let mut mount = self.kernel().await.0;
        for step in 0..=STEPS {
            let longest = if self.random.u8(..20) == 0 { 2500 } else { 10 };
            sleep(milliseconds(&mut self.random, 0..longest)).await;
            let (kernel, freezer) = self.kernel().await;
            if !Arc::ptr_eq(&std::mem::replace(&mut mount, kernel.clone()), &kernel) {
                self.files.clear();
                self.doubt(self.world.rig.kind == SourceKind::Volume);
            }
            if step < STEPS {
                freezer.clone().govern(self.step(&kernel)).await;
            }
            if step == STEPS || self.random.u8(..12) == 0 {
                let synced = freezer
                    .govern(kernel.unmounted.run_until_cancelled(kernel.sync()))
                    .await;
                let may_fail = self.world.may_lose[self.index].get();
                assert!(
                    may_fail || synced.is_none_or(|it| it.is_ok()),
                    "{} failed to sync",
                    self.index
                );
                self.doubt(synced != Some(Ok(())));
            }
        }
        self.files.clear();
        self.world.running.set(self.world.running.get() - 1);
        self
    }

    fn doubt(&mut self, is_doubtful: bool) {
        for index in self.unsynced.drain(..) {
            self.world.events.borrow_mut()[index].is_doubtful |= is_doubtful;
        }
    }

    async fn step(&mut self, kernel: &Kernel) {
        let (world, object) = (self.world, OBJECTS[self.random.usize(..OBJECTS.len())]);
        let (start, mut action) = (world.now(), Action::Nothing);
        let acting = self.act(kernel, object, start as Value, &mut action);
        let outcome = kernel.unmounted.run_until_cancelled(acting).await;
        let failure = outcome.unwrap_or(Err(Errno::CANCELED)).err();
        if failure.is_some() {
            self.files.retain(|it| it.0 != object);
        }
        let mut events = world.events.borrow_mut();
        self.unsynced.push(events.len());
        events.push(Event {
            machine: self.index,
            object,
            action,
            start,
            end: world.now(),
            failure,
            is_doubtful: failure.is_some(),
        });
    }

    async fn file(&mut self, kernel: &Kernel, object: Object) -> Result<Arc<Descriptor>> {
        if let Some((_, file)) = self.files.iter().find(|it| it.0 == object) {
            return Ok(file.clone());
        }
        let file = Arc::new(kernel.open(&format!("{object:?}")).await?);
        self.files.push((object, file.clone()));
        Ok(file)
    }

    /// Sets `action` before anything can change.
    async fn act(
        &mut self,
        kernel: &Kernel,
        object: Object,
        value: Value,
        action: &mut Action,
    ) -> Result<()> {
        let (bytes, reads) = (value.to_le_bytes(), self.random.bool());
        match object {
            Object::Log | Object::Register => {
                let file = self.file(kernel, object).await?;
                if reads {
                    *action = Action::Read(values(&kernel.read(&file).await?));
                    return Ok(());
                }
                *action = Action::Write(value);
                kernel
                    .write(&file, (object == Object::Register).then_some(0), &bytes)
                    .await?;
            }
            Object::Published if reads => {
                *action = Action::Read(values(&kernel.cat("shared/Published").await?))
            }
            Object::Published => {
                let draft = format!("shared/{value}");
                kernel.put(&draft, &bytes).await?;
                *action = Action::Write(value);
                kernel
                    .rename(&draft, "shared/Published", RenameFlags::empty())
                    .await?;
            }
            Object::Guarded => {
                let (file, pause) = (
                    self.file(kernel, object).await?,
                    milliseconds(&mut self.random, 0..100),
                );
                kernel.flock(&file, LockKind::Write).await?;
                let replacing = async {
                    let old = values(&kernel.read(&file).await?)[0];
                    sleep(pause).await;
                    *action = Action::Replace(old, value);
                    kernel.write(&file, Some(0), &bytes).await
                };
                replacing
                    .await
                    .and(kernel.flock(&file, LockKind::Unlock).await)?;
            }
            Object::Token if std::mem::take(&mut self.has_token) => {
                *action = Action::Give;
                kernel.unlink("shared/Token").await?;
            }
            Object::Token => {
                *action = Action::Take;
                match kernel.create("shared/Token").await {
                    Err(Errno::EXIST) => *action = Action::Nothing,
                    made => self.has_token = made.map(|_| true)?,
                }
            }
            Object::Pair => {
                *action = Action::Change;
                kernel
                    .rename("left", "shared/right", RenameFlags::EXCHANGE)
                    .await?;
            }
            Object::Private if self.random.u8(..8) == 0 => self.private.compare(kernel).await?,
            Object::Private => {
                *action = Action::Change;
                for _ in 0..self.random.usize(1..5) {
                    self.private.change(kernel, &mut self.random).await?;
                }
            }
        }
        Ok(())
    }
}

/// What the histories went through, to show that they test something.
#[derive(Debug, Default)]
struct Totals {
    calls: usize,
    doubtful: usize,
    restarts: u64,
    reconnects: u64,
    recalls: u64,
}

async fn run_history(seed: u64, totals: &mut Totals) -> std::result::Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&mut random).await;
    let machines = Vec::from_iter((0..=OWNER).map(|index| Machine {
        world: &world,
        index,
        random: random.fork(),
        files: Vec::new(),
        private: Private::new(index.to_string()),
        has_token: false,
        unsynced: Vec::new(),
    }));
    let running = join_all(machines.into_iter().map(Machine::run));
    let (machines, ()) = tokio::join!(biased; running, world.make_faults(random));

    // What a newcomer finds after one more crash.
    world.rig.restart().await;
    let (newcomer, mut events) = (world.rig.connect().await, world.events.take());
    for (object, path) in [
        (Object::Log, "Log"),
        (Object::Register, "Register"),
        (Object::Guarded, "Guarded"),
        (Object::Published, "shared/Published"),
    ] {
        let (start, action) = (
            world.now(),
            Action::Read(values(&newcomer.cat(path).await.unwrap())),
        );
        events.push(Event {
            machine: OWNER + 1,
            object,
            action,
            start,
            end: world.now(),
            failure: None,
            is_doubtful: false,
        });
    }
    let history = History(&events);
    history.check()?;
    let swaps = history.of(Object::Pair);
    let (left, count) = (
        values(&newcomer.cat("left").await.unwrap()),
        swaps.clone().count(),
    );
    if swaps.clone().all(|it| !it.is_doubtful) && left != [count as Value % 2] {
        return Err(format!(
            "an exchange was lost or made twice: {:?}",
            Vec::from_iter(swaps)
        ));
    }
    for machine in &machines {
        let mut own = history
            .of(Object::Private)
            .filter(|it| it.machine == machine.index);
        if own.all(|it| !it.is_doubtful) && machine.private.compare(&newcomer).await.is_err() {
            return Err(format!(
                "the files of machine {} differ from its model",
                machine.index
            ));
        }
    }
    if let Some(event) = events.iter().find(|it| !is_excused(&world, &history, it)) {
        return Err(format!("a call failed for no reason: {event:?}"));
    }
    totals.calls += events.len();
    totals.doubtful += events.iter().filter(|it| it.is_doubtful).count();
    totals.restarts += world.restarts.get();
    for status in world.remotes.iter().map(|it| it.client.status()) {
        totals.reconnects += status.reconnects;
        totals.recalls += status.recalls;
    }
    Ok(())
}

fn is_excused(world: &World, history: &History<'_>, event: &Event) -> bool {
    let mut earlier = history.of(event.object).filter(|it| it.start < event.start);
    match (event.failure, event.object) {
        (None | Some(Errno::CANCELED), _) => true,
        (Some(Errno::IO), _) if world.may_lose[event.machine].get() => true,
        // The file lost its name just after it was looked up, and did not outlive a restart or a pause.
        (Some(Errno::IO | Errno::STALE), Object::Published) => {
            history.of(event.object).any(|it| {
                it.machine != event.machine && it.end > event.start && it.start < event.end
            }) || world.may_lose[event.machine].get()
        }
        (Some(Errno::NOENT), Object::Published) => world.may_lose[event.machine].get(),
        // What it took for granted may have been lost.
        (_, Object::Token) => {
            earlier.any(|it| it.is_doubtful) || world.may_lose[event.machine].get()
        }
        (_, Object::Private) => {
            earlier.any(|it| it.is_doubtful && it.machine == event.machine)
                || world.may_lose[event.machine].get()
        }
        _ => false,
    }
}

#[test]
fn no_history_has_a_stale_read_or_a_change_made_twice() {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|it| it.parse::<u64>().unwrap())
    };
    let count =
        number("JBOD_SHARE_HISTORIES").unwrap_or(24 * number("JBOD_TEST_SCALE").unwrap_or(1));
    let (first, mut totals) = (number("JBOD_SHARE_SEED").unwrap_or(0), Totals::default());
    for seed in first..first + count {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        let running = std::panic::AssertUnwindSafe(|| {
            runtime.block_on(async {
                timeout(Duration::from_secs(600), run_history(seed, &mut totals)).await
            })
        });
        let verdict = std::panic::catch_unwind(running).unwrap_or(Ok(Err("a panic".into())));
        if let Err(complaint) = verdict.unwrap_or(Err("a call hangs".into())) {
            panic!("JBOD_SHARE_SEED={seed}: {complaint}");
        }
    }
    println!("{count} histories: {totals:?}");
    assert!(count < 24 || (totals.restarts > count && totals.doubtful < totals.calls / 4));
}
