//! Without block 0, a repair finds the file system that was last put on the volume, and no other.

use std::sync::Arc;

use blockfs::{Access, Error, FsckMode, Probe, Verdict, fsck, mkfs, probe};
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Extent};

use crate::assert_fails;
use crate::rig::{Call, GIB, KIB, MIB, OWNER, ROOT, Rig, Shortcuts, noise};

const BLOCK: u64 = 4096;

fn blank(size: u64) -> Arc<Rig> {
    Rig::over(MemoryDevice::new(size))
}

/// Formats, writes `files` files, and gives the file system's id.
async fn populate(rig: &Arc<Rig>, files: u64) -> [u8; 16] {
    rig.format_without_discarding().await;
    let fs = rig.mount().await;
    for index in 0..files {
        fs.put(ROOT, &index.to_string(), noise(index, 2000)).await;
        fs.sync().await.unwrap();
    }
    fs.close().await.unwrap();
    fs.id()
}

async fn populated(size: u64, files: u64) -> (Arc<Rig>, [u8; 16]) {
    let rig = blank(size);
    let id = populate(&rig, files).await;
    (rig, id)
}

async fn zero(rig: &Rig, at: u64, len: u64) {
    let extent = Extent::new(Address(at), len);
    rig.memory.discard(extent).await.unwrap();
    rig.memory.flush().await.unwrap();
}

async fn import(image: &Rig, len: u64, target: &Rig) {
    zero(target, 0, len).await;
    let mut at = 0;
    let rest = |at| Extent::new(Address(at), len - at);
    while let Some(data) = image.next_data(rest(at)).await.unwrap() {
        let bytes = image.peek(data.start.0, data.len).await;
        target.poke(data.start.0, &bytes).await;
        at = data.end().0;
    }
}

/// Zeroes the first `lost` bytes of a copy, and requires a repair to bring back this file system.
async fn assert_repaired_as(rig: &Rig, lost: u64, id: [u8; 16], files: u64) {
    let rig = rig.cut(0);
    zero(&rig, 0, lost).await;
    if lost == BLOCK {
        assert_eq!(probe(&rig.device()).await.unwrap(), Probe::Damaged);
        assert_fails!(rig.open(Access::ReadWrite), Error::NeedsRepair { .. });
    }
    let report = rig.fsck(FsckMode::Repair).await;
    assert_eq!(report.verdict(), Verdict::Repaired);
    rig.assert_clean().await;
    let fs = rig.mount().await;
    assert_eq!(fs.id(), id);
    for index in 0..files {
        let file = fs.find(ROOT, &index.to_string()).await;
        assert!(fs.content(file.ino).await == noise(index, 2000));
    }
}

async fn refusal(rig: &Arc<Rig>) -> Error {
    rig.calls();
    let error = fsck(&rig.device(), FsckMode::Repair).await.unwrap_err();
    assert!(rig.calls().iter().all(|call| matches!(call, Call::Read(_))));
    error
}

/// Sizes of a smaller and a larger volume: with the same journal or not, and with the larger one's
/// first summary within the smaller one or beyond it.
const PAIRS: [(u64, u64); 9] = [
    (256 * KIB, 8 * MIB),
    (MIB, 4 * MIB),
    (MIB, 64 * GIB),
    (4 * MIB, 8 * MIB),
    (16 * MIB, 64 * GIB),
    (64 * MIB, 128 * MIB),
    (64 * MIB, 64 * MIB + BLOCK),
    (GIB + 5 * BLOCK, 64 * GIB),
    (300 * GIB, 1024 * GIB),
];

#[tokio::test]
async fn an_image_in_a_larger_volume_is_repaired_from_its_own_spare() {
    for (small, large) in PAIRS {
        for files in [0, 8] {
            let (image, id) = populated(small, files).await;
            let never_mounted = blank(large);
            never_mounted.format_without_discarding().await;
            for target in [blank(large), never_mounted, populated(large, 20).await.0] {
                println!("{small} with {files} files into {large}");
                import(&image, small, &target).await;
                assert_repaired_as(&target, BLOCK, id, files).await;
            }
        }
    }
}

