//! The policy on made-up clocks, and the loop on tokio's paused one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use jbod_source::Source;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::follow::name_at;
use super::*;
use crate::{Failure, Snapshots};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// Monday, 1 January 2024.
const START: u64 = 1_704_067_200;

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(START + seconds)
}

fn taken(name: &str, created: SystemTime, scheduled: bool) -> Snapshot {
    Snapshot {
        name: name.into(),
        id: 0,
        created,
        scheduled,
    }
}

/// What is left after a round at each of these times.
fn run(rules: &str, mut all: Vec<Snapshot>, times: impl IntoIterator<Item = u64>) -> Vec<Snapshot> {
    let schedule: Schedule = rules.parse().unwrap();
    for now in times.into_iter().map(at) {
        if schedule.is_due(&all, now) {
            all.push(taken(&name_at(now), now, true));
        }
        let expired = Vec::from_iter(schedule.expired(&all, now).into_iter().cloned());
        all.retain(|it| !expired.contains(it));
        assert!(!schedule.is_due(&all, now), "it destroyed what it needs");
    }
    all
}

fn names(all: &[Snapshot]) -> Vec<&str> {
    let names = all.iter().map(|it| it.name.trim_start_matches("auto-"));
    names.collect()
}

#[test]
fn each_rule_keeps_the_first_of_its_latest_periods_and_they_share() {
    let times = (0..16 * DAY + 2 * HOUR).step_by(1800);
    let left = run("hourly=3,daily=2,weekly=2", Vec::new(), times);
    let expected = [
        "2024-01-08T000000Z",
        "2024-01-15T000000Z",
        "2024-01-16T000000Z",
        "2024-01-16T230000Z",
        "2024-01-17T000000Z",
        "2024-01-17T010000Z",
    ];
    assert_eq!(names(&left), expected);
}

#[test]
fn months_and_years_follow_the_calendar_even_in_the_middle_of_a_week() {
    let days = (0..=400).map(|day| day * DAY);
    let left = run("weekly=1,monthly=2,yearly=2", Vec::new(), days);
    let days = Vec::from_iter(names(&left).into_iter().map(|name| &name[..10]));
    assert_eq!(
        days,
        ["2024-01-01", "2025-01-01", "2025-02-01", "2025-02-03"]
    );
}

#[test]
fn a_long_gap_costs_one_old_snapshot_and_brings_one_new() {
    let left = run("daily=3", Vec::new(), [0, DAY, 2 * DAY, 366 * DAY + 90]);
    let expected = [
        "2024-01-02T000000Z",
        "2024-01-03T000000Z",
        "2025-01-01T000130Z",
    ];
    assert_eq!(names(&left), expected);
}

#[test]
fn a_snapshot_taken_by_hand_is_neither_counted_nor_destroyed_whatever_its_name() {
    let by_hand = taken("auto-mine", at(0), false);
    let left = run("hourly=1", vec![by_hand.clone()], [1]);
    assert_eq!(names(&left), ["mine", "2024-01-01T000001Z"]);
    let left = run("hourly=1", left, [HOUR]);
    assert_eq!(names(&left), ["mine", "2024-01-01T010000Z"]);
}

#[test]
fn a_clock_that_was_far_ahead_does_not_stop_or_thin_the_present() {
    let left = run("hourly=2", Vec::new(), [0, 9000 * DAY, HOUR, 2 * HOUR]);
    assert_eq!(
        names(&left)[1..],
        ["2024-01-01T010000Z", "2024-01-01T020000Z"]
    );
    assert_eq!(left[0].created, at(9000 * DAY));
}

