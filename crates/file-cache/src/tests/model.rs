//! Readers, writers, another writer, failures, restarts and kills, all at once and by seed.
//!
//! A read must show what was finished before it began and what others did before its file was
//! opened, and all its bytes must lie between the same two changes by others.
//! `JBOD_TEST_SCALE` multiplies the number of seeds.

use std::cell::{Cell, RefCell};
use std::fs;

use futures_util::future::join_all;
use jbod_source::{Attributes, FallocateFlags, Kind, NodeId};
use tokio::sync::RwLock;

use super::*;

const CELLS: usize = 320;

struct Subject {
    mock: Arc<Mock>,
    /// The place in the history that our finished changes have reached.
    finished: Cell<usize>,
    /// The place in the history at which each of our unfinished changes began.
    running: RefCell<Vec<usize>>,
    /// The kernel lets a truncation run only alone.
    resizing: RwLock<()>,
}

fn check(mock: &Mock, since: usize, cells: Range<usize>, bytes: &Bytes) -> bool {
    let got = Vec::from_iter(bytes.chunks(CELL).map(|cell| cell[0]));
    let history = mock.history.lock();
    let mut generations = history[since..].chunk_by(|a, b| a.generation == b.generation);
    let explains = |snapshots: &[mock::Snapshot]| {
        let had = |at, cell| snapshots.iter().any(|it| it.cells.get(at) == Some(cell));
        let end = cells.start + got.len();
        (cells.start..).zip(&got).all(|(at, cell)| had(at, cell))
            && (end == cells.end || snapshots.iter().any(|it| it.cells.len() <= end))
    };
    bytes_of(&got) == bytes && generations.any(explains)
}

fn attributes(content: Content) -> Attributes {
    let time = std::time::UNIX_EPOCH;
    Attributes {
        node: NodeId::ROOT,
        kind: Kind::RegularFile,
        content,
        permissions: 0,
        links: 1,
        uid: 0,
        gid: 0,
        device: 0,
        sectors: 0,
        io_size: 0,
        accessed: time,
        modified: time,
        changed: time,
    }
}

async fn act(cache: &Arc<FileCache>, subject: &Subject, seed: u64) {
    let (mock, mut random) = (&subject.mock, fastrand::Rng::with_seed(seed));
    let (opened_at, asked, content) = (mock.now(), cache.now(), mock.content());
    let _ = mock.delay().await;
    let (file, _) = cache.open(mock.clone(), content, asked);
    let mut position = 0;
    for _ in 0..30 {
        let (start, value) = (random.usize(..CELLS), random.u8(1..));
        let cells = start..start + random.usize(1..20);
        let bytes = (cells.start * CELL) as u64..(cells.end * CELL) as u64;
        let before = mock.now();
        let kind = random.u32(..100);
        let is_ours = kind < 16;
        subject
            .running
            .borrow_mut()
            .extend(is_ours.then_some(before));
        let changed = match kind {
            0..12 => {
                let _shared = subject.resizing.read().await;
                let data = bytes_of(&vec![value; cells.len()]);
                file.write(bytes.start, data).await.is_ok()
            }
            12..14 => {
                let _shared = subject.resizing.read().await;
                let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                file.allocate(bytes, mode).await.is_ok()
            }
            14..16 => {
                let _alone = subject.resizing.write().await;
                let resize = async {
                    let changed = mock.change(|all| all.resize(cells.end, 0)).await?;
                    Ok(attributes(changed.after))
                };
                let resized = cache.resize(mock.content(), bytes.end, resize);
                resized.await.is_ok()
            }
            16..18 if !cache.shared.exclusive => {
                let _shared = subject.resizing.read().await;
                let len = [mock.present().cells.len(), cells.end][random.usize(..2)];
                mock.apply(true, |all| *all = vec![value; len]);
                false
            }
            18..22 => {
                let (asked, content) = (cache.now(), mock.content());
                let _ = mock.delay().await;
                cache.observe(content, asked);
                false
            }
            kind => {
                let streamed = position..position + 40;
                let cells = if kind % 4 < seed as u32 % 5 {
                    streamed
                } else {
                    cells
                };
                position = cells.end % CELLS;
                let since = match cache.shared.exclusive {
                    // Changes need not take turns there, so a later one may finish first.
                    true => subject
                        .running
                        .borrow()
                        .iter()
                        .fold(before, |a, &b| a.min(b)),
                    false => opened_at.max(subject.finished.get()),
                };
                let (offset, len) = ((cells.start * CELL) as u64, cells.len() * CELL);
                if let Ok(bytes) = file.read(offset, len).await {
                    assert!(check(mock, since, cells.clone(), &bytes), "{cells:?}");
                }
                false
            }
        };
        if is_ours {
            let mut running = subject.running.borrow_mut();
            let place = running.iter().position(|&began| began == before);
            running.swap_remove(place.unwrap());
        }
        if changed {
            // Ours is the first of our changes since then, or a later one.
            let history = mock.history.lock();
            let mut pairs = history[before..].windows(2);
            let ours = pairs.position(|it| it[0].generation == it[1].generation);
            let finished = before + 1 + ours.unwrap();
            subject.finished.set(subject.finished.get().max(finished));
        }
    }
}

