//! What was recorded of the vendor's six servers holds for ours.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::{fs, thread};

use jbod_enclosure::{Enclosure, Geometry};
use jbod_protocol::classic::Edition;
use jbod_tests::{Server, reference_dir};

use crate::{letter, start, whole_log};

/// Requests and their replies. Where the vendor sends stale bytes, we send zeros.
fn recording(edition: Edition) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let path = reference_dir()?.join(format!("editions/{}-wire.txt", letter(edition)));
    let text = fs::read_to_string(path).unwrap();
    let packets = |mark| text.lines().filter_map(move |line| line.strip_prefix(mark));
    let pairs = packets('>').map(from_hex).zip(packets('<').map(from_hex));
    let pairs: Vec<_> = pairs.collect();
    assert_eq!(pairs.len(), 330);
    Some(pairs)
}

fn from_hex(text: &str) -> Vec<u8> {
    let text = text.trim().replace('.', "0");
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(server.address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

fn exchange(stream: &mut TcpStream, request: &[u8], reply_len: usize) -> Vec<u8> {
    let mut reply = vec![0; reply_len];
    stream.write_all(request).unwrap();
    stream.read_exact(&mut reply).unwrap();
    reply
}

#[test]
fn each_recording_replays_a_request_at_a_time() {
    for &edition in Edition::ALL {
        let Some(recording) = recording(edition) else {
            return;
        };
        let server = start(edition, &[]);
        let mut stream = connect(&server);
        for (number, (request, reply)) in recording.iter().enumerate() {
            let ours = exchange(&mut stream, request, reply.len());
            assert_eq!(&ours, reply, "edition {edition}, request {number}");
        }
        drop(stream);
        let log = whole_log(&server);
        assert!(!log.contains("--edition"), "{log}");
    }
}

#[test]
fn each_recording_replays_pipelined() {
    for &edition in Edition::ALL {
        let Some(recording) = recording(edition) else {
            return;
        };
        let (requests, replies): (Vec<_>, Vec<_>) = recording.into_iter().unzip();
        let server = start(edition, &[]);
        let (stream, mut ours) = (connect(&server), Vec::new());
        thread::scope(|scope| {
            scope.spawn(|| {
                (&stream).write_all(&requests.concat()).unwrap();
                stream.shutdown(Shutdown::Write).unwrap();
            });
            (&stream).read_to_end(&mut ours).unwrap();
        });
        assert!(ours == replies.concat(), "edition {edition}");
    }
}

/// The server shares this thread, so it has read each byte before the next is sent.
#[tokio::test]
async fn each_recording_replays_split_at_every_byte() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    for &edition in Edition::ALL {
        let Some(recording) = recording(edition) else {
            return;
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let connect = tokio::net::TcpStream::connect(listener.local_addr().unwrap());
        let client = async {
            let mut stream = connect.await.unwrap();
            stream.set_nodelay(true).unwrap();
            for (number, (request, reply)) in recording.iter().enumerate() {
                for &byte in request {
                    stream.write_u8(byte).await.unwrap();
                    tokio::task::yield_now().await;
                }
                let mut ours = vec![0; reply.len()];
                stream.read_exact(&mut ours).await.unwrap();
                assert_eq!(&ours, reply, "edition {edition}, request {number}");
            }
        };
        let mut options = jbod_server::Options::default();
        options.edition = edition;
        jbod_server::run(
            listener,
            Enclosure::scratch(Geometry::CLASSIC),
            options,
            client,
        )
        .await;
    }
}

#[test]
fn the_log_has_the_editions_own_ids_and_names() {
    let server = start(Edition::E, &["-v"]);
    let mut stream = connect(&server);
    let write = format!("0000700002{}", "aa".repeat(256));
    for request in [
        &write,
        "0000500000",
        "00006c8300",
        "0000900000",
        "0000a00000",
    ] {
        exchange(&mut stream, &from_hex(request), 5);
    }
    drop(stream);
    let expected = format!(
        "received cmd id = 7 (JBOD_WRITE_BLOCK) [disk id = 0 block id = 0], result = -1\n\
         block contents:\n{}\
         received cmd id = 5 (JBOD_WRITE_PERMISSION) [disk id = 0 block id = 0], result = 0\n\
         received cmd id = 6 (JBOD_REVOKE_WRITE_PERMISSION) [disk id = 3 block id = 200], result = 0\n\
         received cmd id = 9 ((null)) [disk id = 0 block id = 0], result = -1\n\
         received cmd id = 10 (unknown command) [disk id = 0 block id = 0], result = -1\n\
         client closed connection\n",
        format!("{}\n", "0xaa ".repeat(16)).repeat(16)
    );
    let log = whole_log(&server);
    assert!(log.contains(&expected), "{log}");
}

#[test]
fn the_permission_belongs_to_its_connection() {
    let server = start(Edition::D, &[]);
    let (mut first, mut second) = (connect(&server), connect(&server));
    let succeeds = |stream: &mut _, request: &str| exchange(stream, &from_hex(request), 5)[4] == 0;
    let (grant, mount, write) = ("0000500000", "0000000000", "0000700002");
    let write = format!("{write}{}", "00".repeat(256));
    assert!(succeeds(&mut first, grant) && succeeds(&mut second, mount));
    assert!(!succeeds(&mut second, &write));
    assert!(succeeds(&mut second, grant) && succeeds(&mut second, &write));
}

#[test]
fn the_extension_is_served_beside_edition_a_only() {
    // In B and C, this is an unknown command whose top bits would open the extension in A.
    for edition in [Edition::B, Edition::C] {
        let server = start(edition, &[]);
        let reply = exchange(&mut connect(&server), &from_hex("0008800fc03f0000"), 8);
        assert_eq!(reply, from_hex("0008800fc03fffff"));
    }
}
