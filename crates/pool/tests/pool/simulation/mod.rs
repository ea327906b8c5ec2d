//! Random schedules of concurrent calls and faults, checked against an oracle. A seed fixes all of
//! a schedule.
//!
//! | variable | |
//! | --- | --- |
//! | `JBOD_POOL_SEED` | the first seed |
//! | `JBOD_POOL_SCHEDULES` | how many run |
//! | `JBOD_POOL_STEPS` | the most steps in each: 50 unless it is set |
//! | `JBOD_POOL_PARITY=1` | only encrypted pools at 2+1 and 4+2 |
//! | `RUST_LOG=debug` | tells of each call and fault; `trace` adds each request to a member |

mod caller;
mod catalog;
mod content;
mod faults;
mod image;
mod oracle;
mod schedule;
mod upkeep;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic;
use std::sync::Once;
use std::time::Duration;

use self::schedule::{Mix, Schedule};
use crate::{scale, setting};

type Tally = BTreeMap<&'static str, u64>;

thread_local! {
    /// A panic in one of the pool's own tasks would otherwise go unnoticed.
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

fn prepare() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            HAS_PANICKED.set(true);
            report(info);
        }));
        if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
            let logs = tracing_subscriber::fmt().with_env_filter(filter);
            let _ = logs.with_test_writer().without_time().try_init();
        }
    });
}

/// What happened in it, or `None` if it has failed.
fn run_schedule(seed: u64, mix: Mix) -> Option<Tally> {
    prepare();
    HAS_PANICKED.set(false);
    let tally = panic::catch_unwind(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let schedule = Box::pin(Schedule::new(seed, mix).run());
            let ended = tokio::time::timeout(Duration::from_secs(5000), schedule).await;
            ended.expect("it hangs")
        })
    });
    tally.ok().filter(|_| !HAS_PANICKED.get())
}

fn run_schedules(seeds: Range<u64>, mix: Mix) -> Tally {
    let (mut total, mut failed) = (Tally::new(), Vec::new());
    for seed in seeds {
        let Some(tally) = run_schedule(seed, mix) else {
            println!("seed {seed} has failed");
            failed.push(seed);
            match failed.len() {
                ..20 => continue,
                _ => break,
            }
        };
        for (event, count) in tally {
            *total.entry(event).or_default() += count;
        }
    }
    println!("{total:?}");
    assert!(
        failed.is_empty(),
        "repeat {failed:?} with JBOD_POOL_PARITY={} JBOD_POOL_SCHEDULES=1 JBOD_POOL_SEED=...",
        u8::from(mix == Mix::Parity)
    );
    total
}

#[test]
fn no_schedule_loses_a_flushed_write_changes_a_snapshot_or_leaks_room() {
    let first = setting("JBOD_POOL_SEED").unwrap_or(0);
    let count = setting("JBOD_POOL_SCHEDULES").unwrap_or(30 * scale());
    let mix = match setting("JBOD_POOL_PARITY") {
        Some(1) => Mix::Parity,
        _ => Mix::Any,
    };
    let tally = run_schedules(first..first + count, mix);
    let events =
        "add adopt clone crash damage differences full heal loss remove rollback scrub set";
    for event in events.split(' ').filter(|_| count >= 300) {
        assert!(tally.contains_key(event), "no schedule had any {event}");
    }
}

/// It found this by going on for ever. A change to the schedules changes what a seed stands for.
#[test]
fn the_mover_comes_to_rest_in_a_full_pool_that_has_gained_a_member() {
    run_schedules(493..494, Mix::Any);
}

#[test]
fn a_full_pool_whose_last_room_is_on_absent_members_still_frees() {
    run_schedules(1094..1095, Mix::Any);
    run_schedules(3171..3172, Mix::Any);
    run_schedules(200559..200560, Mix::Parity);
}

#[test]
fn a_checkpoint_that_found_a_disk_full_is_tried_again_for_whoever_waits() {
    run_schedules(11329..11330, Mix::Any);
}

#[test]
fn a_new_member_takes_no_data_before_the_labels_list_it() {
    run_schedules(73311..73312, Mix::Short);
    run_schedules(85370..85371, Mix::Short);
}

#[test]
fn room_that_is_freed_while_a_member_returns_goes_back_to_its_disk() {
    run_schedules(20288..20289, Mix::Short);
}
