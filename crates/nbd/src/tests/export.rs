//! What the export answers, byte by byte.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::raw::{Raw, Seen, context_data, go_data};
use super::{MIB, memory, noise, plug, remote_of};
use crate::export::shared::Export;
use crate::wire::command::{BLOCK_STATUS, DISCONNECT, FLUSH, READ, TRIM, WRITE, WRITE_ZEROES};
use crate::wire::errno::{EINVAL, EIO, ENOSPC, EPERM};
use crate::wire::{Request, answer, chunk, flag, option, option_request};
use crate::{ExportError, Options, run};

const SLOW: u64 = 8192;
const BAD: u64 = 3 * MIB;

/// The first write at `SLOW` takes two seconds, as does every read there. A read of `BAD` fails.
/// A write at the address in the last field waits for the token there.
struct Uneven(Device, std::sync::Once, (u64, CancellationToken));

fn uneven() -> Device {
    held_at(&memory(4 * MIB), u64::MAX).0
}

/// An uneven `disk`, on which writes at `at` wait until the token is cancelled.
pub fn held_at(disk: &Device, at: u64) -> (Device, CancellationToken) {
    let gate = CancellationToken::new();
    let device = Uneven(disk.clone(), std::sync::Once::new(), (at, gate.clone()));
    (Arc::new(device), gate)
}

impl fmt::Display for Uneven {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("uneven")
    }
}

