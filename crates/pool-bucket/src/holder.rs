//! Who holds the lease, and whether a process of this machine is known to have ended.
//!
//! A wrong guess costs no data: it fences a live writer, or waits for a lease to run out.

use std::collections::BTreeSet;
use std::{fs, io, process};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The tokens of this process's writers.
static LIVE: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// As users are told.
    pub name: String,
    /// One boot of one machine, and its process namespace. Empty if unknown.
    pub machine: String,
    pub pid: u32,
}

impl Holder {
    pub fn this_process() -> Self {
        let machine = || -> io::Result<_> {
            let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
            let namespace = fs::read_link("/proc/self/ns/pid")?;
            Ok(format!("{} {}", boot.trim(), namespace.display()))
        };
        Self {
            name: jbod_member::Options::default().holder(),
            machine: machine().unwrap_or_default(),
            pid: process::id(),
        }
    }

    /// Whether `observer` can see that this holder, with this token, is no more.
    pub fn has_ended(&self, token: &str, observer: &Self) -> bool {
        if self.machine.is_empty() || self.machine != observer.machine {
            return false;
        }
        if self.pid == observer.pid {
            return !LIVE.lock().contains(token);
        }
        match fs::read_to_string(format!("/proc/{}/stat", self.pid)) {
            Ok(stat) => stat
                .rsplit(") ")
                .next()
                .is_some_and(|rest| rest.starts_with(['Z', 'X'])),
            // Where /proc hides the processes of other users, it hides the first one too.
            Err(error) => {
                error.kind() == io::ErrorKind::NotFound && fs::metadata("/proc/1").is_ok()
            }
        }
    }
}

/// Random text that names one writer. It counts as live in this process until this is dropped.
pub struct Token(String);

impl Token {
    pub fn new() -> Self {
        let token = random_id();
        LIVE.lock().insert(token.clone());
        Self(token)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        LIVE.lock().remove(&self.0);
    }
}

pub fn random_id() -> String {
    let half = || getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
    format!("{:016x}{:016x}", half(), half())
}
