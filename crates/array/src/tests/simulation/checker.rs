//! Calls on a mirror, each told to the oracle when it begins and checked when it ends.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use jbod_device::{Address, Device, Error, Extent};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::oracle::Oracle;

pub const SECTOR: usize = 512;

/// What the calls in flight share with the schedule.
pub struct Checker {
    pub oracle: Mutex<Oracle>,
    /// Disks fill up and rot in this schedule, so calls may fail. In the others, none may.
    pub harsh: bool,
    pub must_reopen: AtomicBool,
}

pub fn content(value: u32, sectors: usize) -> Bytes {
    value.to_le_bytes().repeat(sectors * SECTOR / 4).into()
}

pub fn extent(sectors: &Range<usize>) -> Extent {
    let start = Address((sectors.start * SECTOR) as u64);
    Extent::new(start, (sectors.len() * SECTOR) as u64)
}

impl Checker {
    pub fn failed(&self, began: u64, error: &Error) {
        if self.oracle.lock().is_current(began) {
            assert!(self.harsh, "a call failed: {error}");
            if !matches!(error, Error::NoSpace { .. } | Error::Damaged { .. }) {
                self.must_reopen.store(true, Relaxed);
            }
        }
    }

    /// Writes, or discards if the value is zero. The caller gives up after `deadline`.
    pub fn write(
        self: Arc<Self>,
        device: Device,
        sectors: Range<usize>,
        value: u32,
        deadline: Duration,
    ) -> impl Future<Output = ()> {
        let began = self.oracle.lock().begin_write(sectors.clone(), value);
        async move {
            let extent = extent(&sectors);
            let call = match value {
                0 => device.discard(extent),
                _ => device.write(extent.start, content(value, sectors.len())),
            };
            let result = timeout(deadline, call).await;
            (self.oracle.lock()).end_write(sectors, began, matches!(result, Ok(Ok(()))));
            if let Ok(Err(error)) = result {
                self.failed(began, &error);
            }
        }
    }

    pub fn read(
        self: Arc<Self>,
        device: Device,
        sectors: Range<usize>,
    ) -> impl Future<Output = ()> {
        let began = self.oracle.lock().now();
        async move {
            let extent = extent(&sectors);
            let bytes = match device.read(extent.start, extent.len as usize).await {
                Ok(bytes) => bytes,
                Err(error) => return self.failed(began, &error),
            };
            let mut oracle = self.oracle.lock();
            for (sector, bytes) in sectors.zip(bytes.chunks(SECTOR)) {
                let value = u32::from_le_bytes(bytes[..4].try_into().unwrap());
                assert_eq!(bytes, content(value, 1));
                if oracle.is_current(began) {
                    oracle.check_read(sector, began, value);
                }
            }
        }
    }

    pub fn flush(self: Arc<Self>, device: Device) -> impl Future<Output = ()> {
        let began = self.oracle.lock().now();
        async move {
            match device.flush().await {
                Ok(()) => self.oracle.lock().flushed(began),
                Err(error) => {
                    self.failed(began, &error);
                    self.must_reopen.fetch_or(self.harsh, Relaxed);
                }
            }
        }
    }
}