#[tokio::test]
async fn a_file_system_made_over_an_image_is_repaired_and_not_the_image() {
    for (small, large) in PAIRS {
        let (image, _) = populated(small, 8).await;
        for files in [0, 3] {
            println!("{large} with {files} files over {small}");
            let rig = blank(large);
            import(&image, small, &rig).await;
            let id = populate(&rig, files).await;
            assert_repaired_as(&rig, BLOCK, id, files).await;

            // Both spares are now in the middle of a volume.
            let larger = populated(2 * large, 5).await.0;
            import(&rig, large, &larger).await;
            assert_repaired_as(&larger, BLOCK, id, files).await;
        }
        let rig = blank(large);
        import(&image, small, &rig).await;
        mkfs(&rig.device(), OWNER).await.unwrap();
        let id = rig.open(Access::ReadOnly).await.unwrap().id();
        assert_repaired_as(&rig, BLOCK, id, 0).await;
    }
}

#[tokio::test]
async fn the_journal_of_a_crashed_image_is_replayed_and_not_that_of_the_volume() {
    let crashed = async |size, name: &str| {
        let rig = Rig::formatted(size).await;
        let fs = rig.mount().await;
        fs.put(ROOT, name, noise(0, 2000)).await;
        fs.sync().await.unwrap();
        (rig.cut(0), fs.id())
    };
    let ((image, id), (target, _)) = (crashed(MIB, "0").await, crashed(GIB, "other").await);
    import(&image, MIB, &target).await;
    assert_repaired_as(&target, BLOCK, id, 1).await;
}

#[tokio::test]
async fn the_right_spare_is_found_when_the_journal_and_the_bitmaps_are_gone_too() {
    for (small, large, lost) in [(64 * MIB, 128 * MIB, 516), (GIB, 2 * GIB, 6148)] {
        let (image, id) = populated(small, 8).await;
        assert_repaired_as(&image, lost * BLOCK, id, 8).await;
        let (target, _) = populated(large, 20).await;
        import(&image, small, &target).await;
        assert_repaired_as(&target, lost * BLOCK, id, 8).await;
    }
}

#[tokio::test]
async fn a_file_system_with_neither_superblock_is_not_replaced_by_an_earlier_one() {
    for (small, large) in PAIRS {
        println!("{small} and {large}");
        let (image, target) = (populated(small, 8).await.0, populated(large, 8).await.0);
        import(&image, small, &target).await;
        let reformatted = target.cut(0);
        populate(&reformatted, 3).await;
        for (rig, size) in [(target, small), (reformatted, large)] {
            zero(&rig, 0, BLOCK).await;
            zero(&rig, size - BLOCK, BLOCK).await;
            assert!(matches!(refusal(&rig).await, Error::NoSuperblock { .. }));
        }
    }
}

#[tokio::test]
async fn part_of_a_larger_image_is_neither_adopted_nor_repaired_as_the_volume_it_replaced() {
    let (image, _) = populated(128 * MIB, 8).await;
    let (rig, _) = populated(64 * MIB, 8).await;
    import(&image, 8 * MIB, &rig).await;
    assert!(matches!(refusal(&rig).await, Error::TooSmall { .. }));
    zero(&rig, 0, BLOCK).await;
    assert!(matches!(refusal(&rig).await, Error::NoSuperblock { .. }));

    let id = populate(&rig, 3).await;
    assert_repaired_as(&rig, BLOCK, id, 3).await;
}

#[tokio::test]
async fn another_format_written_over_a_file_system_is_not_repaired_away() {
    let (rig, id) = populated(64 * MIB, 8).await;
    rig.poke(0, &noise(1, 516 * BLOCK)).await;
    assert_eq!(probe(&rig.device()).await.unwrap(), Probe::Foreign);
    let Error::Overwritten { bytes, .. } = refusal(&rig).await else {
        panic!("it gives no way out");
    };
    assert_repaired_as(&rig, bytes, id, 8).await;
}

#[tokio::test]
async fn an_image_whose_first_mib_is_zeroed_is_not_blank_while_it_can_be_repaired() {
    for (small, large) in [(64 * MIB, 128 * MIB), (GIB, 64 * GIB)] {
        let ((image, id), rig) = (populated(small, 8).await, blank(large));
        import(&image, small, &rig).await;
        zero(&rig, 0, MIB).await;
        assert_eq!(probe(&rig.device()).await.unwrap(), Probe::Damaged);
        assert_fails!(rig.open(Access::ReadWrite), Error::NeedsRepair { .. });
        assert_repaired_as(&rig, MIB, id, 8).await;

        // Zeroing both of a file system's own ends is still a way to have it formatted again.
        zero(&image, 0, MIB).await;
        zero(&image, small - MIB, MIB).await;
        assert_eq!(probe(&image.device()).await.unwrap(), Probe::Blank);
    }
}
