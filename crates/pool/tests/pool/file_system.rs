//! blockfs on a pool's volume: what it has synced survives any power cut, its snapshots are whole,
//! and it can delete files when the pool is full.

use std::collections::BTreeMap;

use blockfs::{Access, FileSystem, FsckMode, Ino, NewNode, Owner, Verdict};
use bytes::Bytes;
use jbod_device::Device;
use jbod_pool::Pool;

use crate::process::Fuse;
use crate::rig::{Rig, assert_heals, noise};
use crate::{KIB, scale};

type Files = BTreeMap<String, Bytes>;

async fn format(pool: &Pool) {
    pool.create_volume("v", None).await.unwrap();
    let device = pool.open_volume("v").unwrap();
    blockfs::mkfs(&device, Owner::default()).await.unwrap();
    device.close().await.unwrap();
}

async fn mount(device: &Device, access: Access) -> FileSystem {
    let opened = FileSystem::open(device.clone(), device.clone(), access);
    opened.await.unwrap()
}

async fn put(fs: &FileSystem, name: &str, data: Bytes) -> blockfs::Result<()> {
    let (name, owner) = (name.as_bytes(), Owner::default());
    let file = fs
        .create(Ino::ROOT, name, NewNode::File, 0o644, owner)
        .await?;
    let written = fs.write(file.ino, 0, data).await;
    fs.release(file.ino, 1);
    written.map(drop)
}

async fn assert_whole(device: &Device, files: &Files) {
    let report = blockfs::fsck(device, FsckMode::Check).await.unwrap();
    assert_eq!(report.verdict(), Verdict::Clean, "{:?}", report.findings);
    let fs = mount(device, Access::ReadOnly).await;
    for (name, data) in files {
        let file = fs.lookup(Ino::ROOT, name.as_bytes()).await.expect(name);
        let read = fs.read(file.ino, 0, data.len() + 1).await.unwrap();
        assert!(read == data, "{name} has other bytes");
    }
}

/// Makes, deletes and syncs files until the process dies, and notes what must survive.
async fn work(pool: &Pool, durable: &mut BTreeMap<String, Files>, random: &mut fastrand::Rng) {
    let fs = mount(&pool.open_volume("v").unwrap(), Access::ReadWrite).await;
    let mut files = durable["v"].clone();
    loop {
        let name = random.u32(..).to_string();
        match random.u8(..12) {
            0..6 => {
                let data = noise(random.u64(..), random.u64(1..40 * KIB));
                put(&fs, &name, data.clone()).await.unwrap();
                files.insert(name, data);
            }
            6..8 => {
                if let Some((old, _)) = files.pop_first() {
                    durable.get_mut("v").unwrap().remove(&old);
                    fs.unlink(Ino::ROOT, old.as_bytes()).await.unwrap();
                }
            }
            8 if durable.len() < 3 => {
                pool.snapshot("v", &name, false).await.unwrap();
                durable.insert(format!("v@{name}"), durable["v"].clone());
            }
            _ => {
                fs.sync().await.unwrap();
                durable.insert("v".into(), files.clone());
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn synced_files_survive_power_cuts_and_snapshots_are_whole_file_systems() {
    for seed in 0..4 * scale() {
        let (members, redundancy) = [("a", "1+0"), ("abc", "2+1")][seed as usize % 2];
        let (mut rig, mut random) = (Rig::new(&[200; 3], seed), fastrand::Rng::with_seed(seed));
        let mut pool = rig.create(members, redundancy).await;
        format(&pool).await;
        let mut durable = BTreeMap::from([("v".to_string(), Files::new())]);
        for _ in 0..4 {
            let (after, requests) = (None, random.u32(..60 * members.len() as u32));
            rig.process.set_fuse(Some(Fuse { after, requests }));
            let work = work(&pool, &mut durable, &mut random);
            rig.process.run(work).await;
            rig.cut_power();
            pool = rig.open(members).await.unwrap();
            for (name, files) in &durable {
                let device = crate::rig::device(&pool, name).unwrap();
                assert_whole(&device, files).await;
                device.close().await.unwrap();
            }
        }
        assert_heals(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn files_can_be_deleted_from_a_full_pool_which_then_takes_as_many_again() {
    let pool = Rig::new(&[96], 0).create("a", "1+0").await;
    format(&pool).await;
    let device = pool.open_volume("v").unwrap();
    let (fs, data) = (mount(&device, Access::ReadWrite).await, noise(1, 128 * KIB));
    let mut counts = Vec::new();
    for _ in 0..3 {
        let mut count = 0;
        while put(&fs, &count.to_string(), data.clone()).await.is_ok() {
            count += 1;
        }
        fs.sync().await.unwrap();
        // The last may have been made, and then found no room for its bytes.
        let _ = fs.unlink(Ino::ROOT, count.to_string().as_bytes()).await;
        for file in 0..count {
            let name = file.to_string();
            fs.unlink(Ino::ROOT, name.as_bytes()).await.unwrap();
        }
        fs.statfs().await.unwrap();
        fs.sync().await.unwrap();
        counts.push(count);
    }
    assert!(counts.iter().all(|&count| count > 48), "{counts:?}");
    fs.close().await.unwrap();
    assert_whole(&device, &Files::new()).await;
}
