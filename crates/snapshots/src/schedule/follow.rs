//! Takes and destroys snapshots as a schedule says. What fails is tried again a minute later.

use std::convert::Infallible;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{Datelike, Timelike};
use tokio::time::sleep;

use super::{Schedule, period};
use crate::{Failure, Snapshots};

/// Follows `schedule` until the future is dropped. `clock` tells the time, and `report` is given
/// the outcome of each round.
pub async fn follow(
    schedule: &Schedule,
    snapshots: &dyn Snapshots,
    clock: impl Fn() -> SystemTime,
    mut report: impl FnMut(Result<(), Failure>),
) -> Infallible {
    loop {
        report(round(schedule, snapshots, clock()).await);
        // Timers stand still while the machine sleeps, and the clock can be set. So it is read
        // again at the start of every minute, which is also when each period starts.
        let now = clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let within_minute = Duration::new(now.as_secs() % 60, now.subsec_nanos());
        sleep(Duration::from_secs(60) - within_minute).await;
    }
}

async fn round(
    schedule: &Schedule,
    snapshots: &dyn Snapshots,
    now: SystemTime,
) -> Result<(), Failure> {
    let (mut listed, mut outcome) = (snapshots.list().await?, Ok(()));
    if schedule.is_due(&listed, now) {
        outcome = snapshots.take(&name_at(now)).await;
        listed = snapshots.list().await?;
    }
    // Even after a failure, which may have been for want of room.
    for expired in schedule.expired(&listed, now) {
        outcome = outcome.and(snapshots.destroy(expired).await);
    }
    outcome
}

/// Such names sort by time, and need no quotes in a shell or for `scp`.
pub(super) fn name_at(time: SystemTime) -> String {
    let at = period::date(time);
    let (year, month, day) = (at.year(), at.month(), at.day());
    let (hour, minute, second) = (at.hour(), at.minute(), at.second());
    format!("auto-{year}-{month:02}-{day:02}T{hour:02}{minute:02}{second:02}Z")
}
