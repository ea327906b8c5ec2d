//! Pools and `jbodadm`, as whole programs over real servers and directories.

mod members;
mod secrets;
mod setup;
mod sharing;
mod unattended;
mod volumes;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use jbod_tests::{MountPoint, Process, Server, fails, program, succeeds};
use mdadm_client::array::Status;
use serde_json::Value;
use tempfile::TempDir;

const MIB: usize = 1 << 20;

/// A machine: a folder for its pools' files, and a place for all else.
struct Machine {
    scratch: TempDir,
}

impl Machine {
    fn new() -> Self {
        let scratch = TempDir::new().unwrap();
        fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
        Self { scratch }
    }

    /// With the pool `tank` on one directory.
    fn with_pool() -> Self {
        let machine = Self::new();
        machine.run("pool create tank local:a --size 256M");
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Servers of 128 MiB, and their addresses with spaces between.
    fn servers(&self, count: usize, flags: &[&str]) -> (Vec<Server>, String) {
        let start = |number| {
            let data = self.path(&format!("server{number}"));
            Server::start(
                ["--data", data.to_str().unwrap(), "--disk-size", "8M"]
                    .iter()
                    .chain(flags),
            )
        };
        let servers = Vec::from_iter((0..count).map(start));
        let urls = Vec::from_iter(servers.iter().map(Server::url)).join(" ");
        (servers, urls)
    }

    fn prepare(&self, mut command: Command, arguments: &str) -> Command {
        command
            .args(arguments.split(' '))
            .current_dir(self.scratch.path());
        command
            .env("JBOD_CONFIG_DIR", self.path("config"))
            .env("XDG_STATE_HOME", self.path("state"));
        command
    }

    fn jbodadm(&self, arguments: &str) -> Command {
        self.prepare(program("jbodadm"), arguments)
    }

    #[track_caller]
    fn run(&self, arguments: &str) -> String {
        succeeds(&mut self.jbodadm(arguments))
    }

    /// Requires an error of one line with these words, and returns it.
    #[track_caller]
    fn refused(&self, arguments: &str, words: &[&str]) -> String {
        let said = fails(&mut self.jbodadm(arguments));
        let message = said.lines().last().unwrap_or_default();
        assert!(message.starts_with("jbodadm: "), "{arguments}: {said}");
        assert!(
            words.iter().all(|word| message.contains(word)),
            "{arguments}: {said}"
        );
        message.into()
    }

    /// Runs the first command that a message advises, with a word of it filled in.
    #[track_caller]
    fn follow(&self, message: &str, (blank, word): (&str, &str)) -> String {
        let advice = message
            .split("`jbodadm ")
            .nth(1)
            .and_then(|it| it.split('`').next());
        self.run(&advice.expect("it advises no command").replace(blank, word))
    }

    #[track_caller]
    fn status(&self, volume: &str) -> Status {
        serde_json::from_str(&self.run(&format!("status {volume} --json"))).unwrap()
    }

    #[track_caller]
    fn list(&self) -> Vec<Value> {
        let listing: Value = serde_json::from_str(&self.run("list pool:tank --json")).unwrap();
        listing["volumes"].as_array().unwrap().clone()
    }

    #[track_caller]
    fn import(&self, volume: &str, bytes: &[u8]) {
        fs::write(self.path("in.img"), bytes).unwrap();
        self.run(&format!("import {volume} in.img --force"));
    }

    /// Makes a volume that starts with these bytes.
    #[track_caller]
    fn store(&self, volume: &str, bytes: &[u8]) {
        self.run(&format!("create {volume} --size 64M"));
        self.import(volume, bytes);
    }

    #[track_caller]
    fn assert_holds(&self, volume: &str, bytes: &[u8]) {
        self.run(&format!("export {volume} out.img --length {}", bytes.len()));
        assert!(
            fs::read(self.path("out.img")).unwrap() == bytes,
            "{volume} differs"
        );
        fs::remove_file(self.path("out.img")).unwrap();
    }

    /// `jbodadm nbd`, and the name of its export.
    #[track_caller]
    fn serve(&self, volume: &str) -> (Process, String) {
        let mut process =
            Process::start(&mut self.jbodadm(&format!("nbd {volume} --listen 127.0.0.1:0")));
        let url = |process: &Process| {
            Some(
                process
                    .log()
                    .split_once(") at ")?
                    .1
                    .split_once('\n')?
                    .0
                    .to_owned(),
            )
        };
        process.wait_for("it serves", |process| url(process).is_some());
        let url = url(&process).unwrap();
        (process, url)
    }

    #[track_caller]
    fn mount(&self, volume: &str) -> (Process, MountPoint) {
        let point = MountPoint::create();
        let mut command = self.prepare(program("cachefs"), &format!("mount {volume}"));
        let mut process = Process::start(command.arg(point.path()));
        process.wait_for("the file system is mounted", |_| point.is_mounted());
        (process, point)
    }
}

#[track_caller]
fn unmount((mut process, point): (Process, MountPoint)) {
    point.unmount();
    assert!(process.wait().success());
}