#[async_trait]
impl BlockDevice for Uneven {
    fn size(&self) -> u64 {
        self.0.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        if at.0 == SLOW {
            sleep(Duration::from_secs(2)).await;
        }
        if (at.0..at.0 + len as u64).contains(&BAD) {
            let (device, extent) = (self.to_string(), Extent::new(Address(BAD), 1));
            return Err(Error::Damaged { device, extent });
        }
        self.0.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        if at.0 == SLOW && !self.1.is_completed() {
            self.1.call_once(|| {});
            sleep(Duration::from_secs(2)).await;
        }
        if at.0 == self.2.0 {
            self.2.1.cancelled().await;
        }
        self.0.write(at, data).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.0.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

fn export(device: &Device) -> Arc<Export> {
    Export::new(device.clone(), Options::default())
}

fn success(cookie: u64) -> Seen {
    Seen::Simple { cookie, errno: 0 }
}

#[tokio::test(start_paused = true)]
async fn options_are_answered_and_a_bad_one_ends_nothing() {
    let name = "disk".to_owned();
    let options = Options {
        name,
        ..Options::default()
    };
    let export = Export::new(memory(MIB), options);
    let mut client = Raw::greet(plug(&export), 1).await;
    let listed = client.ask(option::LIST, &[]).await;
    assert_eq!(listed[0], (answer::SERVER, b"\0\0\0\x04disk".to_vec()));
    let info = client
        .ask(option::INFO, b"\0\0\0\x04disk\0\x01\0\x03")
        .await;
    assert_eq!(info[0].1, b"\0\0\0\0\0\0\0\x10\0\0\x01\x6d");
    assert_eq!(info[1].1, b"\0\x03\0\0\0\x01\0\0\x10\0\x02\0\0\0");
    let wildcard = context_data(b"base:");
    let contexts = client.ask(option::LIST_META_CONTEXT, &wildcard).await;
    assert_eq!(contexts[0].1, b"\0\0\0\0base:allocation");
    for (option, data, verdict) in [
        (99, vec![1, 2], answer::UNSUPPORTED),
        (99, vec![0; 100_000], answer::UNSUPPORTED),
        (option::GO, vec![0; 100_000], answer::TOO_BIG),
        (option::LIST, vec![0], answer::INVALID),
        (option::STARTTLS, vec![], answer::POLICY),
        (option::GO, go_data("other"), answer::UNKNOWN),
        (option::GO, vec![255; 6], answer::INVALID),
        (option::SET_META_CONTEXT, wildcard, answer::INVALID),
    ] {
        assert_eq!(client.verdict(option, &data).await, verdict, "{option}");
    }
    client.put(&option_request(option::EXPORT_NAME, b"")).await;
    assert_eq!(client.take(134).await[..10], info[0].1[2..]);
    assert_eq!(
        client.call(Request::new(FLUSH, 0, 0), &[]).await,
        success(0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_request_gets_its_error_and_changes_nothing() {
    for (read_only, structured) in [(false, false), (false, true), (true, true)] {
        let options = Options {
            read_only,
            ..Options::default()
        };
        let disk = memory(64 * MIB);
        let export = Export::new(disk.clone(), options);
        let mut client = Raw::open(plug(&export), structured).await;
        let refused = |errno| if read_only { EPERM } else { errno };
        for (request, errno) in [
            (Request::new(READ, 64 * MIB, 1), EINVAL),
            (Request::new(READ, u64::MAX, 2), EINVAL),
            (Request::new(READ, 0, (32 << 20) + 1), EINVAL),
            (Request::new(WRITE, 62 * MIB, 3 << 20), refused(ENOSPC)),
            (Request::new(WRITE, 0, 9).with_flags(1 << 9), EINVAL),
            (Request::new(WRITE_ZEROES, 1, u32::MAX), refused(ENOSPC)),
            (Request::new(TRIM, 1, u32::MAX), refused(EINVAL)),
            (Request::new(BLOCK_STATUS, 0, 0), EINVAL),
            (Request::new(77, 0, 0), EINVAL),
            (Request::new(WRITE, 0, 0), refused(0)),
            (Request::new(TRIM, 0, 64 << 20), refused(0)),
            (Request::new(READ, 0, 0), 0),
        ] {
            let len = if request.command == WRITE {
                request.len
            } else {
                0
            };
            let reply = client.call(request, &vec![1; len as usize]).await;
            assert_eq!(reply.errno(), errno, "{request:?}");
        }
        let whole = super::extent(0, disk.size());
        assert_eq!(disk.next_data(whole).await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn block_status_shows_writes_trims_and_zeros_that_keep_their_space() {
    let mut client = Raw::open(plug(&export(&memory(MIB))), true).await;
    client
        .call(Request::new(WRITE, 4096, 12288), &[1; 12288])
        .await;
    client.call(Request::new(TRIM, 8192, 4096), &[]).await;
    let zeroes = Request::new(WRITE_ZEROES, 16384, 4096);
    client.call(zeroes.with_flags(flag::NO_HOLE), &[]).await;
    let map = [1, 4096, 3, 4096, 0, 4096, 3, 8192, 0, 12288, 3u32];
    for (flags, words) in [(0, &map[..]), (flag::REQ_ONE, &map[..3])] {
        let request = Request::new(BLOCK_STATUS, 0, 32768).with_flags(flags);
        let data = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let (kind, last) = (chunk::BLOCK_STATUS, true);
        assert_eq!(
            client.call(request, &[]).await,
            Seen::Chunk { kind, last, data }
        );
    }
}

#[tokio::test(start_paused = true)]
async fn fua_and_a_flush_on_another_connection_are_durable() {
    let disk = Arc::new(MemoryDevice::new(MIB));
    let export = export(&(disk.clone() as Device));
    let mut one = Raw::open(plug(&export), false).await;
    let mut other = Raw::open(plug(&export), false).await;
    for flags in [flag::FUA, 0] {
        let data = noise(flags.into(), 8192);
        one.call(Request::new(WRITE, 0, 8192).with_flags(flags), &data)
            .await;
        if flags == 0 {
            other.call(Request::new(FLUSH, 0, 0), &[]).await;
        }
        for seed in 0..10 {
            let left = disk.after_power_cut(seed);
            assert!(left.read(Address(0), 8192).await.unwrap() == data);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_request_holds_up_no_other_and_is_finished_before_a_disconnect() {
    let mut client = Raw::open(plug(&export(&uneven())), false).await;
    client.send(1, Request::new(WRITE, SLOW, 1), &[1]).await;
    client.send(2, Request::new(WRITE, 0, 1), &[1]).await;
    client.send(3, Request::new(DISCONNECT, 0, 0), &[]).await;
    assert_eq!(client.reply().await, success(2));
    assert_eq!(client.reply().await, success(1));
    assert_eq!(client.rest().await, b"");
}

#[tokio::test(start_paused = true)]
async fn a_long_simple_read_comes_whole_with_no_reply_inside_it() {
    let data = noise(1, 5 << 19);
    let mut client = Raw::open(plug(&export(&uneven())), false).await;
    let len = data.len() as u32;
    assert_eq!(
        client.call(Request::new(WRITE, 7, len), &data).await,
        success(0)
    );
    client.send(1, Request::new(READ, 7, len), &[]).await;
    client.send(2, Request::new(FLUSH, 0, 0), &[]).await;
    assert_eq!(client.reply().await, success(1));
    assert!(client.take(data.len()).await == data);
    assert_eq!(client.reply().await, success(2));
}

#[tokio::test(start_paused = true)]
async fn damage_is_an_error_and_never_passes_for_data() {
    let export = export(&uneven());
    let long = Request::new(READ, 2 * MIB, 2 << 20);
    let mut structured = Raw::open(plug(&export), true).await;
    assert_eq!(structured.call(long, &[]).await.errno(), 0);
    assert_eq!(structured.reply().await.errno(), EIO);

    let mut simple = Raw::open(plug(&export), false).await;
    assert_eq!(
        simple.call(Request::new(READ, BAD, 1), &[]).await.errno(),
        EIO
    );
    assert_eq!(simple.call(long, &[]).await, success(0));
    assert_eq!(simple.rest().await.len(), 1 << 20);

    let ours = remote_of(&uneven()).connect().await.unwrap();
    let error = ours.read(Address(BAD), 1).await.unwrap_err();
    assert!(error.to_string().contains("fail their checksum"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn our_client_lets_no_abandoned_write_land_after_a_later_one() {
    let device = remote_of(&uneven()).connect().await.unwrap();
    let first = device.write(Address(SLOW), "old".into());
    assert!(timeout(Duration::from_secs(1), first).await.is_err());
    device.write(Address(SLOW), "new".into()).await.unwrap();
    sleep(Duration::from_secs(9)).await;
    assert_eq!(device.read(Address(SLOW), 3).await.unwrap(), "new");
}

#[tokio::test]
async fn a_stop_flushes_and_closes_every_connection() {
    let disk = Arc::new(MemoryDevice::new(MIB));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).await;
    let (stop, stopped) = oneshot::channel::<()>();
    let shutdown = async { drop(stopped.await) };
    let server = tokio::spawn(run(listener, disk.clone(), Options::default(), shutdown));
    let mut client = Raw::open(stream.unwrap(), false).await;
    client.call(Request::new(WRITE, 0, 4), b"kept").await;
    drop(stop);
    server.await.unwrap().unwrap();
    assert_eq!(client.rest().await, b"");
    for seed in 0..10 {
        let left = disk.after_power_cut(seed);
        assert_eq!(left.read(Address(0), 4).await.unwrap(), "kept");
    }
}

#[test]
fn only_loopback_is_served_unprotected() {
    let mut options = Options::default();
    let check = |options: &Options, address: &str| options.check(address.parse().unwrap());
    for address in ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
        check(&options, address).unwrap();
    }
    let refused = check(&options, "0.0.0.0:1");
    assert!(matches!(refused, Err(ExportError::Exposed { .. })));
    options.insecure = true;
    check(&options, "0.0.0.0:1").unwrap();
}
