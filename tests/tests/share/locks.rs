//! `flock` and `fcntl` locks, between machines and at every way in which they end.

use std::os::fd::AsRawFd;
use std::os::unix::thread::JoinHandleExt;
use std::{fs, io};

use jbod_tests::{has_fuse, wait_until};
use libc::{F_GETLK, F_OFD_SETLK, F_RDLCK, F_SETLK, F_SETLKW, F_UNLCK, F_WRLCK};

use crate::*;

/// Returns the lock as the call has left it: its type, its start and its length.
fn fcntl(file: &File, command: i32, kind: i32, start: i64, len: i64) -> io::Result<[i64; 3]> {
    // SAFETY: zeros are a valid `flock`, and the call is given a pointer to one.
    unsafe {
        let mut lock: libc::flock = std::mem::zeroed();
        (lock.l_type, lock.l_start, lock.l_len) = (kind as _, start, len);
        match libc::fcntl(file.as_raw_fd(), command, &mut lock) {
            0 => Ok([lock.l_type.into(), lock.l_start, lock.l_len]),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Whether it gets a process's write lock on those bytes at once.
pub fn takes(file: &File, start: i64, len: i64) -> bool {
    match fcntl(file, F_SETLK, F_WRLCK, start, len) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => false,
        result => result.is_ok() || panic!("{result:?}"),
    }
}

pub fn is_refused(result: Result<(), fs::TryLockError>) -> bool {
    matches!(result, Err(fs::TryLockError::WouldBlock))
}

/// Starts a process that waits for `flock` on `file`, and kills it while it waits.
fn kill_a_waiter(file: &File) {
    let descriptor = file.as_raw_fd();
    // SAFETY: the child makes only system calls, and the parent signals only that child.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::dup2(descriptor, 0);
            libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0);
            libc::_exit(libc::flock(0, libc::LOCK_EX));
        }
        assert!(child > 0);
        wait_until("the child waits for the lock", || {
            let call = fs::read_to_string(format!("/proc/{child}/syscall")).unwrap();
            call.starts_with(&format!("{} ", libc::SYS_flock))
        });
        libc::kill(child, libc::SIGKILL);
        wait_until("the child has ended", || {
            libc::waitpid(child, &mut 0, libc::WNOHANG) == child
        });
    }
}

#[test]
fn locks_conflict_across_machines_and_end_as_their_files_are_closed() {
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    {
        let [ours, theirs, owners] = [&a, &b, &owner.mount].map(|it| open(it.path("file")));
        assert!(takes(&ours, 10, 10) && takes(&theirs, 20, 0));
        assert!(!takes(&theirs, 19, 1) && !takes(&owners, 1 << 40, 1));
        let found = fcntl(&owners, F_GETLK, F_RDLCK, 0, 15).unwrap();
        assert_eq!(found, [F_WRLCK.into(), 10, 10]);
        let found = fcntl(&owners, F_GETLK, F_WRLCK, 0, 10).unwrap();
        assert_eq!(found[0], i64::from(F_UNLCK));

        drop(File::open(a.path("file")).unwrap());
        assert!(takes(&theirs, 0, 0), "any close ends a process's locks");
        ours.try_lock_shared().expect("flock is apart from fcntl");
        owners.try_lock_shared().unwrap();
        assert!(is_refused(theirs.try_lock()));
        owners.unlock().unwrap();
        drop(ours.try_clone().unwrap());
        assert!(is_refused(theirs.try_lock()), "a descriptor is left");
        drop(ours);
        theirs.lock().unwrap();

        let [first, second, theirs] = [&a, &a, &b].map(|it| open(it.path("other")));
        fcntl(&first, F_OFD_SETLK, F_WRLCK, 0, 0).unwrap();
        fcntl(&second, F_OFD_SETLK, F_RDLCK, 0, 0).unwrap_err();
        drop(second);
        assert!(!takes(&theirs, 0, 1), "the lock is the other open file's");
        drop(first);
        fcntl(&theirs, F_SETLKW, F_WRLCK, 0, 1).unwrap();
    }
    owner.finish([a, b]);
}

#[test]
fn waits_for_a_lock_hold_nothing_up_and_end_at_a_signal() {
    extern "C" fn ignore(_: i32) {}
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    let held = open(a.path("lock"));
    held.lock().unwrap();
    // More of them than the mount has threads.
    let counters = [&b, &owner.mount].repeat(5).into_iter().map(|mount| {
        let (lock, count) = (open(mount.path("lock")), mount.path("count"));
        thread::spawn(move || {
            lock.lock().unwrap();
            let before: u32 = fs::read_to_string(&count).unwrap().parse().unwrap();
            fs::write(count, (before + 1).to_string()).unwrap();
        })
    });
    let counters = Vec::from_iter(counters);

    kill_a_waiter(&open(b.path("lock")));
    let file = open(b.path("lock"));
    let waiter = thread::spawn(move || file.lock());
    // SAFETY: the handler does nothing, and the thread is not joined before the last signal.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as *const () as usize;
        libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut());
        wait_until("the signal ends the wait", || {
            libc::pthread_kill(waiter.as_pthread_t(), libc::SIGUSR1);
            waiter.is_finished()
        });
    }
    let error = waiter.join().unwrap().unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::Interrupted);

    fs::write(b.path("count"), "0").unwrap();
    drop(held);
    counters.into_iter().for_each(|it| it.join().unwrap());
    assert_eq!(fs::read(a.path("count")).unwrap(), b"10");
    open(a.path("lock")).lock().unwrap();
    owner.finish([a, b]);
}
