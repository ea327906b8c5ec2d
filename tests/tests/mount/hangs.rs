//! A source that stops answering: its callers can be killed and time out, and the mount can end.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::ExitStatusExt;
use std::os::unix::thread::JoinHandleExt;
use std::time::{Duration, Instant};

use jbod_tests::*;

use crate::mapped::Mapping;
use crate::*;

/// Longer than any test waits.
const NO_TIMEOUT: &str = "--timeout=1h";

/// A mount of a source whose process can be stopped. Dropping it kills that process first.
struct Stack {
    below: Below,
    mount: Mount,
}

enum Below {
    Server(Server),
    Directory(
        Mount,
        #[allow(dead_code, reason = "it holds the files")] Local,
    ),
}

impl Stack {
    fn on_server(timeout: &str) -> Self {
        let server = Server::start(["--disk-size", "4M"]);
        let first = Mount::start(server.url(), &[]);
        write_durably(first.path("file"), &noise(1, 1 << 20)).unwrap();
        fs::create_dir(first.path("directory")).unwrap();
        first.unmount();
        let mount = Mount::start(server.url(), &[timeout, "--cache-size=0"]);
        let below = Below::Server(server);
        Self { below, mount }
    }

    fn on_directory(timeout: &str) -> Self {
        let volume = Local::new();
        let inner = volume.mount();
        write_durably(inner.path("file"), &noise(1, 1 << 20)).unwrap();
        fs::create_dir(inner.path("directory")).unwrap();
        let mount = Mount::start(inner.root(), &[timeout, "--attr-ttl=1h"]);
        let below = Below::Directory(inner, volume);
        Self { below, mount }
    }

    fn each(timeout: &str) -> impl Iterator<Item = Self> {
        let kinds = [Self::on_server, Self::on_directory].into_iter();
        kinds.filter(|_| has_fuse()).map(move |kind| kind(timeout))
    }

    fn process(&mut self) -> &mut Process {
        match &mut self.below {
            Below::Server(server) => &mut server.process,
            Below::Directory(inner, _) => &mut inner.process,
        }
    }

    fn hang(&mut self) {
        self.process().signal(Signal::STOP);
        let id = self.process().id();
        wait_until("the source has stopped", || {
            threads(id, "stat").all(|it| it.contains(") T "))
        });
    }

    fn resume(&mut self) {
        self.process().signal(Signal::CONT);
    }

    /// Starts a shell script in the mount, and returns once it waits for an answer.
    fn stuck(&self, script: &str) -> Process {
        // Tests that were started in the background inherit an ignored SIGINT.
        let mut command = Command::new("env");
        command.args(["--default-signal=INT", "sh"]);
        command.args(["-c", &format!("cd \"$0\" && exec {script}")]);
        let mut process = Process::start(command.arg(self.mount.root()));
        wait_until_stuck(&mut process);
        process
    }
}

fn wait_until_stuck(process: &mut Process) {
    let mut since = Instant::now();
    process.wait_for("it is stuck", |process| {
        let is_wait = |it: String| it.contains("request_wait") || it.contains("folio_wait");
        if !threads(process.id(), "wchan").any(is_wait) {
            since = Instant::now();
        }
        since.elapsed() > Duration::from_millis(500)
    });
}

fn threads(process: u32, file: &'static str) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter();
    let threads = threads.flatten().flatten();
    threads.filter_map(move |it| fs::read_to_string(it.path().join(file)).ok())
}

/// Sends a signal, and requires the end of the process while the source still hangs.
#[track_caller]
fn ends(stack: &mut Stack, process: &mut Process, signal: Signal) -> std::process::ExitStatus {
    process.signal(signal);
    let (id, start) = (process.id(), Instant::now());
    let is_dead = || threads(id, "stat").all(|it| it.contains(") Z "));
    wait_until("it ends", || is_dead() || start.elapsed().as_secs() > 20);
    if !is_dead() {
        stack.resume();
        panic!("the process survived {signal:?}");
    }
    process.wait()
}

fn open(mount: &Mount, name: &str) -> File {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .open(mount.path(name))
        .unwrap()
}

