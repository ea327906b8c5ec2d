//! A model of slow disks: each has one head, serves one request at a time, and ignores the others.

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Geometry;
use crate::geometry::split;

const LONGEST: Duration = Duration::from_secs(3600);

/// What a request costs each disk that it touches.
///
/// ```
/// let latency: jbod_enclosure::Latency = "read=2ms,seek=4ms".parse()?;
/// assert_eq!((latency.read.as_millis(), latency.write.as_millis()), (2, 0));
/// # Ok::<(), jbod_enclosure::LatencyError>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// For a read of any length.
    pub read: Duration,
    /// For a write of any length.
    pub write: Duration,
    /// For moving the head across the whole disk. A shorter way costs in proportion.
    pub seek: Duration,
}

/// A part of a text that is not a latency.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a delay of up to an hour; write them like read=2ms,write=1ms,seek=4ms")]
pub struct LatencyError(String);

impl FromStr for Latency {
    type Err = LatencyError;

    fn from_str(text: &str) -> Result<Self, LatencyError> {
        let mut latency = Self::default();
        for part in text.split(',') {
            let malformed = || LatencyError(part.into());
            let (name, value) = part.split_once('=').ok_or_else(malformed)?;
            let field = match name.trim() {
                "read" => &mut latency.read,
                "write" => &mut latency.write,
                "seek" => &mut latency.seek,
                _ => return Err(malformed()),
            };
            let delay = humantime::parse_duration(value.trim()).ok();
            *field = delay
                .filter(|&delay| delay <= LONGEST)
                .ok_or_else(malformed)?;
        }
        Ok(latency)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    Write,
}

#[derive(Clone)]
struct Head {
    offset: u64,
    free_at: Instant,
}

pub(crate) struct Heads {
    latency: Latency,
    heads: Mutex<Vec<Head>>,
}

impl Heads {
    pub(crate) fn new(latency: Latency, geometry: Geometry) -> Self {
        let heads = vec![
            Head {
                offset: 0,
                free_at: Instant::now()
            };
            geometry.disks() as usize
        ];
        Self {
            latency,
            heads: Mutex::new(heads),
        }
    }

    /// Queues a request on its disks, and returns when the last of them will have served it.
    pub(crate) fn schedule(&self, access: Access, bytes: Range<u64>, disk_size: u64) -> Instant {
        let transfer = match access {
            Access::Read => self.latency.read,
            Access::Write => self.latency.write,
        };
        let (now, mut heads) = (Instant::now(), self.heads.lock());
        let finishes = split(bytes, disk_size).map(|piece| {
            let head = &mut heads[(piece.start / disk_size) as usize];
            let offset = piece.start % disk_size;
            let way = head.offset.abs_diff(offset) as f64 / disk_size as f64;
            head.free_at = head.free_at.max(now) + self.latency.seek.mul_f64(way) + transfer;
            head.offset = offset + (piece.end - piece.start);
            head.free_at
        });
        finishes.max().unwrap_or(now)
    }
}
