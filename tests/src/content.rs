//! Making file content, and checking it and the calls on it.

use std::io;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;

use crate::succeeds;

/// `len` random bytes, the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Requires two trees to have the same names, contents and link targets.
#[track_caller]
pub fn assert_same_tree(left: &Path, right: &Path) {
    succeeds(
        Command::new("diff")
            .args(["-rq", "--no-dereference"])
            .args([left, right]),
    );
}

/// The space that the files under `path` take, holes left out.
pub fn bytes_on_disk(path: &Path) -> u64 {
    let listing = succeeds(Command::new("du").arg("-sk").arg(path));
    listing
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        * 1024
}

/// The errno of a call that must fail.
#[track_caller]
pub fn errno<T>(result: io::Result<T>) -> Errno {
    Errno::from_io_error(&result.err().expect("the call succeeded")).unwrap()
}
