//! The classic protocol on one connection: requests are answered in order, many to a system call.

use std::fmt;

use jbod_enclosure::ClassicSession;
use jbod_protocol::classic::{BLOCK_SIZE, Block, Codec, Command, Packet};
use jbod_protocol::extended::Greeting;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::codec::Decoder;

use crate::connection::{Client, Fault, Link};
use crate::counters::UNKNOWN;

/// How much is read, and how much is answered, at a time.
const BATCH: usize = 16 << 10;

pub(crate) enum Outcome {
    Closed,
    /// The client has been greeted, and goes on in the extension.
    Extended,
}

pub(crate) async fn serve(client: &Client, link: &mut Link) -> Result<Outcome, Fault> {
    let holder = format!("a classic client at {}", client.peer);
    let mut session = ClassicSession::new(client.server.enclosure.clone(), holder);
    let (mut replies, mut due, mut is_stranger) = (Vec::new(), None, true);
    loop {
        let decoded = Codec.decode(&mut link.unread);
        if !matches!(decoded, Ok(Some(_))) || replies.len() >= BATCH {
            send(client, link, &mut replies).await?;
        }
        let Some(request) = decoded? else {
            if link.unread.is_empty() {
                due = None;
            } else {
                due.get_or_insert_with(|| Instant::now() + client.server.deadline);
            }
            if receive(link, due).await? {
                continue;
            }
            return Ok(Outcome::Closed);
        };
        due = None;
        if std::mem::take(&mut is_stranger) {
            client.seat.recognise();
        }
        let version = Greeting::version_for(request.opcode).filter(|_| !session.is_mounted());
        if let Some(version) = version {
            let reply = greeting(client, version).reply_to(request.opcode);
            record(client, &request, &reply);
            reply.put(&mut replies);
            send(client, link, &mut replies).await?;
            return Ok(Outcome::Extended);
        }
        let was_mounted = session.is_mounted();
        let reply = session.execute(&request).await;
        if session.is_mounted() != was_mounted {
            client.seat.protect(!was_mounted);
        }
        record(client, &request, &reply);
        reply.put(&mut replies);
    }
}

/// Reads more, by `due` if a packet has been begun. `false` means that the client has closed.
async fn receive(link: &mut Link, due: Option<Instant>) -> Result<bool, Fault> {
    link.unread.reserve(BATCH / 2);
    let read = link.source.read_buf(&mut link.unread);
    let read = match due {
        Some(due) => timeout_at(due, read).await.map_err(|_| Fault::SlowSender)?,
        None => read.await,
    };
    Ok(read? > 0)
}

async fn send(client: &Client, link: &mut Link, replies: &mut Vec<u8>) -> Result<(), Fault> {
    let sent = async {
        link.sink.write_all(replies).await?;
        link.sink.flush().await
    };
    timeout(client.server.deadline, sent)
        .await
        .map_err(|_| Fault::SlowReader)??;
    replies.clear();
    Ok(())
}

fn greeting(client: &Client, version: u8) -> Greeting {
    let enclosure = &client.server.enclosure;
    Greeting {
        version,
        persistent: enclosure.is_persistent(),
        disks: enclosure.geometry().disks(),
        disk_size: enclosure.geometry().disk_size(),
        identity: enclosure.identity(),
        lease: enclosure.lease(),
    }
}

fn record(client: &Client, request: &Packet, reply: &Packet) {
    let (opcode, counters) = (request.opcode, &client.server.counters);
    let name = match opcode.command() {
        Some(command) => command.name(),
        None if Greeting::version_for(opcode).is_some() => "JBOD_EXT_OPEN",
        None => UNKNOWN,
    };
    counters.request(name, reply.failed);
    match opcode.command().filter(|_| !reply.failed) {
        Some(Command::ReadBlock) => counters.read_bytes.add(BLOCK_SIZE),
        Some(Command::WriteBlock) => counters.written_bytes.add(BLOCK_SIZE),
        _ => {}
    }
    tracing::debug!(
        "received cmd id = {} ({name}) [disk id = {} block id = {}], result = {}{}",
        opcode.command_id(),
        opcode.disk().get(),
        opcode.block().0,
        -i8::from(reply.failed),
        Contents(
            request
                .block
                .as_ref()
                .filter(|_| opcode.command() == Some(Command::WriteBlock))
        ),
    );
}

/// The lines that follow a write in the log.
struct Contents<'a>(Option<&'a Block>);

impl fmt::Display for Contents<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(block) = self.0 else { return Ok(()) };
        // Built by hand: a trace logs millions of these bytes.
        let hex = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
        let mut text = String::from("\nblock contents:");
        for row in block.chunks(16) {
            text.push('\n');
            for byte in row {
                text.push_str("0x");
                text.push(hex(byte >> 4));
                text.push(hex(byte & 0xf));
                text.push(' ');
            }
        }
        f.write_str(&text)
    }
}