#[test]
fn any_run_keeps_what_each_rule_promises_and_no_more() {
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for seed in 0..20 * scale {
        let mut random = fastrand::Rng::with_seed(seed);
        let rules = Period::ALL.map(|period| (period, random.usize(1..5)));
        let rules = random.choose_multiple(rules, 3);
        let text = Vec::from_iter(rules.iter().map(|(it, n)| format!("{}={n}", it.name())));
        let mut now = 0;
        let times = Vec::from_iter((0..200).map(|_| {
            let longest = 1 << random.u32(1..24);
            now += random.u64(..longest);
            now
        }));
        let left = run(&text.join(","), Vec::new(), times.clone());
        let mut promised = BTreeSet::new();
        for (period, count) in rules {
            let mut firsts = times.clone();
            firsts.dedup_by_key(|time| period.number(at(*time)));
            promised.extend(firsts.into_iter().rev().take(count).map(at));
        }
        let left = BTreeSet::from_iter(left.iter().map(|it| it.created));
        assert_eq!(left, promised, "seed {seed}");
    }
}

#[test]
fn a_mistake_is_named_with_an_example() {
    let schedule: Schedule = " Daily=7, hourly = 24".parse().unwrap();
    assert_eq!(schedule.to_string(), "hourly=24,daily=7");
    for (text, flaw) in [
        ("", "is not minutely"),
        ("hourly=2,", "is not minutely"),
        ("dayly=7", "\"dayly=7\" is not minutely"),
        ("daily", "needs a number"),
        ("daily=0", "needs a number"),
        ("daily=-1", "needs a number"),
        ("daily=99999999999", "needs a number"),
        ("daily=1,daily=2", "a second time"),
    ] {
        let message = text.parse::<Schedule>().unwrap_err().to_string();
        assert!(
            message.contains(flaw) && message.contains("hourly=24"),
            "{message}"
        );
    }
}

struct Volume {
    all: Mutex<Vec<Snapshot>>,
    started: Instant,
    /// How far the clock has gone while timers stood still.
    slept: AtomicU64,
    is_full: AtomicBool,
}

impl Volume {
    fn now(&self) -> SystemTime {
        at(10 + self.slept.load(SeqCst)) + self.started.elapsed()
    }
}

#[async_trait]
impl Snapshots for Volume {
    async fn list(&self) -> Result<Vec<Snapshot>, Failure> {
        Ok(self.all.lock().clone())
    }

    async fn open(&self, _: &Snapshot) -> Result<Arc<dyn Source>, Failure> {
        unreachable!("a schedule opens none")
    }

    async fn take(&self, name: &str) -> Result<(), Failure> {
        if self.is_full.load(SeqCst) {
            return Err("full".into());
        }
        self.all.lock().push(taken(name, self.now(), true));
        Ok(())
    }

    async fn destroy(&self, snapshot: &Snapshot) -> Result<(), Failure> {
        self.all.lock().retain(|it| it != snapshot);
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_on_the_hour_and_within_a_minute_of_a_sleep_or_a_failure() {
    let volume = Volume {
        all: Mutex::default(),
        started: Instant::now(),
        slept: 0.into(),
        is_full: false.into(),
    };
    let (schedule, mut failures) = ("hourly=3".parse().unwrap(), 0);
    let report = |outcome: Result<(), Failure>| failures += u32::from(outcome.is_err());
    let days = async {
        sleep(Duration::from_secs(HOUR)).await;
        let first = ["2024-01-01T000010Z", "2024-01-01T010000Z"];
        assert_eq!(names(&volume.all.lock()), first);
        volume.slept.store(DAY, SeqCst);
        sleep(Duration::from_secs(60)).await;
        volume.is_full.store(true, SeqCst);
        sleep(Duration::from_secs(HOUR)).await;
        volume.is_full.store(false, SeqCst);
        sleep(Duration::from_secs(60)).await;
    };
    tokio::select! {
        never = follow(&schedule, &volume, || volume.now(), report) => match never {},
        () = days => {}
    }
    let expected = [
        "2024-01-01T010000Z",
        "2024-01-02T010100Z",
        "2024-01-02T020200Z",
    ];
    assert_eq!(names(&volume.all.lock()), expected);
    assert_eq!(failures, 2);
}