#[test]
fn callers_of_a_hung_source_can_be_killed_and_interrupted() {
    for mut stack in Stack::each(NO_TIMEOUT) {
        stack.mount.path("file").metadata().unwrap();
        stack.hang();
        for (script, signal) in [
            ("cat file >/dev/null", Signal::KILL),
            (
                "dd if=/dev/zero of=other bs=64k count=1 conv=fsync",
                Signal::TERM,
            ),
            // It has a handler for this signal.
            ("dd if=file of=/dev/null iflag=direct bs=4k", Signal::INT),
        ] {
            let mut caller = stack.stuck(script);
            let status = ends(&mut stack, &mut caller, signal);
            assert_eq!(status.signal(), Some(signal.as_raw()), "{script}");
        }
        stack.resume();
        assert!(fs::read(stack.mount.path("file")).unwrap() == noise(1, 1 << 20));
        stack.mount.unmount();
    }
}

#[test]
fn a_handled_signal_does_not_fail_a_slow_write() {
    extern "C" fn handle(_: i32) {}
    use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGTERM, SIGURG, SIGUSR1, SIGWINCH};
    let signals = [SIGALRM, SIGCHLD, SIGHUP, SIGTERM, SIGURG, SIGUSR1, SIGWINCH];
    for mut stack in Stack::each(NO_TIMEOUT) {
        let file = open(&stack.mount, "file");
        stack.hang();
        let writer = std::thread::spawn(move || file.write_at(&[1; 8192], 0));
        std::thread::sleep(Duration::from_millis(300));
        // SAFETY: the handler does nothing, and the thread has not been joined.
        let before = signals.map(|signal| unsafe {
            let before = libc::signal(signal, handle as *const () as usize);
            libc::pthread_kill(writer.as_pthread_t(), signal);
            before
        });
        // Well past the second after which Ctrl-C would count.
        std::thread::sleep(Duration::from_secs(2));
        stack.resume();
        let written = writer.join().unwrap();
        for (signal, before) in signals.into_iter().zip(before) {
            // SAFETY: it was the handler before.
            unsafe { libc::signal(signal, before) };
        }
        assert_eq!(written.unwrap(), 8192);
    }
}

#[test]
fn the_write_of_a_killed_program_never_lands_after_a_later_one() {
    for mut stack in Stack::each(NO_TIMEOUT) {
        let file = open(&stack.mount, "file");
        file.write_all_at(&[1; 8192], 0).unwrap();
        stack.hang();
        let mut command = Command::new("dd");
        command.args(["if=/dev/zero", "bs=8k", "count=1", "conv=notrunc"]);
        let mut writer = Process::start(command.stdout(file.try_clone().unwrap()));
        drop(command);
        wait_until_stuck(&mut writer);
        ends(&mut stack, &mut writer, Signal::KILL);
        std::thread::scope(|scope| {
            let later = scope.spawn(|| file.write_all_at(&[2; 8192], 0));
            stack.resume();
            later.join().unwrap().unwrap();
        });
        file.sync_all().unwrap();
        drop(file);
        let Stack { below, mount } = stack;
        let again;
        mount.unmount();
        let stored = match &below {
            Below::Directory(inner, _) => inner,
            Below::Server(server) => {
                again = Mount::start(server.url(), &[]);
                &again
            }
        };
        assert!(fs::read(stored.path("file")).unwrap()[..8192] == [2; 8192]);
    }
}

#[test]
fn a_change_that_lands_after_its_caller_was_killed_shows() {
    for mut stack in Stack::each(NO_TIMEOUT) {
        let path = stack.mount.path("file");
        let file = open(&stack.mount, "file");
        file.write_all_at(&[1; 8192], 0).unwrap();
        stack.hang();
        let mut command = Command::new("dd");
        command.args([
            "if=/dev/zero",
            "bs=64k",
            "seek=16",
            "count=1",
            "conv=notrunc",
        ]);
        let mut writer = Process::start(command.stdout(file));
        wait_until_stuck(&mut writer);
        ends(&mut stack, &mut writer, Signal::KILL);
        // The kernel takes note of the old size again, if it can.
        let mut stat = Process::start(Command::new("stat").arg(&path).stdout(closed_pipe()));
        wait_until("it has asked", || {
            threads(stat.id(), "stat").all(|it| !it.contains(") R "))
        });
        stack.resume();
        stat.wait();
        wait_until("the new size shows", || {
            path.metadata().unwrap().len() == 17 << 16
        });
    }
}

