//! The classic protocol on one connection: requests are answered in order, many to a system call.

use std::fmt;

use jbod_enclosure::ClassicSession;
use jbod_extension::Greeting;
use jbod_net::WireError;
use jbod_protocol::classic::probe::Probe;
use jbod_protocol::classic::{BLOCK_SIZE, Block, Command, Edition, Packet};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::codec::Decoder;

use crate::client::{Client, Fault, Transport};
use crate::counters::UNKNOWN;
use crate::mismatch::MismatchDetector;

/// How much is read, and how much is answered, at a time.
const BATCH: usize = 16 << 10;

pub(crate) enum Outcome {
    Closed,
    /// The client has been greeted, and goes on in the extension.
    Extended,
}

pub(crate) async fn serve(client: &Client, transport: &mut Transport) -> Result<Outcome, Fault> {
    let holder = format!("a classic client at {}", client.peer);
    let mut edition = client.server.edition;
    let mut session =
        ClassicSession::new(client.server.enclosure.clone(), holder).with_edition(edition);
    let mut detector = MismatchDetector::new(edition, client.peer);
    let (mut replies, mut due, mut is_first_request) = (Vec::new(), None, true);
    loop {
        let decoded = edition.decode(&mut transport.unread);
        if let Err(WireError::PacketLength(length)) = decoded {
            detector.observe_bad_length(length);
        }
        if !matches!(decoded, Ok(Some(_))) || replies.len() >= BATCH {
            send(client, transport, &mut replies).await?;
        }
        let Some(request) = decoded? else {
            if transport.unread.is_empty() {
                due = None;
            } else {
                due.get_or_insert_with(|| Instant::now() + client.server.deadline);
            }
            if receive(transport, due).await? {
                continue;
            }
            return Ok(Outcome::Closed);
        };
        due = None;
        if std::mem::take(&mut is_first_request) {
            client.slot.confirm();
        }
        let version = extension_version(edition, &request).filter(|_| !session.is_mounted());
        if let Some(version) = version {
            let reply = greeting(client, version).reply_to(request.opcode);
            record(client, &request, &reply);
            reply.put(&mut replies);
            send(client, transport, &mut replies).await?;
            return Ok(Outcome::Extended);
        }
        let was_mounted = session.is_mounted();
        let reply = session.execute(&request).await;
        if session.is_mounted() != was_mounted {
            client.slot.protect(!was_mounted);
        }
        record(client, &request, &reply);
        detector.observe(&request, &reply);
        edition.put(&reply, &mut replies);
    }
}

/// The version to speak, if `request` opens the extension.
fn extension_version(edition: Edition, request: &Packet) -> Option<u8> {
    Greeting::version_for(request.opcode).filter(|_| edition == Edition::A)
}

/// Reads more, by `due` if a packet has been begun. `false` means that the client has closed.
async fn receive(transport: &mut Transport, due: Option<Instant>) -> Result<bool, Fault> {
    transport.unread.reserve(BATCH / 2);
    let read = transport.source.read_buf(&mut transport.unread);
    let read = match due {
        Some(due) => timeout_at(due, read).await.map_err(|_| Fault::SlowSender)?,
        None => read.await,
    };
    Ok(read? > 0)
}

async fn send(
    client: &Client,
    transport: &mut Transport,
    replies: &mut Vec<u8>,
) -> Result<(), Fault> {
    let sent = async {
        transport.sink.write_all(replies).await?;
        transport.sink.flush().await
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
    let (edition, counters) = (client.server.edition, &client.server.counters);
    let fields = edition.fields(request.opcode);
    let name = match fields.operation {
        Some(operation) => operation.name(),
        None if extension_version(edition, request).is_some() => "JBOD_EXT_OPEN",
        None => UNKNOWN,
    };
    // Every connection of ours begins with probes, and their failure is the answer that it wants.
    if fields.operation.is_none() && Probe::parse(request.opcode).is_some() {
        counters.request("probe", false);
    } else {
        counters.request(name, reply.failed);
    }
    match fields.command().filter(|_| !reply.failed) {
        Some(Command::ReadBlock) => counters.read_bytes.add(BLOCK_SIZE),
        Some(Command::WriteBlock) => counters.written_bytes.add(BLOCK_SIZE),
        _ => {}
    }
    // The vendor's log has this name for the first id past its table.
    let is_first_unknown = usize::from(fields.id) == edition.operations().len();
    let is_write = fields.command() == Some(Command::WriteBlock);
    tracing::debug!(
        "received cmd id = {} ({}) [disk id = {} block id = {}], result = {}{}",
        fields.id,
        if is_first_unknown { "(null)" } else { name },
        fields.disk.get(),
        fields.block.0,
        -i8::from(reply.failed),
        Contents(is_write.then(|| request.block.as_ref().unwrap_or(&[0; BLOCK_SIZE]))),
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
