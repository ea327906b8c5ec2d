//! What a request does not tell about the thread that made it, read from `/proc`.
//!
//! Signals are found here, and not in the kernel's `FUSE_INTERRUPT`, for three reasons. `fuser`
//! refuses that request. It does not tell SIGKILL from a profiler's tick. And none is sent for the
//! `close` that a killed process makes as it exits.

use std::fs;
use std::time::Duration;

use jbod_source::Caller;
use libc::{
    SIGCHLD, SIGCONT, SIGINT, SIGQUIT, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG,
    SIGWINCH,
};

const CAP_FSETID: u64 = 1 << 4;

/// A signal that is pending for a thread, and is a reason to stop waiting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Signal {
    /// It ends the process.
    Fatal,
    /// Someone at the terminal has had enough, and the process has a handler for that.
    Interrupt,
    /// The process is to end in good order, and has a handler for that.
    Terminate,
}

/// The text of `/proc/PID/status`, which is read without any lock that a waiting thread may hold.
struct Status(String);

impl Status {
    /// `None` for the kernel itself, and for a thread outside our PID namespace: both come as 0.
    fn of(thread: u32) -> Option<Self> {
        let text = fs::read(format!("/proc/{thread}/status")).ok()?;
        Some(Self(String::from_utf8_lossy(&text).into_owned()))
    }

    fn field(&self, name: &str) -> &str {
        let mut lines = self.0.lines();
        let found = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        found.unwrap_or_default().trim()
    }

    fn mask(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or(0)
    }

    fn signal(&self) -> Option<Signal> {
        let set = |signals: &[i32]| signals.iter().fold(0u64, |set, it| set | 1 << (it - 1));
        let harmless = set(&[
            SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU,
        ]);
        let held_back = self.mask("SigBlk") | self.mask("SigIgn");
        let pending = (self.mask("SigPnd") | self.mask("ShdPnd")) & !held_back;
        if pending & !self.mask("SigCgt") & !harmless != 0 {
            return Some(Signal::Fatal);
        }
        // An `EINTR` of ours ignores `SA_RESTART`, which timers and reloads by SIGHUP rely on.
        if pending & set(&[SIGINT, SIGQUIT]) != 0 {
            return Some(Signal::Interrupt);
        }
        (pending & set(&[SIGTERM]) != 0).then_some(Signal::Terminate)
    }
}

/// The signal that killed a process stays pending while it exits.
pub(super) fn pending_signal(thread: u32) -> Option<Signal> {
    Status::of(thread)?.signal()
}

/// Whether the kernel has chosen this thread to take a signal. One that was sent to its whole
/// process goes to the first thread, unless that blocks it; which other gets it then is not shown.
pub(super) fn is_signalled(thread: u32) -> bool {
    let Some(status) = Status::of(thread) else {
        return false;
    };
    let taken = |set| status.mask(set) & !status.mask("SigBlk");
    let is_the_only_taker = || {
        let threads = fs::read_dir(format!("/proc/{thread}/task")).into_iter();
        let threads = threads.flatten().flatten();
        let others = threads.filter_map(|it| it.file_name().to_str()?.parse().ok());
        let others = others.filter(|&it| it != thread).filter_map(Status::of);
        others.fold(taken("ShdPnd"), |left, it| left & it.mask("SigBlk")) != 0
    };
    taken("SigPnd") != 0
        || taken("ShdPnd") != 0
            && (status.field("Tgid").parse() == Ok(thread) || is_the_only_taker())
}

/// Whether a file of `group` keeps its setgid bit when `caller` changes it.
pub(super) fn keeps_setgid(caller: Caller, group: u32) -> bool {
    caller.gid == group
        || Status::of(caller.pid).map_or(caller.uid == 0, |status| {
            let mut groups = status.field("Groups").split_whitespace();
            groups.any(|it| it.parse() == Ok(group)) || status.mask("CapEff") & CAP_FSETID != 0
        })
}

/// Whether a file keeps all its set-id bits when `caller` changes it. The capability of any other
/// user may be that of a user namespace, which does not count.
pub(super) fn keeps_set_id(caller: Caller) -> bool {
    caller.uid == 0 && Status::of(caller.pid).is_none_or(|it| it.mask("CapEff") & CAP_FSETID != 0)
}

/// Whether a thread is known to wait in `chown`. Linux tells that only to those who may trace it.
pub(super) async fn is_in_chown(thread: u32) -> bool {
    const CALLS: &[libc::c_long] = &[
        libc::SYS_fchown,
        libc::SYS_fchownat,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_chown,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_lchown,
    ];
    for pause in (0..13).map(|tries| Duration::from_millis(1 << tries)) {
        let text = fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
        match text.split_whitespace().next() {
            // It has sent its request, and is about to sleep.
            Some("running") => tokio::time::sleep(pause).await,
            call => return call.is_some_and(|it| it.parse().is_ok_and(|it| CALLS.contains(&it))),
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_signals_that_end_or_stop_a_program_count() {
        for (signal, also_in, expected) in [
            (libc::SIGKILL, "", Some(Signal::Fatal)),
            (SIGQUIT, "", Some(Signal::Fatal)),
            (SIGINT, "SigCgt", Some(Signal::Interrupt)),
            (SIGTERM, "SigCgt", Some(Signal::Terminate)),
            (libc::SIGALRM, "", Some(Signal::Fatal)),
            (SIGINT, "SigBlk", None),
            (libc::SIGPROF, "SigCgt", None),
            (SIGURG, "SigCgt", None),
            (SIGTSTP, "", None),
        ] {
            let mask = 1u64 << (signal - 1);
            let status = Status(format!("ShdPnd:\t{mask:016x}\n{also_in}:\t{mask:016x}\n"));
            assert_eq!(status.signal(), expected, "{signal} {also_in}");
        }
    }
}
