//! The extension: order, reasons, and the grant.

use std::time::Duration;

use jbod_extension::{Reason, Request, Stages};
use jbod_server::Options;
use tokio::io::AsyncWriteExt;

use crate::{Extended, acquire, scratch, serve, span, write};

#[tokio::test]
async fn a_heartbeat_overtakes_a_full_window_of_requests_on_a_slow_disk() {
    let enclosure = scratch().with_latency("read=1h".parse().unwrap());
    let mut client = Extended::writer(serve(enclosure, Options::default()).await).await;
    for tag in 1..=256 {
        client
            .send(tag, &Request::Read(span(0, 64 << 10)))
            .await
            .unwrap();
    }
    client.send(999, &Request::Heartbeat).await.unwrap();
    assert_eq!(client.reply().await.0, 999);
}

#[tokio::test]
async fn each_failure_has_its_reason_and_the_connection_goes_on() {
    let mut client = Extended::connect(serve(scratch(), Options::default()).await).await;
    for request in [
        write(0, 1),
        write(0, 1 << 20),
        Request::Discard(span(0, 1)),
        Request::Flush,
    ] {
        assert_eq!(client.call(request).await, Err(Reason::NotWriter));
    }
    assert_eq!(client.call(acquire(5)).await, Err(Reason::Fenced));
    assert_eq!(client.call(acquire(0)).await.unwrap().span.address, 1);
    assert_eq!(
        client.call(write(1, 1 << 20)).await,
        Err(Reason::OutOfRange)
    );
    assert_eq!(
        client.call(Request::NextData(span(u64::MAX, 2))).await,
        Err(Reason::OutOfRange)
    );
    assert_eq!(
        client.call(Request::Read(span(0, u64::MAX))).await,
        Err(Reason::Invalid)
    );
    client
        .sink
        .write_all(&[&[0, 32, 0xfc][..], &[0; 29]].concat())
        .await
        .unwrap();
    assert_eq!(
        client.reply().await.1.unwrap_err().reason,
        Reason::Unsupported
    );

    client.call(write(0, 1 << 20)).await.unwrap();
    client.call(Request::Release).await.unwrap();
    assert_eq!(client.call(write(0, 1)).await, Err(Reason::NotWriter));
    assert_eq!(
        client
            .call(Request::Read(span(0, 1 << 20)))
            .await
            .unwrap()
            .payload,
        vec![7; 1 << 20]
    );
}

#[tokio::test]
async fn a_silent_writer_is_replaced_after_its_lease_and_its_writes_are_refused() {
    let address = serve(
        scratch().with_lease(Duration::from_millis(1)),
        Options::default(),
    )
    .await;
    let (mut old, mut new) = (
        Extended::writer(address).await,
        Extended::writer(address).await,
    );
    assert_eq!(old.call(write(0, 4096)).await, Err(Reason::Fenced));
    assert_eq!(old.call(Request::Heartbeat).await, Err(Reason::Fenced));
    assert_eq!(
        new.call(Request::Read(span(0, 1))).await.unwrap().payload,
        [0][..]
    );
}

#[tokio::test]
async fn a_writer_that_closed_with_requests_stuck_on_the_disk_is_replaced_at_once() {
    let enclosure = scratch().with_lease(Duration::from_secs(3600));
    let address = serve(
        enclosure.with_latency("read=1h".parse().unwrap()),
        Options::default(),
    )
    .await;
    let mut old = Extended::writer(address).await;
    old.send(1, &Request::Read(span(0, 1))).await.unwrap();
    drop(old);
    let status = Extended::writer(address)
        .await
        .call(Request::Status)
        .await
        .unwrap();
    assert_eq!(status.span.address, 2);
    assert!(status.payload.starts_with(b"the test at 127.0.0.1:"));
}

#[tokio::test]
async fn stages_need_the_grant_and_stop_at_the_first_failure() {
    let stages = |addresses: [u64; 3]| {
        let stages = addresses.map(|at| vec![(at, "x".into())]);
        Request::Stages(Stages::new(stages.into()).unwrap())
    };
    let mut client = Extended::connect(serve(scratch(), Options::default()).await).await;
    assert_eq!(client.call(stages([0, 1, 2])).await, Err(Reason::NotWriter));
    client.call(acquire(0)).await.unwrap();
    let failed = client.call(stages([1, u64::MAX, 2])).await;
    assert_eq!(failed, Err(Reason::OutOfRange));
    client.call(stages([3, 4, 5])).await.unwrap();
    let stored = client.call(Request::Read(span(0, 7))).await.unwrap();
    assert_eq!(stored.payload, "\0x\0xxx\0");
}
