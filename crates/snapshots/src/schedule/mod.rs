//! When a snapshot is due, and which have had their time. It is a pure function of the snapshots
//! that there are and the time, so a restart, a sleep and a gap need no memory of their own.

mod follow;
mod period;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::SystemTime;

pub use self::follow::follow;
use self::period::Period;
use crate::Snapshot;

/// How many snapshots to keep of each kind of period, written `hourly=24,daily=7,weekly=4`.
///
/// `daily=7` takes one on each day, and keeps the first of each of the last seven days that have
/// one. One snapshot serves every rule that wants it. The periods are `minutely`, `hourly`, `daily`,
/// `weekly`, `monthly` and `yearly`, in UTC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Schedule(BTreeMap<Period, NonZeroU32>);

/// Why a text is not a [`Schedule`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{rule:?} {flaw}; write it like hourly=24,daily=7,weekly=4")]
pub struct ScheduleError {
    rule: String,
    flaw: &'static str,
}

impl Schedule {
    fn is_due(&self, snapshots: &[Snapshot], now: SystemTime) -> bool {
        self.0.keys().any(|period| {
            let mut own = snapshots.iter().filter(|it| it.scheduled);
            !own.any(|it| period.number(it.created) == period.number(now))
        })
    }

    /// The scheduled snapshots that no rule keeps. Those from a period that has yet to come, which
    /// a wrong clock leaves, stay and take nobody's place.
    #[doc(hidden)]
    pub fn expired<'a>(&self, snapshots: &'a [Snapshot], now: SystemTime) -> Vec<&'a Snapshot> {
        let mut own = Vec::from_iter(snapshots.iter().filter(|it| it.scheduled));
        own.sort_by_key(|it| it.created);
        let mut kept = BTreeSet::new();
        for (period, count) in &self.0 {
            let number = |snapshot: &Snapshot| period.number(snapshot.created);
            let present = period.number(now);
            let (past, future) = own.split_at(own.partition_point(|it| number(it) <= present));
            let periods = past.chunk_by(|a, b| number(a) == number(b)).rev();
            let firsts = periods.take(count.get() as usize).map(|all| &all[0]);
            kept.extend(firsts.chain(future).map(|it| &it.name));
        }
        own.retain(|it| !kept.contains(&it.name));
        own
    }
}

impl FromStr for Schedule {
    type Err = ScheduleError;

    fn from_str(text: &str) -> Result<Self, ScheduleError> {
        let mut rules = BTreeMap::new();
        for rule in text.split(',').map(str::trim) {
            let flawed = |flaw| ScheduleError {
                rule: rule.into(),
                flaw,
            };
            let (name, count) = rule.split_once('=').unwrap_or((rule, ""));
            let mut periods = Period::ALL.into_iter();
            let period = periods.find(|it| it.name().eq_ignore_ascii_case(name.trim()));
            let period = period.ok_or_else(|| {
                flawed("is not minutely, hourly, daily, weekly, monthly or yearly")
            })?;
            let count = count.trim().parse();
            let count = count.map_err(|_| flawed("needs a number to keep, of 1 or more"))?;
            if rules.insert(period, count).is_some() {
                return Err(flawed("names its period a second time"));
            }
        }
        Ok(Self(rules))
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rules = self.0.iter().map(|(it, n)| format!("{}={n}", it.name()));
        f.write_str(&Vec::from_iter(rules).join(","))
    }
}
