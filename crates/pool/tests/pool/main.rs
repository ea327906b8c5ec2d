//! Tests of the pool through its public API, on simulated members and a paused clock.
//! `JBOD_TEST_SCALE=N` makes the seeded ones do N times as much.

mod corruption;
mod disk;
mod file_system;
mod members;
mod process;
mod refusals;
mod rig;
mod samples;
mod secrecy;
mod server;
mod simulation;
mod volumes;

use std::time::Duration;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// Where a member's two labels lie.
const LABELS: [u64; 2] = [256 * KIB, 512 * KIB];
/// Where its lanes begin.
const LANES: u64 = MIB;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().expect(name))
}

fn scale() -> u64 {
    setting("JBOD_TEST_SCALE").unwrap_or(1)
}
