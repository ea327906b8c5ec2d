//! The limit on open files, which bounds the connections.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Left free of connections: a file for each tebibyte, the metrics' connections, and a few more.
const OTHER_FILES: u64 = 320;

/// Raises the limit on open files towards `wanted` connections, and returns how many fit.
pub fn room_for_connections(wanted: usize) -> usize {
    let files = raise_file_limit((wanted as u64).saturating_add(OTHER_FILES));
    wanted.min(files.saturating_sub(OTHER_FILES).max(files / 4) as usize)
}

/// Raises the limit on open files as near to `wanted` as it may, and returns how many of those fit.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let had = limit.current.unwrap_or(u64::MAX).min(wanted);
    let most = limit.maximum.unwrap_or(u64::MAX).min(wanted);
    // macOS has a ceiling of its own below the maximum that it reports.
    let tries = std::iter::successors(Some(most), |files| Some(files / 2));
    let is_granted = |&files: &u64| {
        let current = Some(files);
        setrlimit(Resource::Nofile, Rlimit { current, ..limit }).is_ok()
    };
    let mut tries = tries.take_while(|&files| files > had);
    tries.find(is_granted).unwrap_or(had)
}
