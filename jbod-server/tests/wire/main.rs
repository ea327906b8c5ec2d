//! The server as its clients see it, packet by packet, over loopback.

mod classic;
mod extended;
mod limits;

use std::net::SocketAddr;

use bytes::BytesMut;
use jbod_enclosure::{Enclosure, Geometry};
use jbod_extension::{
    Failure, FrameReader, Greeting, MAX_PAYLOAD, Outbox, Reason, Reply, Request, Span, Tag,
};
use jbod_protocol::classic::{Codec, Opcode, Packet};
use jbod_server::Options;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::codec::Decoder;

fn scratch() -> Enclosure {
    Enclosure::scratch(Geometry::CLASSIC)
}

/// Serves until the test ends.
async fn serve(enclosure: Enclosure, options: Options) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(jbod_server::run(
        listener,
        enclosure,
        options,
        std::future::pending::<()>(),
    ));
    address
}

fn span(address: u64, len: u64) -> Span {
    Span { address, len }
}

struct Classic(TcpStream);

impl Classic {
    async fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    async fn reply(&mut self) -> Packet {
        let len = self.0.read_u16().await.unwrap();
        let mut wire = BytesMut::zeroed(len.into());
        wire[..2].copy_from_slice(&len.to_be_bytes());
        self.0.read_exact(&mut wire[2..]).await.unwrap();
        Codec.decode(&mut wire).unwrap().unwrap()
    }

    async fn exchange(&mut self, request: Packet) -> Packet {
        let mut wire = Vec::new();
        request.put(&mut wire);
        self.0.write_all(&wire).await.unwrap();
        self.reply().await
    }

    async fn succeeds(&mut self, opcode: impl Into<Opcode>) -> bool {
        !self.exchange(Packet::request(opcode)).await.failed
    }

    /// Waits for the server to close the connection, and fails if it sends anything first.
    async fn closed(&mut self) {
        assert!(matches!(self.0.read(&mut [0]).await, Ok(0) | Err(_)));
    }
}

struct Extended {
    frames: FrameReader<OwnedReadHalf>,
    sink: OwnedWriteHalf,
}

impl Extended {
    async fn connect(address: SocketAddr) -> Self {
        let mut classic = Classic::connect(address).await;
        Greeting::parse(&classic.exchange(Greeting::opener()).await)
            .unwrap()
            .unwrap();
        let (source, sink) = classic.0.into_split();
        Self {
            frames: FrameReader::new(source, BytesMut::new()),
            sink,
        }
    }

    async fn writer(address: SocketAddr) -> Self {
        let mut client = Self::connect(address).await;
        client.call(acquire(0)).await.unwrap();
        client
    }

    async fn send(&mut self, tag: u32, request: &Request) -> std::io::Result<()> {
        let mut outbox = Outbox::default();
        outbox.push_request(Tag(tag), request);
        outbox.send(&mut self.sink).await
    }

    async fn reply(&mut self) -> (u32, Result<Reply, Failure>) {
        let header = self.frames.header().await.unwrap().unwrap();
        let payload = self.frames.payload(&header, MAX_PAYLOAD).await.unwrap();
        (header.tag.0, Reply::parse(&header, payload))
    }

    async fn call(&mut self, request: Request) -> Result<Reply, Reason> {
        self.send(1, &request).await.unwrap();
        self.reply().await.1.map_err(|failure| failure.reason)
    }
}

fn acquire(resume: u64) -> Request {
    Request::Acquire {
        resume: resume.try_into().ok(),
        holder: "the test".into(),
    }
}

fn write(address: u64, len: usize) -> Request {
    Request::Write {
        address,
        data: vec![7; len].into(),
    }
}
