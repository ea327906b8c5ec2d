//! Members whose disks stall or fill up, and whose servers start late or stop answering.

mod disk;
mod limits;
mod space;
mod stalls;
mod start_up;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use jbod_tests::{Server, program, succeeds};

fn write_durably(path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// A server of 1 GiB in `directory`.
fn server_on(directory: &Path) -> Server {
    Server::start(["--disk-size=64M", "--data", directory.to_str().unwrap()])
}

fn local(directory: &Path) -> String {
    format!("local:{}", directory.display())
}

/// Makes an array, or a volume, whose `local:` members have `size`.
fn create(volume: String, size: &str) -> String {
    succeeds(program("jbodadm").args(["create", &volume, "--size", size]));
    volume
}
