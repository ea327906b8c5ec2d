//! `cachefs` on the volumes of pools, through real mounts.

mod disk_cache;
mod full;
mod growing;
mod mounting;
mod schedule;
mod snapshots;
mod stats;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use jbod_tests::*;
use serde_json::Value;
use tempfile::TempDir;

const HOME: &str = "pool:tank/home";

/// A machine with a configuration folder of its own.
struct Machine(TempDir);

impl Machine {
    fn new() -> Self {
        let machine = Self(TempDir::new().unwrap());
        fs::create_dir(machine.path("config")).unwrap();
        machine
    }

    /// One that has the pool `tank` on one member, or `None` without FUSE.
    fn with_pool() -> Option<Self> {
        let machine = has_fuse().then(Self::new)?;
        machine.create_pool("tank", &[]);
        Some(machine)
    }

    /// The pool's one member is in the folder of the same name.
    fn create_pool(&self, name: &str, flags: &[&str]) {
        let member = self.member(name);
        self.jbodadm(&[&["pool", "create", name, &member], flags].concat());
    }

    fn member(&self, folder: &str) -> String {
        let name = format!("local:{}", self.path(folder).display());
        self.jbodadm(&["create", &name, "--size", "128M"]);
        name
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = program(name);
        command.env("JBOD_CONFIG_DIR", self.path("config"));
        command.current_dir(&self.0).args(arguments);
        command
    }

    #[track_caller]
    fn jbodadm(&self, arguments: &[&str]) -> String {
        succeeds(&mut self.command("jbodadm", arguments))
    }

    #[track_caller]
    fn cachefs(&self, arguments: &[&str]) -> String {
        succeeds(&mut self.command("cachefs", arguments))
    }

    /// The one line with which `cachefs` refuses.
    #[track_caller]
    fn refusal(&self, arguments: &[&str]) -> String {
        let message = fails(&mut self.command("cachefs", arguments));
        assert_eq!(message.lines().count(), 1, "{message}");
        message
    }

    #[track_caller]
    fn mount(&self, source: &str, flags: &[&str]) -> Mount {
        let point = MountPoint::create();
        let mut command = self.command("cachefs", &["mount", source]);
        let mut process = Process::start(command.arg(point.path()).args(flags));
        process.wait_for("the file system is mounted", |_| point.is_mounted());
        Mount { process, point }
    }

    /// Takes a snapshot of [`HOME`], and returns its whole name.
    #[track_caller]
    fn snapshot(&self, name: &str) -> String {
        let name = format!("{HOME}@{name}");
        self.jbodadm(&["snapshot", &name]);
        name
    }
}

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names);
    names.sort();
    names
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// The bytes that `df` calls available.
fn available(mount: &Mount) -> u64 {
    let space = rustix::fs::statvfs(mount.root()).unwrap();
    space.f_bavail * space.f_frsize
}

fn source_stats(mount: &Mount) -> Value {
    mount.stats()["sources"][0].take()
}

fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        cannot_run("root");
    }
    is_root
}
