//! A full pool gives ENOSPC and nothing worse, and deleting gives the room back.

use std::fs::File;
use std::io::Write;

use rustix::io::Errno;

use crate::*;

/// Writes until it is refused, and requires that to be about where `df` said.
fn fill(mount: &Mount) {
    let (offered, piece) = (available(mount), noise(1, 1 << 20));
    let mut file = File::create(mount.path("filler")).unwrap();
    let refused = (0..200).try_for_each(|_| file.write_all(&piece));
    assert_eq!(errno(refused), Errno::NOSPC);
    file.sync_all().unwrap();
    let written = file.metadata().unwrap().len();
    assert!(
        written.abs_diff(offered) <= offered / 5,
        "{written} bytes fit, of {offered} offered"
    );
}

#[test]
fn a_pool_can_be_filled_emptied_and_filled_again_also_under_a_snapshot() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mount = machine.mount(HOME, &[]);
    fs::write(mount.path("precious"), noise(2, 100_000)).unwrap();
    let empty = available(&mount);
    let wait_for_room = || wait_until("the room is back", || available(&mount) > empty / 10 * 9);

    fill(&mount);
    fs::remove_file(mount.path("filler")).unwrap();
    wait_for_room();

    fill(&mount);
    let snapshot = machine.snapshot("full");
    fs::remove_file(mount.path("filler")).unwrap();
    assert!(available(&mount) < empty / 5);
    assert_eq!(names(mount.path(".snapshots/full")), ["filler", "precious"]);
    machine.jbodadm(&["destroy", &snapshot]);
    wait_for_room();

    fs::write(mount.path("more"), noise(3, 1 << 20)).unwrap();
    mount.unmount();
    machine.cachefs(&["fsck", HOME]);
    let mount = machine.mount(HOME, &[]);
    assert!(fs::read(mount.path("precious")).unwrap() == noise(2, 100_000));
    mount.unmount();
}