#[test]
fn calls_on_a_hung_directory_fail_at_the_timeout_and_work_again_afterwards() {
    if !has_fuse() {
        return;
    }
    let mut stack = Stack::on_directory("--timeout=3s");
    let file = open(&stack.mount, "file");
    stack.hang();
    let mut callers = ["cat file", "ls directory", "mkdir new", "stat -f ."].map(|script| {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("cd \"$0\" && exec {script}")]);
        Process::start(command.arg(stack.mount.root()).env("LC_ALL", "C"))
    });
    for caller in &mut callers {
        // This signal does nothing.
        assert_eq!(ends(&mut stack, caller, Signal::CONT).signal(), None);
        assert!(caller.log().contains("Input/output"), "{}", caller.log());
    }
    assert_eq!(errno(file.write_all_at(b"old", 0)), Errno::IO);
    assert!(stack.mount.process.log().contains("raise --timeout"));
    stack.resume();
    file.write_all_at(b"new", 0).unwrap();
    drop(file);
    assert_eq!(fs::read(stack.mount.path("file")).unwrap()[..3], *b"new");
    stack.mount.unmount();
}

#[test]
fn a_signal_ends_the_mount_of_a_hung_directory_and_frees_its_readers() {
    if !has_fuse() {
        return;
    }
    let mut stack = Stack::on_directory(NO_TIMEOUT);
    stack.hang();
    let mut reader = stack.stuck("cat file");
    let mut program = std::mem::replace(&mut stack.mount.process, idle());
    assert!(ends(&mut stack, &mut program, Signal::INT).success());
    assert!(!stack.mount.point.is_mounted());
    assert!(!reader.wait().success());
}

#[test]
fn unmount_ends_the_mount_of_a_hung_directory_and_tells_of_unanswered_changes() {
    if !has_fuse() {
        return;
    }
    let mut stack = Stack::on_directory("--timeout=3s");
    assert!(!stack.mount.path("new").exists());
    stack.hang();
    let mut caller = stack.stuck("mkdir new");
    ends(&mut stack, &mut caller, Signal::KILL);
    let mut unmount = Process::start(cachefs(&["unmount"]).arg(stack.mount.root()));
    ends(&mut stack, &mut unmount, Signal::CONT);
    assert!(!stack.mount.point.is_mounted(), "{}", unmount.log());
    stack.mount.process.wait();
}

#[test]
fn a_mount_that_is_stopping_can_be_killed() {
    for mut stack in Stack::each(NO_TIMEOUT) {
        let file = open(&stack.mount, "file");
        let mapping = Mapping::of(&file);
        let mut program = std::mem::replace(&mut stack.mount.process, idle());
        let _abort = AbortOnDrop(rustix::fs::minor(file.metadata().unwrap().dev()));
        // Each program that another test starts would close it, and so write the pages out.
        drop(file);
        mapping.store(0, &[7; 1 << 20]);
        stack.hang();
        program.signal(Signal::TERM);
        program.wait_for("it waits on its own mount", |it| {
            threads(it.id(), "stat").any(|it| it.contains(") D "))
                || threads(it.id(), "wchan").any(|it| it.contains("request_wait"))
        });
        let status = ends(&mut stack, &mut program, Signal::KILL);
        assert_eq!(status.signal(), Some(Signal::KILL.as_raw()));
    }
}

#[test]
fn a_detached_mount_that_is_stopping_can_be_killed_while_a_reader_waits() {
    if !has_fuse() {
        return;
    }
    let mut stack = Stack::on_server(NO_TIMEOUT);
    let device = stack.mount.path("file").metadata().unwrap().dev();
    let mut program = std::mem::replace(&mut stack.mount.process, idle());
    let _abort = AbortOnDrop(rustix::fs::minor(device));
    stack.hang();
    let mut reader = stack.stuck("cat file");
    stack.mount.point.detach();
    program.signal(Signal::TERM);
    let start = Instant::now();
    wait_until("it would have begun to drop pages", || {
        threads(program.id(), "stat").any(|it| it.contains(") D ")) || start.elapsed().as_secs() > 0
    });
    ends(&mut stack, &mut program, Signal::KILL);
    assert!(!reader.wait().success());
}

/// Frees a program that waits on its own mount, which nothing else can, if the test has failed.
struct AbortOnDrop(u32);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = "mount -t fusectl none /sys/fs/fuse/connections; echo 1 >/sys/fs/fuse/connections/$0/abort";
            let mut command = Command::new("unshare");
            let _ = command
                .args(["-m", "sh", "-c", script, &self.0.to_string()])
                .status();
        }
    }
}

fn idle() -> Process {
    Process::start(&mut Command::new("true"))
}
