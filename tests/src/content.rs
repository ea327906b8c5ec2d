//! Making file content, and checking it.

use std::path::Path;
use std::process::Command;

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
