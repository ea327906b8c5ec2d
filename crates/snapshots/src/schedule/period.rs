//! The calendar's periods, in UTC, so that neither a time zone nor summer time repeats or skips one.

use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Datelike, Utc};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Period {
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

/// A time that no calendar has counts as the nearest that one does.
pub(super) fn date(time: SystemTime) -> DateTime<Utc> {
    let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let seconds = i64::try_from(seconds.as_secs()).ok();
    (seconds.and_then(DateTime::from_timestamp_secs)).unwrap_or(DateTime::<Utc>::MAX_UTC)
}

impl Period {
    pub const ALL: [Self; 6] = {
        use Period::*;
        [Minute, Hour, Day, Week, Month, Year]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::Minute => "minutely",
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        }
    }

    /// The same throughout one such period, and higher in the next.
    pub fn number(self, time: SystemTime) -> i64 {
        let date = date(time);
        let (seconds, year) = (date.timestamp(), i64::from(date.year()));
        match self {
            Self::Minute => seconds / 60,
            Self::Hour => seconds / 3600,
            Self::Day => seconds / 86_400,
            // 1970 began on a Thursday, and weeks begin on Monday.
            Self::Week => (seconds / 86_400 + 3) / 7,
            Self::Month => year * 12 + i64::from(date.month0()),
            Self::Year => year,
        }
    }
}
