//! What things cost, counted in calls on the device.

use blockfs::{Fallocate, NewNode, Seek};
use futures_util::future::join_all;

use crate::rig::{
    Caching, Call, Fate, GIB, KIB, MIB, ROOT, Rig, Shortcuts, TIB, fragmented, fresh, noise, scale,
};

#[tokio::test(start_paused = true)]
async fn small_files_cost_one_write_and_a_commit_at_most_two_flushes() {
    let rig = Rig::formatted(GIB).await;
    let fs = rig.mount_cached(Caching::WriteThrough, 16 * MIB).await;
    fs.put(ROOT, "warm", noise(0, 3000)).await;
    fs.sync().await.unwrap();
    rig.calls();
    fs.sync().await.unwrap();
    for index in 0..1000 {
        fs.put(ROOT, &format!("tiny {index}"), noise(0, 1024)).await;
    }
    assert_eq!(rig.calls(), []);
    fs.sync().await.unwrap();
    // A write after the flush takes space for the journal on its first pass; nobody waits for it.
    assert!(matches!(
        rig.calls()[..],
        [Call::Write(_), Call::Flush] | [Call::Write(_), Call::Flush, Call::Write(_)]
    ));

    for index in 0..1000 {
        fs.put(ROOT, &index.to_string(), noise(0, 3000)).await;
    }
    assert_eq!(rig.calls().len(), 1000);
    fs.sync().await.unwrap();
    assert!(matches!(
        rig.calls()[..],
        [Call::Flush, Call::Write(_), Call::Flush]
            | [Call::Flush, Call::Write(_), Call::Flush, Call::Write(_)]
    ));
}

#[tokio::test(start_paused = true)]
async fn files_written_side_by_side_and_out_of_order_still_lie_in_long_runs() {
    const PIECES: u64 = 64;
    let (rig, fs) = fresh(TIB).await;
    let files = [
        fs.make(ROOT, "a", NewNode::File).await,
        fs.make(ROOT, "b", NewNode::File).await,
    ];
    rig.jitter(1);
    rig.calls();
    rig.hook(|call, _| match call {
        Call::Write(extent) if extent.len == MIB => Fate::Ignored,
        _ => Fate::Done,
    });
    let data = noise(0, MIB);
    for base in (0..PIECES).step_by(4) {
        let pieces = [0, 2, 1, 3].map(|piece| files.map(|ino| (ino, (base + piece) * MIB)));
        let writes = pieces.into_iter().flatten();
        let writes = writes.map(|(ino, at)| fs.write(ino, at, data.clone()));
        assert!(join_all(writes).await.iter().all(Result::is_ok));
    }
    let mut calls = rig.calls();
    calls.retain(|call| matches!(call, Call::Write(_)));
    // A piece takes two calls where one run ends in it and the next begins.
    assert!(calls.len() as u64 <= 2 * PIECES + 32);
    fs.content(files[0]).await;
    let runs = rig.calls().len();
    assert!(runs <= 16, "{runs} runs");
}

#[tokio::test(start_paused = true)]
async fn ten_times_the_names_in_a_directory_cost_less_than_twice_the_reads() {
    let small = 5000 * scale().min(20);
    let (rig, mut fs) = fresh(16 * GIB).await;
    let (mut made, mut costs) = (0, Vec::new());
    for names in [small, 10 * small] {
        for index in made..names {
            fs.make(ROOT, &format!("file-{index}"), NewNode::File).await;
        }
        made = names;
        let writes = rig.calls().len();
        // With nothing in memory, which is the worst case.
        let mut reads = 0;
        for index in 0..10 {
            fs.close().await.unwrap();
            fs = rig.mount().await;
            rig.calls();
            fs.find(ROOT, &format!("file-{}", index * names / 10)).await;
            fs.make(ROOT, &format!("{names} {index}"), NewNode::File)
                .await;
            reads += rig.calls().len();
        }
        println!("{names} names: {writes} calls to get there, {reads} reads for 10 of each");
        costs.push(reads);
    }
    assert!(costs[1] < 2 * costs[0], "{costs:?}");
    fs.close().await.unwrap();
    assert_eq!(rig.assert_clean().await.inodes, made + 21);
}

#[tokio::test(start_paused = true)]
async fn huge_and_heavily_fragmented_files_work_and_give_their_space_back() {
    let (rig, fs) = fresh(16 * TIB).await;
    let free = fs.free_blocks().await;
    let huge = fs.make(ROOT, "huge", NewNode::File).await;
    // Past the groups of the first summary.
    let allocate = Fallocate::Allocate { keep_size: false };
    fs.fallocate(huge, 0, 260 * GIB, allocate).await.unwrap();
    fs.write(huge, 259 * GIB + 1, noise(0, 9 * MIB))
        .await
        .unwrap();
    let extents = 2000 * scale().min(100);
    let holey = fragmented(&fs, "holey", extents).await;
    fs.sync().await.unwrap();

    let rig = rig.cut(0);
    rig.assert_clean().await;
    let fs = rig.mount().await;
    assert!(fs.read(huge, 259 * GIB + 1, 9 << 20).await.unwrap() == noise(0, 9 * MIB));
    assert_eq!(fs.seek(huge, 0, Seek::Data).await.unwrap(), Some(259 * GIB));
    for index in (0..extents).step_by(97) {
        assert!(fs.read(holey, index * 8 * KIB, 4096).await.unwrap() == noise(index, 4 * KIB));
    }
    assert_eq!(fs.truncate(holey, 0).await.unwrap().allocated, 0);
    fs.unlink(ROOT, b"huge").await.unwrap();
    assert_eq!(fs.free_blocks().await, free);
    fs.close().await.unwrap();
    rig.assert_clean().await;
}
