//! Writes that the device refused for good after they had returned. Each is reported by the file's
//! next write, by its next sync, and by the next sync of everything.

use std::collections::BTreeMap;
use std::sync::Arc;

use jbod_device::OnRefusal;
use parking_lot::Mutex;

use crate::{Ino, Result};

/// A call that is to fail once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Write(Ino),
    SyncFile(Ino),
    Sync,
}

#[derive(Default)]
pub struct Refusals(Arc<Mutex<BTreeMap<Call, jbod_device::Error>>>);

impl Refusals {
    /// For a write to the file `ino`.
    pub fn listener(&self, ino: Ino) -> OnRefusal {
        let unreported = self.0.clone();
        Box::new(move |error| {
            tracing::error!("a write to inode {ino} is lost: {error}");
            let calls = [Call::Write(ino), Call::SyncFile(ino), Call::Sync];
            (unreported.lock()).extend(calls.map(|call| (call, error.clone())));
        })
    }

    pub fn report(&self, call: Call) -> Result<()> {
        Ok(self.0.lock().remove(&call).map_or(Ok(()), Err)?)
    }

    /// Fails if a file has lost a write since its last sync.
    pub fn report_unsynced(&self) -> Result<()> {
        let unreported = self.0.lock();
        let mut unsynced = unreported.range(Call::SyncFile(Ino(0))..Call::Sync);
        Ok((unsynced.next()).map_or(Ok(()), |(_, error)| Err(error.clone()))?)
    }
}
