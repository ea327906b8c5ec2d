//! What a test may need beyond Rust. Without it the test says that it did not run, or fails in CI.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

/// Reports that the calling test lacks `what`. The caller then returns.
#[track_caller]
pub fn cannot_run(what: &str) {
    assert!(env::var_os("CI").is_none(), "this test needs {what}");
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    // Unlike `eprintln!`, this is not swallowed when the test passes.
    let _ = writeln!(io::stderr(), "NOT RUN: {test} needs {what}");
}

/// Whether this user can mount FUSE file systems; reports it if not.
#[track_caller]
pub fn has_fuse() -> bool {
    let device = fs::File::options().read(true).write(true).open("/dev/fuse");
    let usable = device.is_ok()
        && (rustix::process::geteuid().is_root()
            || Command::new("fusermount3").arg("-V").output().is_ok());
    if !usable {
        cannot_run("FUSE (/dev/fuse, and root or fusermount3)");
    }
    usable
}

/// The folder of outside data with known right answers; reports it if there is none.
#[track_caller]
pub fn reference_dir() -> Option<PathBuf> {
    let dir = env::var_os("JBOD_REFERENCE_DIR").map(PathBuf::from);
    let dir = dir.filter(|dir| dir.is_dir());
    if dir.is_none() {
        cannot_run("the reference data (JBOD_REFERENCE_DIR)");
    }
    dir
}
