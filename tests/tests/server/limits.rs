//! A crowd of useless connections neither locks a client out nor swells the server.

use std::io::Write;
use std::net::TcpStream;

use jbod_device::Connector;
use jbod_extension::{Greeting, Outbox, Request, Span, Tag};
use jbod_net::listen::room_for_connections;
use jbod_tests::{Server, cannot_run};
use mdadm_client::Address;

use crate::{exchange, member};

const CROWD: usize = 1000;

async fn encode(request: Request, times: usize) -> Vec<u8> {
    let (mut outbox, mut wire) = (Outbox::default(), Vec::new());
    (0..times).for_each(|_| outbox.push_request(Tag(1), &request));
    outbox.send(&mut wire).await.unwrap();
    wire
}

fn peak_kib(server: &Server) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).ok()?;
    status
        .split_once("VmHWM:")?
        .1
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_thousand_idle_half_sent_or_deaf_connections_leave_room_for_work() {
    if room_for_connections(CROWD) < CROWD || !cfg!(target_os = "linux") {
        return cannot_run("Linux, and 1,400 open files");
    }
    let (server, mut opener) = (Server::start(["--disk-size=1M"]), Vec::new());
    Greeting::opener().put(&mut opener);
    let write = encode(
        Request::Write {
            address: 0,
            data: vec![1; 1 << 20].into(),
        },
        1,
    )
    .await;
    let reads = encode(
        Request::Read(Span {
            address: 0,
            len: 1 << 20,
        }),
        64,
    )
    .await;
    let join = |index| {
        let mut stream = TcpStream::connect(server.address).unwrap();
        let (extended, bytes) = match index % 4 {
            _ if index % 50 == 0 => (true, &reads[..]),
            0 => (false, &[][..]),
            1 => (false, &[1, 8, 0x14][..]),
            2 => (true, &write[..20]),
            _ => (true, &write[..write.len() - 1]),
        };
        if extended {
            exchange(&mut stream, &opener);
        }
        stream.write_all(bytes).unwrap();
        stream
    };
    let _crowd: Vec<_> = (0..CROWD).map(join).collect();

    let (device, data) = (member(&server).connect().await.unwrap(), vec![5; 8 << 20]);
    device.write(Address(0), data.clone().into()).await.unwrap();
    assert!(device.read(Address(0), data.len()).await.unwrap() == data);
    let peak = peak_kib(&server).unwrap();
    println!("the server's peak was {peak} KiB");
    assert!(peak < 200 << 10, "{peak} KiB");
}
