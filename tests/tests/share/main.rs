//! One source on several real mounts: an owner with `--share`, and its `share://` clients.

mod commands;
mod failures;
mod files;
mod locks;

use std::fs::File;
use std::net::Ipv4Addr;
use std::path::Path;
use std::thread;

use jbod_tests::{Mount, MountPoint, Process, Signal, program};
use serde_json::Value;
use tempfile::TempDir;

/// A `cachefs mount --share` that can be killed and started again at the same address.
struct Owner {
    mount: Mount,
    address: String,
    source: String,
    flags: Vec<String>,
    scratch: TempDir,
}

impl Owner {
    /// Shares a new volume.
    fn start(flags: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        let source = format!("local:{}/volume", scratch.path().display());
        Self::of(source, flags, scratch)
    }

    fn of(source: String, flags: &[&str], scratch: TempDir) -> Self {
        // With an address of its own, nothing takes its port while it is down.
        let [a, b, c] = [1..=254, 0..=255, 1..=254].map(fastrand::u8);
        let any_port = format!("{}:0", Ipv4Addr::new(127, a, b, c));
        let flags = Vec::from_iter(flags.iter().map(|it| it.to_string()));
        let mount = share(&source, &any_port, &flags, scratch.path());
        let address = report(&mount)["share"]["address"].as_str().unwrap().into();
        Self {
            mount,
            address,
            source,
            flags,
            scratch,
        }
    }

    fn url(&self) -> String {
        format!("share://{}", self.address)
    }

    fn client(&self) -> Mount {
        self.client_with(&[])
    }

    fn client_with(&self, flags: &[&str]) -> Mount {
        // Only a hang should reach this timeout.
        Mount::start(self.url(), &[flags, &["--timeout=100s"]].concat())
    }

    /// Ends it with `signal`, and starts it again.
    fn restart(&mut self, signal: Signal) {
        let status = self.mount.process.stop(signal);
        assert!(status.success() || signal == Signal::KILL, "{status}");
        self.mount = share(
            &self.source,
            &self.address,
            &self.flags,
            self.scratch.path(),
        );
    }

    /// Unmounts the clients and then itself, and requires a whole volume.
    fn finish(self, clients: impl IntoIterator<Item = Mount>) {
        clients.into_iter().for_each(Mount::unmount);
        self.mount.unmount();
        jbod_tests::succeeds(program("cachefs").args(["fsck", &self.source]));
    }
}

fn share(source: &str, address: &str, flags: &[String], state: &Path) -> Mount {
    let (point, mut command) = (MountPoint::create(), program("cachefs"));
    command.args(["mount", source]).arg(point.path());
    command.args(["--share", address]).args(flags);
    let mut process = Process::start(command.env("XDG_STATE_HOME", state));
    process.wait_for_log("is mounted on");
    Mount { process, point }
}

fn report(mount: &Mount) -> Value {
    mount.stats()["sources"][0].take()
}

/// Opens a file for reading and writing, and makes it if it is missing.
fn open(path: impl AsRef<Path>) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true);
    options.open(path).unwrap()
}

/// Does `work` on all the mounts at once, each with its index.
fn on_each<T: Send>(mounts: &[&Mount], work: impl Fn(usize, &Path) -> T + Sync) -> Vec<T> {
    let (roots, work) = (Vec::from_iter(mounts.iter().map(|it| it.root())), &work);
    thread::scope(|scope| {
        let start = |(index, root)| scope.spawn(move || work(index, root));
        let running = Vec::from_iter(roots.into_iter().enumerate().map(start));
        running.into_iter().map(|it| it.join().unwrap()).collect()
    })
}
