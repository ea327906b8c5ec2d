//! The ways in which a mount ends.

use std::fs;

use jbod_tests::*;

use crate::*;

#[test]
fn a_signal_flushes_and_unmounts_even_during_a_copy() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    for signal in [Signal::INT, Signal::TERM] {
        let mut mount = volume.mount();
        let mut file = File::create(mount.path("copy")).unwrap();
        let piece = noise(2, 5000);
        file.write_all(&piece).unwrap();
        let written = std::thread::scope(|scope| {
            let copy =
                scope.spawn(|| 1 + (0..).take_while(|_| file.write_all(&piece).is_ok()).count());
            assert!(mount.process.stop(signal).success());
            copy.join().unwrap()
        });
        assert!(!mount.point.is_mounted());
        assert_eq!(fs::read_dir(mount.root()).unwrap().count(), 0);
        let mount = volume.mount();
        assert!(
            fs::read(mount.path("copy"))
                .unwrap()
                .starts_with(&piece.repeat(written))
        );
        mount.unmount();
    }
    assert_clean(&volume.name());
}

#[test]
fn a_signal_keeps_what_was_written_to_a_mapped_file() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    const LEN: usize = 24 << 20;
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut mount = volume.mount();
    let file = File::create_new(mount.path("mapped")).unwrap();
    file.set_len(LEN as u64).unwrap();
    let (anywhere, both) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the writes stay inside a mapping of our own, which is not used after the signal.
    unsafe {
        let pages = mmap(anywhere, LEN, both, MapFlags::SHARED, &file, 0).unwrap();
        (0..LEN)
            .step_by(8192)
            .for_each(|at| pages.cast::<u8>().add(at).write(7));
        assert!(mount.process.stop(Signal::TERM).success());
        munmap(pages, LEN).unwrap();
    }
    let stored = fs::read(volume.mount().path("mapped")).unwrap();
    assert_eq!(
        stored
            .iter()
            .step_by(8192)
            .filter(|&&byte| byte == 7)
            .count(),
        LEN / 8192
    );
}

#[test]
fn a_signal_leaves_a_later_mount_in_the_same_place_alone() {
    if !has_fuse() {
        return;
    }
    let volumes = [Local::new(), Local::new()];
    let mut detached = volumes[0].mount();
    let _in_use = File::create(detached.path("file")).unwrap();
    detached.point.detach();
    let _later = Process::start(cachefs(&["mount", &volumes[1].name()]).arg(detached.root()));
    wait_until("it is mounted again", || detached.point.is_mounted());
    assert!(detached.process.stop(Signal::TERM).success());
    assert!(detached.point.is_mounted());
}

#[test]
fn unmount_reports_a_last_flush_that_fails() {
    if !has_fuse() {
        return;
    }
    let mut server = Server::start(["--disk-size", "1M"]);
    let mount = Mount::start(server.url(), &["--timeout", "1s"]);
    server.kill();
    let _ = fs::create_dir(mount.path("lost"));
    let mut message = String::new();
    wait_until("it unmounts", || {
        message = fails(cachefs(&["unmount"]).arg(mount.root()));
        !mount.point.is_mounted()
    });
    assert!(
        message.contains("may be lost") && message.contains(&server.url()),
        "{message}"
    );
}

#[test]
fn the_dead_mount_of_a_killed_program_is_cleared_away() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut killed = volume.mount();
    write_durably(killed.path("file"), b"kept").unwrap();
    let point = killed.root().to_str().unwrap().to_owned();
    assert!(refusal(&["mount", &volume.name(), &point]).contains("already mounted"));
    killed.process.stop(Signal::KILL);
    let mut process = Process::start(&mut cachefs(&["mount", &volume.name(), &point]));
    process.wait_for("it is mounted again", |_| {
        fs::read(killed.path("file")).is_ok_and(|bytes| bytes == b"kept")
    });
    assert!(process.stop(Signal::TERM).success());
    assert!(!killed.point.is_mounted());
}
