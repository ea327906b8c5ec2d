//! Pools as version 1 of the format left them, which every later version must open.
//!
//! Each file in `tests/samples` is the whole image of one member, under zstd. They are never remade:
//! [`make_the_missing_samples`] shows how they came about.

use std::path::PathBuf;

use bytes::Bytes;
use jbod_device::{Address, Extent};
use jbod_pool::{Compression, Pool, Settings};

use crate::KIB;
use crate::disk::PAGE;
use crate::rig::{Rig, assert_heals, assert_starts_with, settings, store};

struct Sample {
    name: &'static str,
    members: &'static str,
    redundancy: &'static str,
    compression: Compression,
    is_encrypted: bool,
    has_crashed: bool,
}

const SAMPLES: [Sample; 3] = [
    Sample {
        name: "clean",
        members: "a",
        redundancy: "1+0",
        compression: Compression::Zstd,
        is_encrypted: false,
        has_crashed: false,
    },
    Sample {
        name: "crashed",
        members: "abc",
        redundancy: "2+1",
        compression: Compression::Lz4,
        is_encrypted: false,
        has_crashed: true,
    },
    Sample {
        name: "encrypted",
        members: "abcd",
        redundancy: "2+2",
        compression: Compression::Lz4,
        is_encrypted: true,
        has_crashed: true,
    },
];

const FAR: Address = Address(1 << 45);

impl Sample {
    fn rig(&self) -> Rig {
        let rig = Rig::new(&vec![48; self.members.len()], 0);
        match self.is_encrypted {
            true => rig.encrypted(),
            false => rig,
        }
    }

    fn path(&self, member: char) -> PathBuf {
        let name = format!("tests/samples/v1-{}-{member}.img.zst", self.name);
        PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(name)
    }

    fn load(&self) -> Rig {
        let rig = self.rig();
        for member in self.members.chars() {
            let file = std::fs::File::open(self.path(member)).unwrap();
            let image = Bytes::from(zstd::decode_all(file).unwrap());
            let disk = &mut rig.server(member).state().disk;
            for (page, bytes) in (0..).zip(image.chunks(PAGE as usize)) {
                if bytes != [0; PAGE as usize] {
                    disk.set(page, Some(image.slice_ref(bytes)));
                }
            }
        }
        rig
    }
}

/// Two pages that do not compress, and then ten that do.
fn first_content() -> Bytes {
    let step = |x: &u32| Some(x.wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    let noise = std::iter::successors(Some(1), step).map(|x| (x >> 24) as u8);
    let text = b"a sample of format 1. ".iter().copied().cycle();
    (noise.take(8 << 10)).chain(text.take(40 << 10)).collect()
}

/// The first, but for one word and one hole.
fn second_content() -> Bytes {
    let mut bytes = first_content().to_vec();
    bytes[..6].copy_from_slice(b"second");
    bytes[16 << 10..20 << 10].fill(0);
    bytes.into()
}

/// The first half of this reaches the tree, and after a crash the second is in the log alone.
async fn populate(pool: &Pool) {
    store(pool, "home", &first_content()).await;
    pool.snapshot("home", "monday", true).await.unwrap();
    pool.create_volume("small", Some(64 * KIB)).await.unwrap();
    store(pool, "gone", &"gone".into()).await;
    pool.wait_idle().await.unwrap();

    let home = pool.open_volume("home").unwrap();
    home.write(Address(0), "second".into()).await.unwrap();
    let hole = Extent::new(Address(16 * KIB), PAGE);
    home.discard(hole).await.unwrap();
    home.write(FAR, "far".into()).await.unwrap();
    home.close().await.unwrap();
    pool.snapshot("home", "tuesday", false).await.unwrap();
    pool.clone_snapshot("home", "tuesday", "copy")
        .await
        .unwrap();
    pool.rollback("home", "monday").await.unwrap();
    pool.resize("small", 128 * KIB).await.unwrap();
    pool.set_note("small", "a note").await.unwrap();
    pool.destroy_volume("gone").await.unwrap();
}

async fn assert_populated(pool: &Pool) {
    assert_eq!(pool.volumes().len(), 3);
    let small = pool.volume("small").unwrap();
    assert_eq!((small.size, &*small.note), (Some(128 * KIB), "a note"));
    let snapshots = pool.volume("home").unwrap().snapshots;
    let snapshots = snapshots.iter().map(|it| (&*it.name, it.scheduled));
    assert!(snapshots.eq([("monday", true), ("tuesday", false)]));
    for name in ["home", "home@monday"] {
        assert_starts_with(pool, name, &first_content()).await;
    }
    for name in ["copy", "home@tuesday"] {
        assert_starts_with(pool, name, &second_content()).await;
    }
    let copy = pool.open_volume("copy").unwrap();
    assert_eq!(copy.read(FAR, 4).await.unwrap(), "far\0");
}

#[tokio::test(start_paused = true)]
async fn the_samples_of_version_1_open_whole_and_take_writes() {
    for sample in &SAMPLES {
        let pool = sample.load().open("a").await.unwrap();
        assert_populated(&pool).await;
        assert_eq!(pool.scrub().await.unwrap().repaired_bytes, 0);
        store(&pool, "small", &"new".into()).await;
        assert_heals(&pool).await;
        assert_populated(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn their_parity_stands_in_for_any_member() {
    for (sample, aways) in [(1, ["a", "b", "c"]), (2, ["ab", "cd", "ac"])] {
        for away in aways {
            let (sample, mut rig) = (&SAMPLES[sample], SAMPLES[sample].load());
            away.chars().for_each(|member| rig.server(member).kill());
            rig.degraded = true;
            assert_populated(&rig.open(sample.members).await.unwrap()).await;
        }
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "it writes to the source tree"]
async fn make_the_missing_samples() {
    for sample in SAMPLES.iter().filter(|it| !it.path('a').exists()) {
        let rig = sample.rig();
        let settings = Settings {
            compression: sample.compression,
            ..settings(sample.redundancy)
        };
        let pool = rig.try_create(sample.members, settings, false).await;
        let pool = pool.unwrap();
        populate(&pool).await;
        if !sample.has_crashed {
            pool.close().await.unwrap();
        }
        for (member, disk) in sample.members.chars().zip(rig.disks()) {
            let image = disk.read(0, rig.server(member).size as usize);
            let packed = zstd::encode_all(&*image, 9).unwrap();
            std::fs::write(sample.path(member), packed).unwrap();
        }
    }
}
