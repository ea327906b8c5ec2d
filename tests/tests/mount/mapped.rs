//! What is stored through a mapping is data to `cp` and `tar`, before anyone has synced it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use jbod_tests::*;
use rustix::fs::{SeekFrom, seek};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use crate::*;

const SIZE: usize = 8 << 20;
const AT: usize = 5 << 20;

/// A whole file, mapped shared.
pub struct Mapping(*mut u8, usize);

impl Mapping {
    pub fn of(file: &File) -> Self {
        let len = file.metadata().unwrap().len() as usize;
        let (anywhere, both) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: a new mapping disturbs no other memory.
        let pages = unsafe { mmap(anywhere, len, both, MapFlags::SHARED, file, 0) }.unwrap();
        // SAFETY: it only keeps children from the mapping, whose end would write the pages out.
        unsafe { madvise(pages, len, Advice::LinuxDontFork) }.unwrap();
        Self(pages.cast(), len)
    }

    pub fn store(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= self.1);
        // SAFETY: the range is inside the mapping.
        unsafe { self.0.add(at).copy_from(bytes.as_ptr(), bytes.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping any more.
        unsafe { munmap(self.0.cast(), self.1).unwrap() };
    }
}

/// Runs `check` on a sparse file of each kind of source, whose holes the kernel already holds.
fn on_sparse_files(check: impl Fn(&Path, File, &Mapping)) {
    if !has_fuse() {
        return;
    }
    let (volume, directory) = (Local::new(), TempDir::new().unwrap());
    for mount in [volume.mount(), Mount::start(directory.path(), &[])] {
        let path = mount.path("sparse");
        File::create(&path).unwrap().set_len(SIZE as u64).unwrap();
        fs::read(&path).unwrap();
        assert_eq!(path.metadata().unwrap().blocks(), 0);
        let file = File::options().read(true).write(true).open(&path).unwrap();
        let mapping = Mapping::of(&file);
        check(&path, file, &mapping);
        drop(mapping);
        assert_eq!(fs::read_dir(mount.root()).unwrap().count(), 1);
        mount.unmount();
    }
}

#[test]
fn dirty_pages_are_data_to_seek() {
    on_sparse_files(|path, file, mapping| {
        let reader = File::open(path).unwrap();
        mapping.store(AT, b"dirty");
        assert!(seek(&reader, SeekFrom::Data(0)).unwrap() <= AT as u64);
        mapping.store(0, b"dirty");
        assert!(seek(file, SeekFrom::Hole(0)).unwrap() >= 5);
    });
}

#[test]
fn cp_and_tar_keep_dirty_pages() {
    for script in [
        "cp --sparse=always \"$0/sparse\" .",
        "tar -cSf - -C \"$0\" sparse | tar -xf -",
    ] {
        on_sparse_files(|path, file, mapping| {
            // A child would close it as it starts, and so write the pages out.
            drop(file);
            mapping.store(AT, b"dirty");
            let copies = TempDir::new().unwrap();
            let mut command = Command::new("sh");
            command.args(["-c", script]).arg(path.parent().unwrap());
            succeeds(command.current_dir(&copies));
            let (copy, mut bytes) = (File::open(copies.path().join("sparse")).unwrap(), [0; 5]);
            copy.read_exact_at(&mut bytes, AT as u64).unwrap();
            assert_eq!(&bytes, b"dirty", "{script}");
        });
    }
}

#[test]
fn a_file_with_dirty_pages_has_blocks() {
    on_sparse_files(|path, file, mapping| {
        drop(file);
        path.metadata().unwrap();
        mapping.store(AT, b"dirty");
        assert!(path.metadata().unwrap().blocks() > 0);
    });
}

#[test]
fn a_removed_file_is_freed_after_its_pages_were_written_for_a_seek() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mount = volume.mount();
    let free = || rustix::fs::statvfs(mount.root()).unwrap().f_bfree;
    let file = File::create_new(mount.path("file")).unwrap();
    file.set_len(SIZE as u64).unwrap();
    let mapping = Mapping::of(&file);
    mapping.store(0, &noise(3, SIZE));
    fs::remove_file(mount.path("file")).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(SIZE as u64));
    file.sync_all().unwrap();
    let before = free();
    drop((file, mapping));
    wait_until("its space is free", || {
        File::open(mount.root()).unwrap().sync_all().unwrap();
        free() > before + 1000
    });
}
