//! All that `blockfs` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::SystemTime;

use blockfs::{
    Access, Attributes, Changes, DirEntry, Error, Fallocate, FileSystem, Finding, FsckMode, Ino,
    Kind, NewNode, Owner, Part, Probe, Rename, Report, Result, Seek, SetXattr, Usage, Verdict,
    fsck, mkfs, probe,
};
use bytes::Bytes;

use crate::{implements, is, send};

mod error {
    use super::*;

    implements!(Error: Send + Sync + Unpin + Debug + Clone + std::error::Error + Display + From<mdadm_client::Error>);
    fn variants(it: Error) {
        match it {
            Error::NotFound => _ = Error::NotFound,
            Error::Exists => _ = Error::Exists,
            Error::NotDirectory => _ = Error::NotDirectory,
            Error::IsDirectory => _ = Error::IsDirectory,
            Error::NotEmpty => _ = Error::NotEmpty,
            Error::NameTooLong => _ = Error::NameTooLong,
            Error::Invalid(value) => _ = Error::Invalid(is::<&'static str>(value)),
            Error::DirectoryLink => _ = Error::DirectoryLink,
            Error::TooManyLinks => _ = Error::TooManyLinks,
            Error::FileTooLarge => _ = Error::FileTooLarge,
            Error::NoSpace => _ = Error::NoSpace,
            Error::NoAttribute => _ = Error::NoAttribute,
            Error::AttributeTooLarge => _ = Error::AttributeTooLarge,
            Error::ReadOnly => _ = Error::ReadOnly,
            Error::Closed => _ = Error::Closed,
            Error::Corrupt(value) => _ = Error::Corrupt(is::<Part>(value)),
            Error::Device(value) => _ = Error::Device(is::<mdadm_client::Error>(value)),
            Error::Stopped(value) => _ = Error::Stopped(is::<mdadm_client::Error>(value)),
            Error::NotFormatted { device, .. } => {
                is::<String>(device);
            }
            Error::Newer {
                device, version, ..
            } => {
                is::<String>(device);
                is::<u32>(version);
            }
            Error::NeedsRepair { device, reason, .. } => {
                is::<String>(device);
                is::<&'static str>(reason);
            }
            Error::NoSuperblock { device, .. } => {
                is::<String>(device);
            }
            Error::TooSmall {
                device,
                size,
                needed,
                ..
            } => {
                is::<String>(device);
                is::<u64>(size);
                is::<u64>(needed);
            }
            Error::NoRandomness(value) => _ = Error::NoRandomness(is::<String>(value)),
            _ => {}
        }
    }
}

mod part {
    use super::*;

    implements!(Part: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + std::error::Error + Display);
    fn variants(it: Part) {
        match it {
            Part::Block(value) => _ = Part::Block(is::<u64>(value)),
            Part::Inode(value) => _ = Part::Inode(is::<Ino>(value)),
            Part::SpaceMap => _ = Part::SpaceMap,
            _ => {}
        }
    }
}

fn alias_result<T, E>(it: Result<T, E>) -> std::result::Result<T, E> {
    it
}

mod probe {
    use super::*;

    implements!(Probe: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Probe) {
        match it {
            Probe::Blank => _ = Probe::Blank,
            Probe::Unfinished => _ = Probe::Unfinished,
            Probe::Ours => _ = Probe::Ours,
            Probe::Damaged => _ = Probe::Damaged,
            Probe::Newer { version } => {
                _ = Probe::Newer {
                    version: is::<u32>(version),
                }
            }
            Probe::Foreign => _ = Probe::Foreign,
            _ => {}
        }
    }
}

async fn call_probe(device: &mdadm_client::Device) -> Result<Probe> {
    send(probe(device)).await
}

mod finding {
    use super::*;

