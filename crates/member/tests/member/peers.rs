//! Servers that are absent, silent, slow, classic, differently keyed or wrong.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures_util::{SinkExt, StreamExt};
use jbod_device::{Address, BlockDevice, Connector, Error, Extent};
use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
use jbod_extension::{Failure, FrameReader, Greeting, Outbox, Reason, Reply, Request, Span};
use jbod_member::{Member, Options, Reconnecting, Role};
use jbod_protocol::classic::{Codec, Packet};
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;
use tokio_util::codec::Framed;

use crate::{listen, new_key, options, scratch, serve, writer_of};

/// Greets and grants, and then answers every request with `answer`, if there is one. Like the
/// first release, it knows no stages.
async fn impostor(answer: Option<Reply>) -> String {
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        let mut classic = Framed::new(listener.accept().await.unwrap().0, Codec);
        let opener = loop {
            let request = classic.next().await.unwrap().unwrap();
            if request == Greeting::opener() {
                break request;
            }
            classic.send(Packet::failure(request.opcode)).await.unwrap();
        };
        let lease = Duration::from_secs(10);
        let greeting = Greeting {
            version: 1,
            persistent: true,
            disks: 1,
            disk_size: 4096,
            identity: 1,
            lease,
        };
        classic
            .send(greeting.reply_to(opener.opcode))
            .await
            .unwrap();
        let (source, mut sink) = classic.into_inner().into_split();
        let (mut frames, mut outbox) =
            (FrameReader::new(source, BytesMut::new()), Outbox::default());
        let grant = Reply {
            span: Span { address: 1, len: 0 },
            ..Reply::default()
        };
        while let Ok(Some(header)) = frames.header().await {
            let request = Request::parse(&header, frames.payload(&header, 4096).await.unwrap());
            if let Ok(Request::Stages(_)) = request {
                let refusal = Failure::new(Reason::Unsupported, "unknown command 43");
                outbox.push_reply(&header, Err(refusal));
                outbox.send(&mut sink).await.unwrap();
                continue;
            }
            let reply = if let Ok(Request::Acquire { .. }) = request {
                Some(&grant)
            } else {
                answer.as_ref()
            };
            reply
                .into_iter()
                .for_each(|reply| outbox.push_reply(&header, Ok(reply.clone())));
            outbox.send(&mut sink).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn an_absent_server_is_named_with_how_to_start_one() {
    // A socket that is bound and does not listen refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let message = writer_of(&address)
        .connect()
        .await
        .err()
        .unwrap()
        .to_string();
    assert!(
        message.starts_with(&format!("jbod://{address}: cannot connect")),
        "{message}"
    );
    assert!(message.contains("`jbod_server "), "{message}");
}

#[tokio::test]
async fn a_silent_server_is_given_up_after_four_seconds() {
    let device = writer_of(&impostor(None).await).connect().await.unwrap();
    tokio::time::pause();
    let start = Instant::now();
    assert!(matches!(
        device.flush().await,
        Err(Error::Disconnected { .. })
    ));
    assert!((3000..4100).contains(&start.elapsed().as_millis()));
    assert!(matches!(
        device.read(Address(0), 0).await,
        Err(Error::Disconnected { .. })
    ));
}

#[tokio::test]
async fn a_call_on_a_silent_server_fails_after_the_timeout_and_no_later() {
    for seconds in [1, 3, 10] {
        let options = Options {
            timeout: Duration::from_secs(seconds),
            ..Options::default()
        };
        let member = Member::remote(&impostor(None).await, &options).unwrap();
        let device = Reconnecting::open(Arc::new(member), options.timeout).await;
        let device = device.unwrap();
        tokio::time::pause();
        let start = Instant::now();
        for _ in 0..2 {
            assert!(device.read(Address(0), 1).await.is_err());
            assert_eq!(start.elapsed().as_secs(), seconds);
        }
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_slow_disk_is_not_silence_but_a_hung_one_has_a_deadline() {
    let options = Options {
        timeout: Duration::from_secs(6),
        ..Options::default()
    };
    let enclosure = scratch().with_latency("write=4500ms,read=1h".parse().unwrap());
    let device = Member::remote(&serve(enclosure, None).await, &options)
        .unwrap()
        .connect()
        .await
        .unwrap();
    let (slow, hung) = tokio::join!(
        device.write(Address(0), "x".into()),
        device.read(Address(0), 1)
    );
    slow.unwrap();
    assert!(
        hung.unwrap_err()
            .to_string()
            .contains("its disk did not answer in 6 s")
    );
}

#[tokio::test]
async fn a_reply_that_does_not_fit_its_request_is_not_believed() {
    let wrong = Some(Reply {
        span: Span {
            address: 1,
            len: u64::MAX,
        },
        payload: "short".into(),
    });
    let device = writer_of(&impostor(wrong.clone()).await)
        .connect()
        .await
        .unwrap();
    assert!(matches!(
        device.read(Address(0), 6).await,
        Err(Error::Protocol { .. })
    ));
    let device = writer_of(&impostor(wrong).await).connect().await.unwrap();
    assert!(matches!(
        device.next_data(Extent::new(Address(0), 6)).await,
        Err(Error::Protocol { .. })
    ));
}

#[tokio::test]
async fn another_kind_of_server_is_called_that() {
    let (listener, address) = listen().await;
    let member = writer_of(&address);
    let (outcome, _open) = tokio::join!(member.connect(), async {
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.write_all(b"SSH-2.0-OpenSSH\r\n").await.unwrap();
        stream
    });
    assert!(
        outcome
            .err()
            .unwrap()
            .to_string()
            .contains("not a JBOD server")
    );
}

#[tokio::test]
async fn each_mismatch_of_keys_has_its_reason() {
    let (keyed, plain) = (
        serve(scratch(), Some(new_key())).await,
        serve(scratch(), None).await,
    );
    let refusal = async |address, key| {
        Member::remote(address, &options(Role::Writer, key))
            .unwrap()
            .status()
            .await
            .unwrap_err()
    };
    assert!(matches!(
        refusal(&keyed, None).await,
        Error::KeyRequired { .. }
    ));
    assert!(matches!(
        refusal(&keyed, Some(new_key())).await,
        Error::WrongKey { .. }
    ));
    assert!(
        refusal(&plain, Some(new_key()))
            .await
            .to_string()
            .contains("has no --key")
    );
}

#[tokio::test]
async fn a_classic_server_is_mounted_once_and_only_by_a_writer() {
    let ((listener, address), enclosure) = (listen().await, Enclosure::scratch(Geometry::CLASSIC));
    let (disks, (hang_up, mut hung_up)) = (enclosure.clone(), tokio::sync::mpsc::channel::<()>(1));
    tokio::spawn(async move {
        loop {
            let mut packets = Framed::new(listener.accept().await.unwrap().0, Codec);
            let mut session = ClassicSession::new(disks.clone(), "classic");
            let converse = async {
                while let Some(Ok(request)) = packets.next().await {
                    packets.send(session.execute(&request).await).await.unwrap();
                }
            };
            tokio::select! { () = converse => {}, Some(()) = hung_up.recv() => {} }
        }
    });
    let observer = Member::remote(&address, &options(Role::Observer, None)).unwrap();
    assert!(observer.status().await.unwrap().classic_only);
    assert!(matches!(
        observer.connect().await,
        Err(Error::ClassicOnly { .. })
    ));

    let device = Reconnecting::open(Arc::new(writer_of(&address)), Duration::MAX)
        .await
        .unwrap();
    device
        .write(Address(65_000), vec![5; 2000].into())
        .await
        .unwrap();
    assert_eq!(device.read(Address(66_999), 2).await.unwrap(), [5, 0][..]);
    hang_up.send(()).await.unwrap();
    while enclosure.status().writer.is_some() {
        tokio::task::yield_now().await;
    }
    assert!(matches!(
        device.read(Address(0), 1).await,
        Err(Error::WritesLost { .. })
    ));
    assert_eq!(enclosure.status().generation, 1);
}

#[tokio::test]
async fn a_server_that_knows_no_stages_leaves_them_to_the_caller() {
    let member = writer_of(&impostor(Some(Reply::default())).await);
    let device = Reconnecting::open(Arc::new(member), Duration::from_secs(30)).await;
    let device = device.unwrap();
    for _ in 0..2 {
        let stages = [vec![], vec![(Address(0), "record".into())]];
        assert!(!device.write_in_stages(&stages).await.unwrap());
        device.flush().await.unwrap();
    }
}