/// Copies the cache as a kill would leave it, and requires a new cache on the copy to read right.
async fn kill(directory: &Path, subjects: &[Subject], exclusive: bool) {
    let copy = TempDir::new().unwrap();
    for name in ["cachefs.index", "cachefs.image"] {
        fs::copy(directory.join(name), copy.path().join(name)).unwrap();
    }
    let frozen = Vec::from_iter(subjects.iter().map(|subject| subject.mock.frozen()));
    let cache = cache(0, Some(&disk(copy.path())), exclusive);
    for mock in frozen {
        let bytes = open(&cache, &mock).read(0, 2 * CELLS * CELL).await;
        assert!(bytes.unwrap() == bytes_of(&mock.present().cells));
    }
}

async fn run(seed: u64, short_runs: bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (exclusive, coarse, has_disk) = (random.u8(..3) == 0, random.bool(), random.u8(..4) > 0);
    let memory = [0, 64 << 10, 4 << 20, 64 << 20][random.usize(..4)];
    let (exclusive, has_disk, memory) = match short_runs {
        true => (true, false, 4 << 20),
        false => (exclusive, has_disk, memory),
    };
    let subjects = [0, 1].map(|number| {
        let cells = Vec::from_iter((0..CELLS).map(|_| random.u8(..)));
        let mut mock = Mock::new((seed * 2 + number).into(), cells);
        (mock.coarse, mock.failing) = (coarse, 100);
        Subject {
            mock: Arc::new(mock),
            finished: Cell::new(0),
            running: RefCell::default(),
            resizing: RwLock::new(()),
        }
    });
    let directory = TempDir::new().unwrap();
    for _mount in 0..2 {
        let disk = has_disk.then(|| disk(directory.path()));
        let mut cache = cache(memory, disk.as_ref(), exclusive);
        if short_runs {
            let shared = &mut Arc::get_mut(&mut cache).unwrap().shared;
            Arc::get_mut(shared).unwrap().blocks_per_fetch = 4;
        }
        for _wave in 0..2 {
            let turns = random.u32(..300);
            let actors = (0..6).map(|n| act(&cache, &subjects[n % 2], random.u64(..)));
            let killer = async {
                for _ in 0..turns {
                    tokio::task::yield_now().await;
                }
                if has_disk {
                    kill(directory.path(), &subjects, exclusive).await;
                }
            };
            tokio::join!(join_all(actors), killer);
        }
        cache.close().await;
    }
}

#[tokio::test]
async fn every_read_is_of_one_version_and_new_enough() {
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for seed in 0..36 * scale {
        println!("seed {seed}");
        run(seed, seed % 3 == 2).await;
    }
}
