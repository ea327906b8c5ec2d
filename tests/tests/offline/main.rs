//! Mounts of a directory that comes and goes: `--offline`, `--write-later`, `pin` and `sync`.
//! The suite `bucket` has the same for buckets.

mod away;
mod commands;
mod later;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use jbod_tests::{Mount, errno, fails, has_fuse, noise, program, succeeds, wait_until};
use rustix::io::Errno;
use serde_json::Value;
use tempfile::TempDir;

/// A source, a place to put it aside, and a cache directory.
struct Site(TempDir);

impl Site {
    fn new() -> Option<Self> {
        let site = has_fuse().then(|| Self(TempDir::new().unwrap()))?;
        fs::create_dir(site.source()).unwrap();
        Some(site)
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    fn source(&self) -> PathBuf {
        self.path("the source")
    }

    /// A path at the source, wherever that is now.
    fn real(&self, relative: &str) -> PathBuf {
        let aside = Some(self.path("aside")).filter(|it| it.exists());
        aside.unwrap_or(self.source()).join(relative)
    }

    fn put(&self, relative: &str, content: impl AsRef<[u8]>) {
        let path = self.real(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn leave(&self) {
        fs::rename(self.source(), self.path("aside")).unwrap();
    }

    fn come_back(&self) {
        fs::rename(self.path("aside"), self.source()).unwrap();
    }

    /// The kernel trusts nothing, so each call shows what the mount knows.
    fn mount(&self, flags: &[&str]) -> Mount {
        let cache = format!("--cache-dir={}", self.path("cache").display());
        Mount::start(self.source(), &[&[&*cache, "--attr-ttl=0"], flags].concat())
    }
}

fn cachefs(command: &str, path: impl AsRef<Path>) -> Command {
    let mut program = program("cachefs");
    program.args(command.split(' ')).arg(path.as_ref());
    program
}

fn state(mount: &Mount) -> Value {
    mount.stats()["sources"][0]["offline"].take()
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[track_caller]
fn assert_says(said: &str, expected: &str) {
    assert!(said.contains(expected), "{expected:?} is not in {said:?}");
}
