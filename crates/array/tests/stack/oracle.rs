//! Knows which states a directory may be found in after a crash. It knows nothing of the layers.
//!
//! They are the one that was last synced and those since. All written bytes are noise, so one that
//! comes from another file, or from a writer that was replaced, fits none of them.

use std::time::Duration;

use blockfs::{FileSystem, FsckMode, Ino, Verdict};
use jbod_device::Device;

use crate::model::{Model, Op};
use crate::workload::{Workload, perform};

/// A program that works in a directory of its own, on one mount after another.
pub struct Worker {
    load: Workload,
    /// From the last state that was synced.
    states: Vec<Model>,
    /// An operation that has begun and not ended.
    pending: Option<Op>,
}

impl Worker {
    /// The caller syncs the new directory.
    pub async fn new(files: &FileSystem, name: &str, seed: u64) -> Self {
        let load = Workload::new(files, name, seed).await;
        Self {
            states: vec![load.model.clone()],
            load,
            pending: None,
        }
    }

    /// Every call must succeed, whatever befalls the members. It may be dropped at any point.
    pub async fn work(&mut self, files: &FileSystem, steps: usize) {
        for _ in 0..steps {
            let op = self.load.choose();
            self.pending = Some(op.clone());
            let outcome = perform(files, &op).await;
            self.pending = None;
            self.load.check_outcome(files, &op, outcome).await;
            self.states.push(self.load.model.clone());
            match self.load.random.u8(..40) {
                0..6 => {
                    files.sync().await.unwrap();
                    self.synced();
                }
                6..12 => _ = self.load.verify_one(files).await,
                12 => tokio::time::sleep(Duration::from_secs(3)).await,
                _ => {}
            }
        }
    }

    pub fn synced(&mut self) {
        self.states = vec![self.load.model.clone()];
    }

    /// Lets go of a mount that has ended.
    pub fn leave(&mut self, files: &FileSystem) {
        self.load.release_all(files);
        self.states.push(self.load.model.clone());
    }

    /// Checks what a new mount shows. That must last from now on.
    pub async fn resume(&mut self, files: &FileSystem) -> Result<(), String> {
        let top = self.load.top;
        let found = Model::read(files, top).await.map_err(|e| e.to_string())?;
        if let Some(op) = self.pending.take() {
            let mut next = self.before_leaving();
            let made = found.0.keys().rfind(|ino| !next.0.contains_key(ino));
            if next.apply(&op, made.copied().unwrap_or(Ino(0))).is_ok() {
                self.states.push(next);
            }
        }
        if !found.is_among(&self.states) {
            let count = self.states.len();
            return Err(format!("{top} is in none of {count} states since its sync"));
        }
        self.load.model = found;
        self.synced();
        Ok(())
    }

    /// The state on which the pending operation began, with the deleted files that were held.
    fn before_leaving(&self) -> Model {
        self.states[self.states.len() - 2].clone()
    }
}

pub async fn check_clean(device: &Device) -> Result<(), String> {
    match blockfs::fsck(device, FsckMode::Check).await {
        Ok(report) if report.verdict() == Verdict::Clean => Ok(()),
        other => Err(format!("fsck: {other:?}")),
    }
}
