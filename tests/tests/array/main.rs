//! Arrays and `jbodadm`, over real servers and real directories.

mod failover;
mod growth;
mod images;
mod jbodadm;
mod kinds;
mod members;
mod overwriting;
mod readers;
mod repair;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use jbod_tests::{Server, program, succeeds};
use mdadm_client::array::Status;
use mdadm_client::volume::{self, Options, Volume};
use tempfile::TempDir;

const MIB: usize = 1 << 20;

/// Servers with data directories of their own, and a place for files.
struct Site {
    servers: Vec<Server>,
    scratch: TempDir,
}

impl Site {
    /// Each server has 16 disks of `disk_size`.
    fn start(count: usize, disk_size: &str, flags: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        let start = |number| {
            let data = scratch.path().join(format!("server{number}"));
            let own = ["--data", data.to_str().unwrap(), "--disk-size", disk_size];
            Server::start(own.iter().chain(flags))
        };
        let servers = (0..count).map(start).collect();
        Self { servers, scratch }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn url(&self, server: usize) -> String {
        self.servers[server].url()
    }

    fn mirror(&self, servers: &[usize]) -> String {
        let urls: Vec<_> = servers.iter().map(|&server| self.url(server)).collect();
        format!("mirror:{}", urls.join(","))
    }

    fn create_mirror(&self, servers: &[usize]) -> String {
        let name = self.mirror(servers);
        succeeds(&mut self.jbodadm(["create", &name]));
        name
    }

    /// `jbodadm`, working in the scratch directory.
    fn jbodadm<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Command {
        let mut command = program("jbodadm");
        command.args(arguments).current_dir(self.scratch.path());
        command
    }

    /// `jbodadm`, whose standard output is a pipe that its reader has closed.
    fn unread<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Command {
        let mut command = self.jbodadm(arguments);
        command.stdout(std::io::pipe().unwrap().1);
        command
    }

    fn status(&self, volume: &str) -> Status {
        serde_json::from_str(&succeeds(&mut self.jbodadm(["status", volume, "--json"]))).unwrap()
    }

    fn import(&self, volume: &str, bytes: &[u8]) {
        fs::write(self.path("in.img"), bytes).unwrap();
        succeeds(&mut self.jbodadm(["import", volume, "in.img"]));
    }

    /// Requires a volume to start with these bytes, even if only some of its members are named.
    #[track_caller]
    fn assert_holds(&self, volume: &str, bytes: &[u8]) {
        let length = bytes.len().to_string();
        let export = [
            "export",
            volume,
            "out.img",
            "--degraded",
            "--length",
            &length,
        ];
        succeeds(&mut self.jbodadm(export));
        assert!(
            fs::read(self.path("out.img")).unwrap() == bytes,
            "{volume} differs"
        );
    }
}

async fn open(name: &str) -> Volume {
    let name = name.parse().unwrap();
    volume::open(&name, &Options::default()).await.unwrap()
}

/// Inverts one byte of a server's disks, behind its back.
fn flip(data_directory: &Path, address: usize) {
    let path = data_directory.join("data-000");
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, address as u64).unwrap();
    file.write_all_at(&[!byte[0]], address as u64).unwrap();
}
