//! The path of each file that is open or has blocks, which outlasts the kernel's memory of it.
//!
//! A file has at most one path here, and a path at most one file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jbod_source::FileId;
use rustc_hash::FxHashMap;

const FEWEST_TO_SWEEP: usize = 1024;

#[derive(Default)]
pub(super) struct Paths {
    by_file: FxHashMap<FileId, PathBuf>,
    /// All that is under a directory follows that directory.
    by_path: BTreeMap<PathBuf, FileId>,
    sweep_at: usize,
}

impl Paths {
    pub fn of(&self, file: FileId) -> Option<&Path> {
        self.by_file.get(&file).map(PathBuf::as_path)
    }

    /// Returns the other file that had this path until now.
    pub fn set(&mut self, file: FileId, path: PathBuf) -> Option<FileId> {
        if let Some(earlier) = self.by_file.insert(file, path.clone()) {
            self.by_path.remove(&earlier);
        }
        let replaced = self.by_path.insert(path, file)?;
        self.by_file.remove(&replaced);
        Some(replaced)
    }

    /// Takes note of a rename, and returns the files that have lost their paths to it.
    pub fn rename(&mut self, from: &Path, to: &Path, exchange: bool) -> Vec<FileId> {
        let (moved, displaced) = (self.take_under(from), self.take_under(to));
        self.put_under(to, moved);
        if exchange {
            self.put_under(from, displaced);
            return Vec::new();
        }
        displaced.into_iter().map(|(file, _)| file).collect()
    }

    /// Forgets the files that are not `wanted`, whenever their number has doubled.
    pub fn sweep(&mut self, wanted: impl Fn(FileId) -> bool) {
        if self.by_file.len() >= self.sweep_at {
            self.by_file.retain(|&file, _| wanted(file));
            self.by_path
                .retain(|_, file| self.by_file.contains_key(file));
            self.sweep_at = FEWEST_TO_SWEEP.max(self.by_file.len() * 2);
        }
    }

    /// Removes the files at and under `top`, and returns each with the rest of its path.
    fn take_under(&mut self, top: &Path) -> Vec<(FileId, PathBuf)> {
        let following = self.by_path.range(top.to_owned()..);
        let under = following
            .map_while(|(path, &file)| Some((file, path.strip_prefix(top).ok()?.to_owned())));
        let under = Vec::from_iter(under);
        for (file, _) in &under {
            if let Some(path) = self.by_file.remove(file) {
                self.by_path.remove(&path);
            }
        }
        under
    }

    fn put_under(&mut self, top: &Path, files: Vec<(FileId, PathBuf)>) {
        for (file, rest) in files {
            self.set(file, top.iter().chain(&rest).collect());
        }
    }
}
