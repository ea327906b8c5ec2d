//! A writer that has been replaced changes nothing: our export refuses it, and after a pause it
//! sends nothing to any server.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Address, BlockDevice, Connector, Device, Error};
use jbod_member::Reconnecting;
use tokio::io::DuplexStream;
use tokio::time::{Instant, advance, sleep};

use super::peer::Peer;
use super::raw::Raw;
use super::{MIB, formatted, memory, plug, remote, superblock};
use crate::claim::LeaseRecord;
use crate::export::shared::Export;
use crate::remote::lease::SLEPT;
use crate::wire::command::{READ, TRIM, WRITE, WRITE_ZEROES};
use crate::wire::errno::EPERM;
use crate::wire::{Request, flag};
use crate::{Options, Remote};

const DATA: u64 = 600 << 10;
const SECOND: Duration = Duration::from_secs(1);

fn export(disk: &Device) -> Arc<Export> {
    Export::new(disk.clone(), Options::default())
}

fn writer(export: &Arc<Export>) -> Remote {
    let export = export.clone();
    remote(move || plug(&export))
}

/// A writer that checks nothing, and sends what the first version of ours does.
struct Heedless(Raw<DuplexStream>);

impl Heedless {
    /// Connects, and reads each of these ranges.
    async fn after(export: &Arc<Export>, reads: &[(u64, u32)]) -> Self {
        let mut client = Raw::open(plug(export), true).await;
        for &(at, len) in reads {
            let read = client.call(Request::new(READ, at, len), &[]).await;
            assert_eq!(read.errno(), 0);
        }
        Self(client)
    }

    async fn holding(export: &Arc<Export>) -> Self {
        let mut this = Self::after(export, &[(0, 24), (4096, 4096)]).await;
        assert_eq!(this.claim(1).await, 0);
        this
    }

    async fn claim(&mut self, id: u8) -> u32 {
        let claim = LeaseRecord {
            version: 1,
            id: [id; 16],
            count: 1,
            holder: "old".into(),
        };
        self.write(4096, &claim.encode()).await
    }

    async fn write(&mut self, at: u64, data: &[u8]) -> u32 {
        let request = Request::new(WRITE, at, data.len() as u32);
        self.0.call(request, data).await.errno()
    }
}

