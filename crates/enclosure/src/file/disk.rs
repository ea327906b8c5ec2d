//! A sparse file of the operating system. All that only Linux has is here, each with a fallback.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::{fs, io};

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::{File, Wait};
use crate::Space;
use crate::geometry::split;

/// The most bytes in one system call that writes. Linux caches a write in units as large as the
/// write, and on ext4 every later write into a unit costs in proportion to the unit's size.
const LONGEST_WRITE: u64 = 64 << 10;

pub(crate) struct DiskFile {
    file: fs::File,
    /// tmpfs has no disk to wait for, and refuses to be asked not to.
    in_memory: bool,
}

impl DiskFile {
    pub(crate) fn new(file: fs::File) -> Self {
        #[cfg(target_os = "linux")]
        let in_memory = rustix::fs::fstatfs(&file).is_ok_and(|fs| fs.f_type == 0x0102_1994);
        #[cfg(not(target_os = "linux"))]
        let in_memory = false;
        Self { file, in_memory }
    }

    /// For a file that is written a few bytes at a time: reading ahead would cache it in large units.
    pub(crate) fn without_read_ahead(self) -> Self {
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::Random);
        self
    }

    /// Appends up to `len` bytes, without first zeroing the room for them.
    fn read_once(&self, at: u64, len: usize, into: &mut Vec<u8>, wait: Wait) -> io::Result<usize> {
        into.reserve(len);
        let (fd, room) = (
            self.file.as_raw_fd(),
            into.spare_capacity_mut().as_mut_ptr().cast(),
        );
        let at = at.try_into().map_err(io::Error::other)?;
        let read = match if self.in_memory { Wait::Allowed } else { wait } {
            // SAFETY: `room` points to at least `len` writable bytes.
            Wait::Allowed => unsafe { libc::pread(fd, room, len, at) },
            #[cfg(target_os = "linux")]
            Wait::Never => {
                let room = libc::iovec {
                    iov_base: room,
                    iov_len: len,
                };
                // SAFETY: the one `iovec` describes at least `len` writable bytes.
                unsafe { libc::preadv2(fd, &room, 1, at, libc::RWF_NOWAIT) }
            }
            #[cfg(not(target_os = "linux"))]
            Wait::Never => return Err(io::ErrorKind::WouldBlock.into()),
        };
        let read = usize::try_from(read).map_err(|_| io::Error::last_os_error())?;
        // SAFETY: the kernel has filled `read` bytes of the spare capacity, and `read <= len`.
        unsafe { into.set_len(into.len() + read) };
        Ok(read)
    }

    /// Zeroes what is not zero, for file systems that cannot punch holes.
    fn overwrite_with_zeros(&self, range: Range<u64>) -> io::Result<()> {
        for piece in split(range, 4096) {
            let mut bytes = self.read_vec(piece.clone())?;
            if bytes.iter().any(|&byte| byte != 0) {
                bytes.fill(0);
                self.write(piece.start, &bytes)?;
            }
        }
        Ok(())
    }
}

impl File for DiskFile {
    fn read(&self, mut range: Range<u64>, into: &mut Vec<u8>, wait: Wait) -> io::Result<()> {
        while !range.is_empty() {
            match self.read_once(range.start, (range.end - range.start) as usize, into, wait) {
                // Whatever went wrong, a read that may wait will find out.
                Ok(0) | Err(_) if wait == Wait::Never => {
                    return Err(io::ErrorKind::WouldBlock.into());
                }
                Ok(0) => break,
                Ok(read) => range.start += read as u64,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn write(&self, at: u64, data: &[u8]) -> io::Result<()> {
        split(at..at + data.len() as u64, LONGEST_WRITE).try_for_each(|piece| {
            let part = &data[(piece.start - at) as usize..(piece.end - at) as usize];
            self.file.write_all_at(part, piece.start)
        })
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags, fallocate};
            let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            match fallocate(&self.file, mode, range.start, range.end - range.start) {
                // Splitting an extent can itself take a block.
                Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NOSPC) => {}
                outcome => return Ok(outcome?),
            }
        }
        self.overwrite_with_zeros(range)
    }

    fn seek_data(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        let found = match seek(&self.file, SeekFrom::Data(range.start)) {
            Err(Errno::NXIO) => return Ok(None),
            Err(Errno::INVAL | Errno::OPNOTSUPP) => range.start,
            found => found?,
        };
        Ok(range.contains(&found).then_some(found))
    }

    fn seek_hole(&self, range: Range<u64>) -> io::Result<u64> {
        match seek(&self.file, SeekFrom::Hole(range.start)) {
            Err(Errno::NXIO) => Ok(range.start),
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(range.end),
            found => Ok(found?.min(range.end)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn space(&self) -> io::Result<Option<Space>> {
        Space::of(&self.file)
    }

    #[cfg(target_os = "linux")]
    fn forget_cached(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_hole_punching_exactly_the_range_is_zeroed() {
        let file = DiskFile::new(tempfile::tempfile().unwrap());
        file.write(0, &[7; 10_000]).unwrap();
        file.overwrite_with_zeros(100..9_000).unwrap();
        let expected = [vec![7; 100], vec![0; 8_900], vec![7; 1_000]].concat();
        assert_eq!(file.read_vec(0..20_000).unwrap(), expected);
    }
}
