//! Random schedules of concurrent I/O and faults, checked against the oracle.
//!
//! `JBOD_MIRROR_SCHEDULES` sets how many run, and `JBOD_MIRROR_SEED` the first one's seed.
//! `RUST_LOG=trace` tells what happens in them.

mod checker;
mod faults;
mod oracle;
mod schedule;

use std::ops::Range;
use std::time::Duration;

use tokio::time::timeout;

use self::schedule::Schedule;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn no_schedule_loses_a_flushed_write_or_reads_a_stale_one() {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        let logs = tracing_subscriber::fmt().with_env_filter(filter);
        let _ = logs.with_test_writer().without_time().try_init();
    }
    let first = setting("JBOD_MIRROR_SEED", 0);
    run_schedules(first..first + setting("JBOD_MIRROR_SCHEDULES", 100));
}

fn run_schedules(seeds: Range<u64>) {
    for seed in seeds {
        let run = || {
            fastrand::seed(seed);
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            runtime.block_on(async {
                let schedule = async { Schedule::new(seed).await.run().await };
                timeout(Duration::from_secs(3000), schedule)
                    .await
                    .expect("it hangs");
            });
        };
        assert!(
            std::panic::catch_unwind(run).is_ok(),
            "repeat with JBOD_MIRROR_SEED={seed} JBOD_MIRROR_SCHEDULES=1"
        );
    }
}