async fn contents(disk: &Device) -> bytes::Bytes {
    disk.read(Address(0), MIB as usize).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn every_change_of_a_replaced_writer_is_refused_even_one_that_it_had_begun() {
    for successor_stays in [true, false] {
        let disk = formatted().await;
        let export = export(&disk);
        let mut old = Heedless::holding(&export).await;
        old.0.send(0, Request::new(WRITE, DATA, 3), b"ol").await;
        let new = writer(&export).connect().await.unwrap();
        new.write(Address(DATA), "new".into()).await.unwrap();
        if !successor_stays {
            new.close().await.unwrap();
        }
        let before = contents(&disk).await;
        old.0.put(b"d").await;
        assert_eq!(old.0.reply().await.errno(), EPERM);
        let zeroes = Request::new(WRITE_ZEROES, DATA, 3);
        let allocated = zeroes.with_flags(flag::NO_HOLE);
        for request in [Request::new(TRIM, DATA, 3), zeroes, allocated] {
            assert_eq!(old.0.call(request, &[]).await.errno(), EPERM);
        }
        assert_eq!(old.claim(1).await, EPERM);
        assert_eq!(old.write(4096, &[0; 4096]).await, EPERM);
        assert!(contents(&disk).await == before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_takeover_waits_for_the_changes_that_the_disk_is_still_making() {
    let disk = formatted().await;
    let (slow, gate) = super::export::held_at(&disk, DATA);
    let export = export(&slow);
    let mut old = Heedless::holding(&export).await;
    old.0.send(0, Request::new(WRITE, DATA, 3), b"old").await;
    let new = tokio::spawn(async move {
        let new = writer(&export).connect().await?;
        new.write(Address(DATA - 1), "-new".into()).await
    });
    sleep(20 * SECOND).await;
    gate.cancel();
    new.await.unwrap().unwrap();
    assert_eq!(old.0.reply().await.errno(), 0);
    assert_eq!(disk.read(Address(DATA), 3).await.unwrap(), "new");
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_froze_as_it_came_back_to_a_restarted_export_cannot_claim_it() {
    let disk = formatted().await;
    Heedless::holding(&export(&disk)).await;
    let restarted = export(&disk);
    let mut old = Heedless::after(&restarted, &[(4096, 4096)]).await;
    let new = writer(&restarted).connect().await.unwrap();
    assert_eq!(old.claim(1).await, EPERM);
    assert_eq!(old.write(DATA, b"old").await, EPERM);
    sleep(10 * SECOND).await;
    new.write(Address(DATA), "new".into()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_writers_new_connection_fences_its_old_one() {
    let export = export(&formatted().await);
    let mut first = Heedless::holding(&export).await;
    let mut second = Heedless::after(&export, &[(4096, 4096)]).await;
    assert_eq!(second.claim(1).await, 0);
    assert_eq!(first.write(DATA, b"old").await, EPERM);
    assert_eq!(second.write(DATA, b"new").await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_writer_of_a_blank_export_stops_once_another_has_formatted_it() {
    for reconnects in [false, true] {
        let export = export(&memory(MIB));
        let remote = writer(&export);
        let old = remote.connect().await.unwrap();
        let new = writer(&export).connect().await.unwrap();
        new.write(Address(0), superblock(1).into()).await.unwrap();
        new.close().await.unwrap();
        let late = match reconnects {
            true => remote.connect().await.map(drop),
            false => old.write(Address(DATA), "old".into()).await,
        };
        assert!(matches!(late, Err(Error::Fenced { .. })), "{late:?}");
        assert!(matches!(remote.connect().await, Err(Error::Fenced { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn of_writers_that_reach_our_export_together_one_gets_in_and_the_rest_learn_who() {
    let export = export(&formatted().await);
    let remotes = [(); 3].map(|()| writer(&export));
    let outcomes = futures_util::future::join_all(remotes.iter().map(|r| r.connect())).await;
    let pid = std::process::id().to_string();
    let told = outcomes.iter().filter(|outcome| match outcome {
        Err(Error::Busy { holder, .. }) => holder.contains(&pid),
        _ => false,
    });
    assert_eq!(told.count(), 2);
    let winner = outcomes.iter().flatten().next().unwrap();
    winner.write(Address(DATA), "new".into()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn other_clients_are_never_fenced_and_fence_nobody_though_they_copy_claims() {
    let export = export(&formatted().await);
    let mut others = Vec::new();
    for reads in [&[][..], &[(0, 512), (4096, 4096)], &[(8192, 4096)]] {
        others.push(Heedless::after(&export, reads).await);
    }
    let mut holder = Heedless::holding(&export).await;
    for _ in 0..2 {
        for (other, id) in others.iter_mut().zip(2..) {
            assert_eq!(other.claim(id).await, 0);
            assert_eq!(other.write(DATA, b"any").await, 0);
        }
    }
    assert_eq!(holder.write(DATA, b"own").await, 0);
}

/// Leaves writes in the client's queue, and half of one in the pipe, and then stops the process or
/// suspends its machine.
#[tokio::test(start_paused = true)]
async fn a_writer_that_was_paused_sends_its_queue_only_if_the_claim_is_still_its_own() {
    for (replaced, suspended) in [(true, false), (false, false), (true, true), (false, true)] {
        let disk = formatted().await;
        let peer = Peer::usual(&disk);
        let old = Reconnecting::open(Arc::new(peer.remote()), 30 * SECOND);
        let old = Arc::new(old.await.unwrap());
        peer.once(READ, 2, 0);
        let calls = tokio::spawn(async move {
            let write = |at| old.write(Address(at), vec![1; 100 << 10].into());
            let read = old.read(Address(DATA), 1);
            let (_, one, two) = tokio::join!(read, write(DATA), write(DATA + (100 << 10)));
            [one, two]
        });
        sleep(SECOND / 10).await;
        if replaced {
            disk.write(Address(4096), vec![0; 4096].into())
                .await
                .unwrap();
        }
        match suspended {
            true => SLEPT.set(SLEPT.get() + 6 * SECOND),
            false => advance(6 * SECOND).await,
        }
        let woken = Instant::now();
        for outcome in calls.await.unwrap() {
            let fenced = matches!(outcome, Err(Error::Fenced { .. }));
            assert!(
                if replaced { fenced } else { outcome.is_ok() },
                "{outcome:?}"
            );
        }
        let was_reset = woken.elapsed() < SECOND;
        assert!(
            was_reset || !(suspended && replaced),
            "it waited for the old connection"
        );
        let data = disk.read(Address(DATA), 200 << 10).await.unwrap();
        assert!(data.iter().all(|&byte| byte == u8::from(!replaced)));
    }
}
