//! A source that is slow, and healthy.

use std::time::Duration;

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use crate::*;

#[test]
fn writes_that_queue_for_longer_than_the_timeout_succeed_while_the_queue_moves() {
    const STRIDE: usize = 64 << 10;
    const LEN: usize = 20 * STRIDE;
    let Some(site) = Site::new() else { return };
    let delay = Duration::from_millis(250);
    let _remote = remote::mount_slow(&site.real(""), "host:", &vec![0; LEN], delay);
    let mount = site.mount(&["--timeout=3s"]);
    let file = open_for_writing(mount.path("a"));
    let (anywhere, both) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the writes stay inside a mapping of our own, which is not used afterwards.
    let synced = unsafe {
        let pages = mmap(anywhere, LEN, both, MapFlags::SHARED, &file, 0).unwrap();
        for at in (0..LEN).step_by(STRIDE) {
            pages.cast::<u8>().add(at).write(7);
        }
        let synced = msync(pages, LEN, MsyncFlags::SYNC);
        munmap(pages, LEN).unwrap();
        synced
    };
    assert_eq!(synced, Ok(()));
    let stored = fs::read(site.real("a")).unwrap();
    assert!(stored.iter().step_by(STRIDE).all(|&byte| byte == 7));
}
