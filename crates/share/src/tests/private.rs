//! A directory that only one machine changes, beside a model of what it must hold.

use std::collections::BTreeMap;

use jbod_source::{Errno, RenameFlags, Result};

use super::kernel::Kernel;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

pub struct Private {
    directory: String,
    names: BTreeMap<&'static str, usize>,
    files: Vec<Vec<u8>>,
}

/// An error that the model allows is no outcome of a fault.
fn expect<T>(outcome: Result<T>, expected: Result<()>) -> Result<bool> {
    match outcome.map(drop) {
        Err(errno @ (Errno::IO | Errno::STALE)) => Err(errno),
        outcome if outcome == expected => Ok(outcome.is_ok()),
        _ => Err(Errno::BADMSG),
    }
}

impl Private {
    pub fn new(directory: String) -> Self {
        let (names, files) = Default::default();
        Self {
            directory,
            names,
            files,
        }
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.directory)
    }

    /// `EBADMSG` if the outcome is not the model's.
    pub async fn change(&mut self, kernel: &Kernel, random: &mut fastrand::Rng) -> Result<()> {
        let [name, other] = [(); 2].map(|()| NAMES[random.usize(..NAMES.len())]);
        let (path, other_path) = (self.path(name), self.path(other));
        let (file, other_file) = (
            self.names.get(name).copied(),
            self.names.get(other).copied(),
        );
        let exists = |it: Option<usize>| it.map(drop).ok_or(Errno::NOENT);
        let is_free = |it: Option<usize>| it.map_or(Ok(()), |_| Err(Errno::EXIST));
        let bytes = Vec::from_iter((0..random.usize(1..6)).map(|_| random.u8(1..)));
        match (random.u8(..9), file) {
            (0, _) | (1..=5, None) => {
                if expect(kernel.put(&path, &bytes).await, is_free(file))? {
                    self.names.insert(name, self.files.len());
                    self.files.push(bytes);
                }
            }
            (1, Some(file)) => {
                kernel
                    .write(&kernel.open(&path).await?, None, &bytes)
                    .await?;
                self.files[file].extend(bytes);
            }
            (2, Some(file)) => {
                kernel
                    .truncate(&kernel.open(&path).await?, bytes.len() as u64)
                    .await?;
                self.files[file].resize(bytes.len(), 0);
            }
            (3, Some(file)) => {
                kernel
                    .write(&kernel.open(&path).await?, Some(0), &bytes)
                    .await?;
                let old = &mut self.files[file];
                old.splice(..bytes.len().min(old.len()), bytes);
            }
            (4, Some(file)) => {
                if expect(kernel.link(&path, &other_path).await, is_free(other_file))? {
                    self.names.insert(other, file);
                }
            }
            (5, Some(file)) => {
                let swapped = kernel
                    .rename(&path, &other_path, RenameFlags::EXCHANGE)
                    .await;
                if expect(swapped, exists(other_file))? {
                    self.names
                        .extend([(name, other_file.unwrap()), (other, file)]);
                }
            }
            (6, _) => {
                expect(kernel.unlink(&path).await, exists(file))?;
                self.names.remove(name);
            }
            _ => {
                let renamed = kernel
                    .rename(&path, &other_path, RenameFlags::empty())
                    .await;
                if expect(renamed, exists(file))? && file != other_file {
                    self.names.remove(name);
                    self.names.insert(other, file.unwrap());
                }
            }
        }
        Ok(())
    }

    pub async fn compare(&self, kernel: &Kernel) -> Result<()> {
        let mut is_same = kernel
            .list(&self.directory)
            .await?
            .iter()
            .eq(self.names.keys());
        for (name, &file) in &self.names {
            is_same = is_same && kernel.cat(&self.path(name)).await? == self.files[file];
        }
        is_same.then_some(()).ok_or(Errno::BADMSG)
    }
}
