//! Members that hold anything at all. No decoder panics, and a read is right or fails.

use bytes::{Buf, Bytes};
use jbod_device::Address;
use jbod_pool::{Pool, fuzz};

use crate::disk::PAGE;
use crate::rig::{Rig, device, noise, store};
use crate::{KIB, LANES, scale};

/// Each volume and snapshot, and what it starts with.
async fn populate(pool: &Pool) -> [(&'static str, Bytes); 2] {
    let (old, new) = (noise(1, 160 * KIB), noise(2, 40 * KIB));
    store(pool, "v", &old).await;
    pool.snapshot("v", "s", false).await.unwrap();
    pool.clone_snapshot("v", "s", "clone").await.unwrap();
    store(pool, "v", &new).await;
    let new = [&new, &old[new.len()..]].concat().into();
    pool.wait_idle().await.unwrap();
    [("v@s", old), ("v", new)]
}

/// Labels, headers, nodes and checkpoints as a pool has written them, and much else.
async fn specimens() -> Vec<Bytes> {
    let rig = Rig::of(1);
    populate(&rig.create("a", "1+0").await).await;
    let (disk, mut found) = (rig.disks().remove(0), Vec::new());
    for (page, bytes) in disk.pages() {
        // A label's envelope and its body each start near the top of its page.
        if page * PAGE < LANES {
            found.extend((40..48).chain([24]).map(|start| bytes.slice(start..)));
        }
        // A record's stub says where its header is, and its items lie between the two.
        let (row, mut stub) = ((page * PAGE % crate::rig::LANE) as usize, &bytes[4..]);
        let [start, end] = [(); 2].map(|()| (stub.get_u32_le() as usize).wrapping_sub(row));
        if 20 <= start && start < end && end < 128 << 10 {
            let record = disk.read(page * PAGE, end);
            found.push(record.slice(start..end - 8));
            found.extend((start < 2000).then(|| record.slice(20..start)));
        }
    }
    found.retain(|it| !it.is_empty());
    found
}

#[tokio::test(start_paused = true)]
async fn no_decoder_panics_on_edits_of_what_a_pool_has_written() {
    let (specimens, mut random) = (specimens().await, fastrand::Rng::with_seed(1));
    assert!(specimens.len() > 30, "{}", specimens.len());
    for _ in 0..5000 * scale() {
        let mut bytes = random.choice(&specimens).unwrap().to_vec();
        for _ in 0..random.usize(..4) {
            let at = random.usize(..bytes.len().min(400));
            match random.u8(..4) {
                0 => bytes[at] = random.u8(..),
                1 => bytes[at] = random.u8(..4),
                // The largest numbers of each width, in place of a small one.
                2 => drop(bytes.splice(at..at, vec![0xff; [2, 4, 9][random.usize(..3)]])),
                _ => bytes[at..].iter_mut().take(8).for_each(|it| *it = 0xff),
            }
        }
        for decoder in [fuzz::label, fuzz::record, fuzz::node, fuzz::checkpoint] {
            decoder(&bytes);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_more_damage_than_parity_bears_each_read_is_right_or_fails() {
    let (mut right, mut failed) = (0, 0);
    for seed in 0..12 * scale() {
        let mut random = fastrand::Rng::with_seed(seed);
        let shapes = [("a", "1+0"), ("ab", "1+1"), ("abc", "2+1"), ("abcd", "2+2")];
        let (members, redundancy) = shapes[seed as usize % shapes.len()];
        let mut rig = Rig::new(&[64; 4], seed);
        rig.passphrase = random.bool().then_some("secret");
        rig.tuning.node_entries = 4;
        let pool = rig.create(members, redundancy).await;
        let contents = populate(&pool).await;
        pool.close().await.unwrap();
        let share = random.f64() / 3.0;
        for member in members.chars() {
            for page in rig.lane_pages(member) {
                let disk = &mut rig.server(member).state().disk;
                match (random.f64() < share, random.u8(..3)) {
                    (false, _) => {}
                    (_, 0) => drop(disk.unreadable.insert(page)),
                    (_, 1) => drop(disk.set(page, None)),
                    _ => disk.flip(page * PAGE + random.u64(..PAGE)),
                }
            }
        }
        let Ok(pool) = rig.open(members).await else {
            continue;
        };
        // Whatever a scrub makes of it, it must make nothing worse.
        let mut readable = Vec::new();
        for is_scrubbed in [false, true] {
            for (name, data) in &contents {
                let device = device(&pool, name).unwrap();
                for (part, data) in (0..).zip(data.chunks(16 << 10)) {
                    match device.read(Address(part << 14), data.len()).await {
                        Ok(read) => {
                            assert!(read == data, "seed {seed}: wrong bytes in {name}");
                            readable.push((name, part));
                            right += 1;
                        }
                        Err(error) if readable.contains(&(name, part)) => panic!("{seed}: {error}"),
                        Err(_) => failed += 1,
                    }
                }
            }
            if !is_scrubbed {
                let _ = pool.scrub().await;
            }
        }
    }
    assert!(right > 0 && failed > 0, "{right} and {failed}");
}