    implements!(Finding: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq + std::error::Error + Display);
    fn variants(it: Finding) {
        match it {
            Finding::Superblock => _ = Finding::Superblock,
            Finding::SpareSuperblock => _ = Finding::SpareSuperblock,
            Finding::InterruptedRepair => _ = Finding::InterruptedRepair,
            Finding::Journal => _ = Finding::Journal,
            Finding::Node { block } => {
                _ = Finding::Node {
                    block: is::<u64>(block),
                }
            }
            Finding::Inode { ino } => {
                _ = Finding::Inode {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Stray { ino } => {
                _ = Finding::Stray {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::SharedBlocks { ino } => {
                _ = Finding::SharedBlocks {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::BlockCount {
                ino,
                expected,
                actual,
            } => {
                _ = Finding::BlockCount {
                    ino: is::<Ino>(ino),
                    expected: is::<u64>(expected),
                    actual: is::<u64>(actual),
                }
            }
            Finding::Size { ino } => {
                _ = Finding::Size {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Xattrs { ino } => {
                _ = Finding::Xattrs {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Symlink { ino } => {
                _ = Finding::Symlink {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Unfinished { ino } => {
                _ = Finding::Unfinished {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Dangling {
                directory,
                name,
                ino,
            } => {
                _ = Finding::Dangling {
                    directory: is::<Ino>(directory),
                    name: is::<Vec<u8>>(name),
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Misplaced { directory, name } => {
                _ = Finding::Misplaced {
                    directory: is::<Ino>(directory),
                    name: is::<Vec<u8>>(name),
                }
            }
            Finding::WrongKind { directory, name } => {
                _ = Finding::WrongKind {
                    directory: is::<Ino>(directory),
                    name: is::<Vec<u8>>(name),
                }
            }
            Finding::Links { ino } => {
                _ = Finding::Links {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::Unreachable { ino } => {
                _ = Finding::Unreachable {
                    ino: is::<Ino>(ino),
                }
            }
            Finding::SpaceMap { block } => {
                _ = Finding::SpaceMap {
                    block: is::<u64>(block),
                }
            }
            Finding::Totals => _ = Finding::Totals,
            _ => {}
        }
    }
}

mod fsck_mode {
    use super::*;

    implements!(FsckMode: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: FsckMode) {
        match it {
            FsckMode::Check => _ = FsckMode::Check,
            FsckMode::Repair => _ = FsckMode::Repair,
            _ => {}
        }
    }
}

mod report {
    use super::*;

    implements!(Report: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone);
    fn fields(
        Report {
            findings,
            found,
            remaining,
            inodes,
            used_bytes,
            ..
        }: Report,
    ) {
        is::<Vec<Finding>>(findings);
        is::<u64>(found);
        is::<u64>(remaining);
        is::<u64>(inodes);
        is::<u64>(used_bytes);
    }
    fn verdict(it: &Report) -> Verdict {
        Report::verdict(it)
    }
}

mod verdict {
    use super::*;

    implements!(Verdict: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Verdict) {
        match it {
            Verdict::Clean => _ = Verdict::Clean,
            Verdict::Repaired => _ = Verdict::Repaired,
            Verdict::Faulty => _ = Verdict::Faulty,
        }
    }
}

async fn call_fsck(device: &mdadm_client::Device, mode: FsckMode) -> Result<Report> {
    send(fsck(device, mode)).await
}
async fn call_mkfs(device: &mdadm_client::Device, owner: Owner) -> Result<()> {
    send(mkfs(device, owner)).await
}

mod file_system_itself {
    use super::*;

    implements!(FileSystem: Send + Sync + Unpin + Debug);
    async fn open(
        metadata: mdadm_client::Device,
        content: mdadm_client::Device,
        access: Access,
    ) -> Result<FileSystem> {
        send(FileSystem::open(metadata, content, access)).await
    }
    fn id(it: &FileSystem) -> [u8; 16] {
        FileSystem::id(it)
    }
    async fn statfs(it: &FileSystem) -> Result<Usage> {
        send(FileSystem::statfs(it)).await
    }
    async fn sync(it: &FileSystem) -> Result<()> {
        send(FileSystem::sync(it)).await
    }
    async fn close(it: &FileSystem) -> Result<()> {
        send(FileSystem::close(it)).await
    }
    async fn attributes(it: &FileSystem, ino: Ino) -> Result<Attributes> {
        send(FileSystem::attributes(it, ino)).await
    }
    async fn hold(it: &FileSystem, ino: Ino) -> Result<Attributes> {
        send(FileSystem::hold(it, ino)).await
    }
    fn release(it: &FileSystem, ino: Ino, count: u64) {
        FileSystem::release(it, ino, count)
    }
    async fn set_attributes(it: &FileSystem, ino: Ino, changes: Changes) -> Result<Attributes> {
        send(FileSystem::set_attributes(it, ino, changes)).await
    }
    async fn lookup(it: &FileSystem, directory: Ino, name: &[u8]) -> Result<Attributes> {
        send(FileSystem::lookup(it, directory, name)).await
    }
    async fn readdir(
        it: &FileSystem,
        directory: Ino,
        after: u64,
        limit: usize,
    ) -> Result<Vec<DirEntry>> {
        send(FileSystem::readdir(it, directory, after, limit)).await
    }
    async fn create(
        it: &FileSystem,
        directory: Ino,
        name: &[u8],
        node: NewNode<'_>,
        mode: u16,
        owner: Owner,
    ) -> Result<Attributes> {
        send(FileSystem::create(it, directory, name, node, mode, owner)).await
    }
    async fn link(it: &FileSystem, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        send(FileSystem::link(it, ino, directory, name)).await
    }
    async fn unlink(it: &FileSystem, directory: Ino, name: &[u8]) -> Result<Ino> {
        send(FileSystem::unlink(it, directory, name)).await
    }
    async fn rmdir(it: &FileSystem, directory: Ino, name: &[u8]) -> Result<Ino> {
        send(FileSystem::rmdir(it, directory, name)).await
    }
    async fn readlink(it: &FileSystem, ino: Ino) -> Result<Vec<u8>> {
        send(FileSystem::readlink(it, ino)).await
    }
    async fn fallocate(
        it: &FileSystem,
        ino: Ino,
        offset: u64,
        len: u64,
        what: Fallocate,
    ) -> Result<Attributes> {
        send(FileSystem::fallocate(it, ino, offset, len, what)).await
    }
    async fn read(it: &FileSystem, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        send(FileSystem::read(it, ino, offset, len)).await
    }
    async fn seek(it: &FileSystem, ino: Ino, offset: u64, what: Seek) -> Result<Option<u64>> {
        send(FileSystem::seek(it, ino, offset, what)).await
    }
    async fn rename(
        it: &FileSystem,
        directory: Ino,
        name: &[u8],
        new_directory: Ino,
        new_name: &[u8],
        how: Rename,
    ) -> Result<Option<Ino>> {
        send(FileSystem::rename(
            it,
            directory,
            name,
            new_directory,
            new_name,
            how,
        ))
        .await
    }
    async fn write(it: &FileSystem, ino: Ino, offset: u64, data: Bytes) -> Result<Attributes> {
        send(FileSystem::write(it, ino, offset, data)).await
    }
    async fn get_xattr(it: &FileSystem, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        send(FileSystem::get_xattr(it, ino, name)).await
    }
    async fn list_xattrs(it: &FileSystem, ino: Ino) -> Result<Vec<Vec<u8>>> {
        send(FileSystem::list_xattrs(it, ino)).await
    }
    async fn set_xattr(
        it: &FileSystem,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        send(FileSystem::set_xattr(it, ino, name, value, how)).await
    }
    async fn remove_xattr(it: &FileSystem, ino: Ino, name: &[u8]) -> Result<()> {
        send(FileSystem::remove_xattr(it, ino, name)).await
    }
}

mod access {
    use super::*;

    implements!(Access: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Access) {
        match it {
            Access::ReadWrite => _ = Access::ReadWrite,
            Access::ReadOnly => _ = Access::ReadOnly,
            _ => {}
        }
    }
}

mod attributes {
    use super::*;

    implements!(Attributes: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn fields(
        Attributes {
            ino,
            kind,
            mode,
            uid,
            gid,
            links,
            rdev,
            size,
            allocated,
            atime,
            mtime,
            ctime,
            btime,
            version,
            ..
        }: Attributes,
    ) {
        is::<Ino>(ino);
        is::<Kind>(kind);
        is::<u16>(mode);
        is::<u32>(uid);
        is::<u32>(gid);
        is::<u32>(links);
        is::<u32>(rdev);
        is::<u64>(size);
        is::<u64>(allocated);
        is::<SystemTime>(atime);
        is::<SystemTime>(mtime);
        is::<SystemTime>(ctime);
        is::<SystemTime>(btime);
        is::<u128>(version);
    }
}

mod changes {
    use super::*;

    implements!(Changes: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq);
    fn fields(
        Changes {
            mode,
            uid,
            gid,
            size,
            atime,
            mtime,
            ctime,
            ..
        }: Changes,
    ) {
        is::<Option<u16>>(mode);
        is::<Option<u32>>(uid);
        is::<Option<u32>>(gid);
        is::<Option<u64>>(size);
        is::<Option<SystemTime>>(atime);
        is::<Option<SystemTime>>(mtime);
        is::<Option<SystemTime>>(ctime);
    }
}

mod dir_entry {
    use super::*;

    implements!(DirEntry: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq);
    fn fields(
        DirEntry {
            name,
            ino,
            kind,
            cookie,
            ..
        }: DirEntry,
    ) {
        is::<Vec<u8>>(name);
        is::<Ino>(ino);
        is::<Kind>(kind);
        is::<u64>(cookie);
    }
}

mod fallocate {
    use super::*;

    implements!(Fallocate: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Fallocate) {
        match it {
            Fallocate::Allocate { keep_size } => {
                _ = Fallocate::Allocate {
                    keep_size: is::<bool>(keep_size),
                }
            }
            Fallocate::PunchHole => _ = Fallocate::PunchHole,
            Fallocate::ZeroRange { keep_size } => {
                _ = Fallocate::ZeroRange {
                    keep_size: is::<bool>(keep_size),
                }
            }
            _ => {}
        }
    }
}

mod ino {
    use super::*;

    implements!(Ino: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + PartialOrd + Ord + Hash + Display);
    fn fields(Ino(value): Ino) {
        is::<u64>(value);
    }
    fn build(value: u64) -> Ino {
        Ino(value)
    }
    const _: Ino = Ino::ROOT;
}

mod kind {
    use super::*;

    implements!(Kind: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash);
    fn variants(it: Kind) {
        match it {
            Kind::File => _ = Kind::File,
            Kind::Directory => _ = Kind::Directory,
            Kind::Symlink => _ = Kind::Symlink,
            Kind::Fifo => _ = Kind::Fifo,
            Kind::Socket => _ = Kind::Socket,
            Kind::CharDevice => _ = Kind::CharDevice,
            Kind::BlockDevice => _ = Kind::BlockDevice,
        }
    }
}

mod new_node {
    use super::*;

    implements!(NewNode<'static>: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: NewNode<'static>) {
        match it {
            NewNode::File => _ = NewNode::File,
            NewNode::Directory => _ = NewNode::Directory,
            NewNode::Symlink(value) => _ = NewNode::Symlink(is::<&'static [u8]>(value)),
            NewNode::Fifo => _ = NewNode::Fifo,
            NewNode::Socket => _ = NewNode::Socket,
            NewNode::CharDevice(value) => _ = NewNode::CharDevice(is::<u32>(value)),
            NewNode::BlockDevice(value) => _ = NewNode::BlockDevice(is::<u32>(value)),
            _ => {}
        }
    }
}

mod owner {
    use super::*;

    implements!(Owner: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq);
    fn fields(Owner { uid, gid }: Owner) {
        is::<u32>(uid);
        is::<u32>(gid);
    }
    fn build(uid: u32, gid: u32) -> Owner {
        Owner { uid, gid }
    }
}

mod rename {
    use super::*;

    implements!(Rename: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Rename) {
        match it {
            Rename::Replace => _ = Rename::Replace,
            Rename::NoReplace => _ = Rename::NoReplace,
            Rename::Exchange => _ = Rename::Exchange,
            _ => {}
        }
    }
}

mod seek {
    use super::*;

    implements!(Seek: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: Seek) {
        match it {
            Seek::Data => _ = Seek::Data,
            Seek::Hole => _ = Seek::Hole,
        }
    }
}

mod set_xattr {
    use super::*;

    implements!(SetXattr: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn variants(it: SetXattr) {
        match it {
            SetXattr::Any => _ = SetXattr::Any,
            SetXattr::Create => _ = SetXattr::Create,
            SetXattr::Replace => _ = SetXattr::Replace,
        }
    }
}

mod usage {
    use super::*;

    implements!(Usage: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq);
    fn fields(
        Usage {
            block_size,
            blocks,
            free_blocks,
            available_blocks,
            inodes,
            free_inodes,
            name_max,
            ..
        }: Usage,
    ) {
        is::<u32>(block_size);
        is::<u64>(blocks);
        is::<u64>(free_blocks);
        is::<u64>(available_blocks);
        is::<u64>(inodes);
        is::<u64>(free_inodes);
        is::<u32>(name_max);
    }
}
