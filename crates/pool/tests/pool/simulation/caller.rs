//! Calls on one volume or snapshot, each told to the oracle and checked by it.

use std::sync::Arc;

use bytes::Bytes;
use jbod_device::{Address, Device, Extent};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::content::{Content, LONGEST, Texture};
use super::image::{Cells, bytes_of};
use super::oracle::Oracle;
use crate::disk::PAGE;
use crate::millis;

/// The cells that calls choose from.
pub const WINDOW: usize = 96;
/// The cells of the longest call.
pub const STRIDE: usize = 2 * (LONGEST / PAGE) as usize;

#[derive(Clone)]
pub struct Caller {
    pub name: String,
    pub device: Device,
    pub oracle: Arc<Mutex<Oracle>>,
}

/// How a call changes cells.
#[derive(Debug, Clone, Copy)]
pub enum Way {
    Write(Content),
    /// The caller gives up after so many milliseconds.
    Abandon(Content, u64),
    Discard,
}

impl Caller {
    fn extent(&self, cells: &Cells) -> Extent {
        let range = bytes_of(self.oracle.lock().origin, cells);
        Extent::new(Address(range.start), range.end - range.start)
    }

    /// The cells that the device has.
    pub fn capacity(&self) -> usize {
        2 * ((self.device.size() - self.oracle.lock().origin) / PAGE) as usize
    }

    fn some_cells(&self, random: &mut fastrand::Rng) -> Cells {
        let end = self.capacity().min(WINDOW);
        let start = random.usize(..end);
        let longest = [2, 2, 6, 20, 70][random.usize(..5)];
        let end = end.min(start + random.usize(1..=longest));
        match random.u8(..3) {
            0 => start..end,
            _ => start & !1..end.next_multiple_of(2),
        }
    }

    /// Makes so many calls, one after the other.
    pub async fn run(self, calls: usize, mut random: fastrand::Rng) {
        use Texture::{Noise, Patches, Text, Zeros};
        for _ in 0..calls {
            let cells = self.some_cells(&mut random);
            let texture = [Noise, Noise, Noise, Text, Text, Patches, Zeros][random.usize(..7)];
            let content = Content::new(texture, &mut random);
            match random.u8(..if self.name.contains('@') { 5 } else { 24 }) {
                0..4 => drop(self.read(cells).await),
                4 => self.seek(cells).await,
                5..9 => self.flush().await,
                9..11 => drop(self.change(cells, Way::Discard).await),
                11 => drop(timeout(millis(random.u64(..5)), self.flush()).await),
                12 => {
                    let way = Way::Abandon(content, random.u64(..3));
                    self.change(cells, way).await;
                }
                _ => drop(self.change(cells, Way::Write(content)).await),
            }
        }
    }

    /// Whether it has succeeded.
    pub async fn change(&self, cells: Cells, way: Way) -> bool {
        let content = match way {
            Way::Write(content) | Way::Abandon(content, _) => content,
            Way::Discard => Content::ZEROS,
        };
        {
            let mut oracle = self.oracle.lock();
            let now = oracle.tick();
            let image = &mut oracle.find(&self.name).unwrap().image;
            if !image.begin_write(&cells, content, now) {
                return false;
            }
            tracing::debug!("{now}: {} {way:?} {cells:?}", self.name);
        }
        let extent = self.extent(&cells);
        let data = Bytes::from_static(content.at(&(extent.start.0..extent.end().0)));
        let outcome = match way {
            Way::Write(_) => Some(self.device.write(extent.start, data).await),
            Way::Abandon(_, after) => {
                let write = self.device.write(extent.start, data);
                timeout(millis(after), write).await.ok()
            }
            Way::Discard => Some(self.device.discard(extent).await),
        };
        let mut oracle = self.oracle.lock();
        let (now, has_succeeded) = (oracle.tick(), matches!(outcome, Some(Ok(()))));
        let image = &mut oracle.find(&self.name).unwrap().image;
        image.end_write(&cells, has_succeeded, now);
        let frees = matches!(way, Way::Discard) && (cells.start | cells.end).is_multiple_of(2);
        match outcome {
            Some(Err(error)) if frees => oracle.check_failure("a discard", &error),
            Some(Err(error)) => oracle.check_failure_or_full("a write", &error),
            _ => {}
        }
        has_succeeded
    }

    pub async fn flush(&self) {
        let began = self.oracle.lock().tick();
        match self.device.flush().await {
            Ok(()) => self.oracle.lock().flushed(began),
            Err(error) => self.oracle.lock().check_failure("a flush", &error),
        }
    }

    /// Whether this is a snapshot that is being destroyed, whose reads may fail.
    fn is_going(&self, oracle: &mut Oracle) -> bool {
        let is_changing = |volume: &str| {
            let pending = oracle.pending.as_ref();
            pending.is_some_and(|it| it.volume == volume && it.change.is_destruction())
        };
        self.name
            .split_once('@')
            .is_some_and(|it| is_changing(it.0))
            || oracle.find(&self.name).is_none()
    }

    pub async fn read(&self, cells: Cells) -> Option<Bytes> {
        let (extent, began) = (self.extent(&cells), self.oracle.lock().tick());
        let outcome = self.device.read(extent.start, extent.len as usize).await;
        let oracle = &mut *self.oracle.lock();
        match &outcome {
            Ok(bytes) => oracle.check_read(&self.name, &cells, bytes, began),
            Err(_) if self.is_going(oracle) => {}
            Err(error) => oracle.check_failure(&format!("a read of {}", self.name), error),
        }
        outcome.ok()
    }

    /// What `next_data` skips counts as a read of zeros.
    async fn seek(&self, mut cells: Cells) {
        let (extent, began) = (self.extent(&cells), self.oracle.lock().tick());
        let outcome = self.device.next_data(extent).await;
        let oracle = &mut *self.oracle.lock();
        match outcome {
            Ok(run) => {
                let data = run.map_or(extent.end(), |run| run.start);
                while bytes_of(oracle.origin, &cells).end > data.0 {
                    cells.end -= 1;
                }
                let zeros = Content::ZEROS.at(&(0..extent.len));
                oracle.check_read(&self.name, &cells, zeros, began);
            }
            Err(_) if self.is_going(oracle) => {}
            Err(error) => oracle.check_failure("next_data", &error),
        }
    }

    /// Reads all that has ever been touched.
    pub async fn read_all(&self) {
        let touched = self.oracle.lock().find(&self.name).unwrap().image.len();
        let end = touched.max(WINDOW).min(self.capacity());
        for start in (0..end).step_by(STRIDE) {
            self.read(start..end.min(start + STRIDE)).await;
        }
    }

    /// The window, with zeros for what lies past the device's end.
    pub async fn read_window(&self) -> Option<Vec<u8>> {
        let mut bytes = self.read(0..self.capacity().min(WINDOW)).await?.to_vec();
        bytes.resize(WINDOW / 2 * PAGE as usize, 0);
        Some(bytes)
    }
}
