//! The whole stack under random faults: files, over the block cache, on a mirror of simulated servers.
//!
//! Members lose power and are cut off while a client works. Each client then crashes, is taken over
//! or unmounts, and the next must find a clean file system with all that was synced.
//!
//! `JBOD_TEST_SCALE=N` runs N times as many schedules, from the seed `JBOD_STACK_SEED`. A seed fixes
//! the operations and the faults, but not the key of the file system's name hash, so a failure may
//! take a few runs to repeat.

mod client;
mod oracle;
mod schedule;

// The mirror's own simulated servers, and the file system's own workload and model.
#[allow(dead_code)]
#[path = "../../src/tests/rig.rs"]
mod arrays;
#[allow(dead_code)]
#[path = "../../../blockfs/tests/blockfs/model.rs"]
mod model;
#[allow(dead_code)]
#[path = "../../../blockfs/tests/blockfs/rig.rs"]
mod rig;
#[allow(dead_code)]
#[path = "../../src/tests/server.rs"]
mod server;
#[allow(dead_code)]
#[path = "../../../blockfs/tests/blockfs/workload.rs"]
mod workload;

use std::time::Duration;

use jbod_array::*;

use self::client::{Flushes, Settings};
use self::schedule::Schedule;

/// Runs one schedule, and says what the oracle found wrong.
fn run(seed: u64, settings: Settings) -> Result<(), String> {
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let schedule = async { Schedule::new(seed, settings).await.run().await };
        let ended = tokio::time::timeout(Duration::from_secs(3000), schedule).await;
        ended.expect("it hangs")
    })
}

fn survives(write_back: bool, write_window: bool) {
    let first = std::env::var("JBOD_STACK_SEED").map_or(0, |text| text.parse().expect("a seed"));
    let settings = Settings {
        write_back,
        write_window,
        flushes: Flushes::All,
    };
    for seed in first..first + 8 * rig::scale() {
        let outcome = std::panic::catch_unwind(|| run(seed, settings).unwrap());
        assert!(outcome.is_ok(), "repeat with JBOD_STACK_SEED={seed}");
    }
}

#[test]
fn files_on_a_mirror_survive_crashes_power_cuts_partitions_and_takeovers() {
    survives(false, false);
}

#[test]
fn so_they_do_under_write_back() {
    survives(true, false);
}

#[test]
fn so_they_do_with_writes_in_a_window() {
    survives(false, true);
}

#[test]
fn so_they_do_with_a_window_above_write_back() {
    survives(true, true);
}

#[test]
fn the_oracle_objects_when_either_flush_of_a_commit_is_left_out() {
    for (write_back, flushes) in [
        (false, Flushes::NotAfterRecords),
        (true, Flushes::NotAfterData),
    ] {
        let settings = Settings {
            write_back,
            write_window: false,
            flushes,
        };
        let fault = (0..1000).find_map(|seed| Some((seed, run(seed, settings).err()?)));
        println!("{flushes:?}: {:.200?}", fault.expect("no schedule fails"));
    }
}
