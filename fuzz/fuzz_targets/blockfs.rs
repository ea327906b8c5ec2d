//! Edited metadata of a small file system, which is then mounted, walked, changed and repaired.
#![no_main]

use std::sync::LazyLock;

use blockfs::{Access, FileSystem, FsckMode, Ino, Kind, NewNode, Owner, Rename, Seek, SetXattr};
use jbod_fuzz::{device_of, edits, run};
use mdadm_client::{Address, Device};

const SIZE: usize = 512 << 10;
const BLOCK: usize = 4096;

/// As a crash leaves it, with its journal in use, and as an unmount does.
static GOOD: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| run(populate()).unwrap());

async fn populate() -> blockfs::Result<[Vec<u8>; 2]> {
    let (disk, owner) = (device_of(Vec::new(), SIZE as u64).await, Owner::default());
    blockfs::mkfs(&disk, owner).await?;
    let fs = FileSystem::open(disk.clone(), disk.clone(), Access::ReadWrite).await?;
    let folder = fs
        .create(Ino::ROOT, b"d", NewNode::Directory, 0o755, owner)
        .await?
        .ino;
    fs.create(folder, b"link", NewNode::Symlink(b"../0"), 0o777, owner)
        .await?;
    for number in 0..24 {
        let (parent, name) = ([Ino::ROOT, folder][number % 2], number.to_string());
        let file = fs
            .create(parent, name.as_bytes(), NewNode::File, 0o644, owner)
            .await?
            .ino;
        let offset = [0, 0, 1 << 30][number % 3];
        fs.write(file, offset, vec![0xee; number * 200].into())
            .await?;
        fs.set_xattr(file, b"user.a", &vec![1; number * 9], SetXattr::Any)
            .await?;
    }
    // It is still held, so it stays as an orphan.
    fs.unlink(Ino::ROOT, b"22").await?;
    fs.sync().await?;
    let crashed = disk.read(Address(0), SIZE).await?;
    fs.close().await?;
    Ok([crashed.into(), disk.read(Address(0), SIZE).await?.into()])
}

fn word(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
}

fn edit(good: &[u8], input: &[u8]) -> Vec<u8> {
    let starts = (0..SIZE).step_by(BLOCK);
    let is_metadata = |&at: &usize| {
        good[at..at + 16]
            .iter()
            .any(|byte| ![0, 0xee].contains(byte))
    };
    let metadata: Vec<usize> = starts.filter(is_metadata).collect();
    let mut image = good.to_vec();
    for (block, at, byte) in edits(input) {
        image[metadata[block % metadata.len()] + at % BLOCK] = byte;
    }
    // From the end, since a journal record's checksum covers the blocks that follow its head.
    for &at in metadata.iter().rev() {
        let block = &mut image[at..];
        match &good[at..at + 8] {
            b"JBODBKFS" => {
                let checksum = crc_fast::crc32_iscsi(&block[..252]);
                block[252..256].copy_from_slice(&checksum.to_le_bytes());
            }
            b"JBODJRNL" => {
                let blocks = (104 + 8 * word(block, 44)).div_ceil(BLOCK) + word(block, 40);
                let checksum = block
                    .get(16..blocks * BLOCK)
                    .map_or(0, crc_fast::crc64_nvme);
                block[8..16].copy_from_slice(&checksum.to_le_bytes());
            }
            _ => {
                let checksum = crc_fast::crc32_iscsi(&block[4..BLOCK]);
                block[..4].copy_from_slice(&checksum.to_le_bytes());
            }
        }
    }
    image
}

async fn walk(disk: &Device) -> blockfs::Result<()> {
    let fs = FileSystem::open(disk.clone(), disk.clone(), Access::ReadWrite).await?;
    let mut folders = vec![Ino::ROOT];
    for _ in 0..4 {
        let Some(folder) = folders.pop() else { break };
        let entries = fs.readdir(folder, 0, 32).await.unwrap_or_default();
        for (number, entry) in entries.iter().enumerate().skip(2) {
            let Ok(found) = fs.lookup(folder, &entry.name).await else {
                continue;
            };
            folders.extend((found.kind == Kind::Directory).then_some(found.ino));
            let _ = fs.readlink(found.ino).await;
            let _ = fs
                .read(found.ino, found.size.saturating_sub(5000), 8192)
                .await;
            let _ = fs.seek(found.ino, 0, Seek::Data).await;
            let _ = fs.get_xattr(found.ino, b"user.a").await;
            match number % 3 {
                0 => drop(fs.write(found.ino, 100, vec![2; 5000].into()).await),
                1 => drop(fs.unlink(folder, &entry.name).await),
                _ => drop(
                    fs.rename(folder, &entry.name, Ino::ROOT, b"x", Rename::Replace)
                        .await,
                ),
            }
            fs.release(found.ino, 1);
        }
        let _ = fs
            .create(folder, b"new", NewNode::Directory, 0o755, Owner::default())
            .await;
    }
    let _ = fs.statfs().await;
    fs.close().await
}

libfuzzer_sys::fuzz_target!(|input: (bool, &[u8])| {
    let image = edit(&GOOD[usize::from(input.0)], input.1);
    let _ = run(async { walk(&device_of(image.clone(), SIZE as u64).await).await });
    run(async {
        let disk = device_of(image, SIZE as u64).await;
        if let Ok(repair) = blockfs::fsck(&disk, FsckMode::Repair).await
            && repair.remaining == 0
        {
            let again = blockfs::fsck(&disk, FsckMode::Check).await.unwrap();
            assert_eq!(again.found, 0, "repaired, and still faulty: {again:?}");
        }
    });
});
