//! The classic protocol, where it is the vendor's and where it differs on purpose.

use jbod_enclosure::{Enclosure, Geometry, OpenOptions};
use jbod_extension::Greeting;
use jbod_protocol::classic::Command::{Mount, ReadBlock, SignBlock, Unmount, WriteBlock};
use jbod_protocol::classic::{BlockId, Opcode, Packet};
use jbod_server::Options;
use tokio::io::AsyncWriteExt;

use crate::{Classic, Extended, scratch, serve};

#[tokio::test]
async fn requests_may_be_split_and_pipelined_in_any_way() {
    let mut client = Classic::connect(serve(scratch(), Options::default()).await).await;
    let mut requests = vec![Packet::request(Mount)];
    requests.extend((0..100).map(|byte| Packet::write([byte; 256])));
    requests.push(Packet::request(Opcode::seek_to_block(BlockId(0))));
    requests.extend(vec![Packet::request(ReadBlock); 100]);
    let mut wire = Vec::new();
    requests.iter().for_each(|request| request.put(&mut wire));
    for byte in &wire[..300] {
        client.0.write_u8(*byte).await.unwrap();
        tokio::task::yield_now().await;
    }
    client.0.write_all(&wire[300..]).await.unwrap();
    client.0.shutdown().await.unwrap();
    for (index, request) in (0u8..).zip(requests) {
        let block = index.checked_sub(102).map(|byte| [byte; 256]);
        assert_eq!(client.reply().await, Packet::success(request.opcode, block));
    }
    client.closed().await;
}

#[tokio::test]
async fn a_bad_length_ends_only_its_own_connection_after_the_replies_that_are_due() {
    let address = serve(scratch(), Options::default()).await;
    let (mut good, mut bad) = (
        Classic::connect(address).await,
        Classic::connect(address).await,
    );
    assert!(good.succeeds(Mount).await);
    bad.0
        .write_all(&[0, 8, 0x18, 0, 0, 0, 0, 0, 0, 9])
        .await
        .unwrap();
    assert!(!bad.reply().await.failed);
    bad.closed().await;
    assert!(good.succeeds(ReadBlock).await);
}

#[tokio::test]
async fn undefined_commands_and_a_write_without_a_block_fail_and_the_connection_goes_on() {
    let mut client = Classic::connect(serve(scratch(), Options::default()).await).await;
    for id in 7..64 {
        assert!(!client.succeeds(Opcode(id << 26)).await);
    }
    assert_eq!(
        client.exchange(Packet::request(ReadBlock)).await.block,
        Some([0; 256])
    );
    assert!(client.succeeds(Mount).await);
    assert!(!client.succeeds(WriteBlock).await);
    assert!(client.exchange(Greeting::opener()).await.failed);
    assert!(client.succeeds(Unmount).await);
}

#[tokio::test]
async fn a_mount_keeps_others_out_and_ends_with_its_connection() {
    let address = serve(scratch(), Options::default()).await;
    let (mut first, mut second) = (
        Classic::connect(address).await,
        Classic::connect(address).await,
    );
    assert!(first.succeeds(Mount).await);
    assert!(!second.succeeds(Mount).await && !second.succeeds(Unmount).await);
    assert!(second.succeeds(SignBlock).await);
    drop(first);
    let _writer = Extended::writer(address).await;
    assert!(!second.succeeds(Mount).await);
}

#[tokio::test]
async fn a_mount_erases_scratch_memory_and_never_a_directory() {
    let (directory, mut options) = (tempfile::tempdir().unwrap(), OpenOptions::default());
    options.create = Some(Geometry::CLASSIC);
    let stored = Enclosure::open(directory.path(), &options).await.unwrap();
    for (enclosure, left) in [(scratch(), 0), (stored, 9)] {
        let mut client = Classic::connect(serve(enclosure, Options::default()).await).await;
        assert!(
            client.succeeds(Mount).await && !client.exchange(Packet::write([9; 256])).await.failed
        );
        assert!(client.succeeds(Unmount).await && client.succeeds(Mount).await);
        assert_eq!(
            client.exchange(Packet::request(ReadBlock)).await.block,
            Some([left; 256])
        );
    }
}

#[tokio::test]
async fn another_geometry_refuses_mount_and_sign() {
    let enclosure = Enclosure::scratch(Geometry::new(8, 128 << 10).unwrap());
    let mut client = Classic::connect(serve(enclosure, Options::default()).await).await;
    assert!(!client.succeeds(Mount).await && !client.succeeds(SignBlock).await);
}
