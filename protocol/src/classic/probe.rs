//! Finds out which [`Edition`] a server speaks, and changes nothing on it.
//!
//! Whatever these calls send is a SIGN or an unknown command to every server that can receive it.
//! The caller sets their deadlines.

use std::io::{self, ErrorKind};

use bytes::BytesMut;
use jbod_net::WireError;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::edition::{Candidates, Edition};
use super::opcode::{Command, Opcode};
use super::packet::{Header, Packet};
use super::signature::signature_label;

/// Sent with the long header. It is unknown in every edition, and so are its first five bytes.
const HEADER_PROBE: Opcode = Opcode(0xfc3f_c03f);
/// Those five bytes, to an edition with the short header.
const HEADER_PROBE_CUT_SHORT: Opcode = Opcode(0x0008_fc3f);
/// A SIGN in B and a SIGN in C. A is the edition that knows neither: a SIGN of its own would make
/// every client of the extension wait for a disk, and is refused on most geometries.
const LONG_PROBES: &[Opcode] = &[Opcode(0xfc01_803f), Opcode(0xfc0f_c006)];
/// It signs one block in D and another in E, and is unknown in F.
const SHORT_PROBES: &[Opcode] = &[Opcode(0x0000_803f)];
/// With the short header, this unknown command is also how a TLS handshake record begins.
const TLS_PROBE: Opcode = Opcode(0x1603_033f);
/// Unknown in every edition, whatever is in bits 8-11. Those hold an edition: 0 for A.
const MISMATCH: u32 = 0xfc0f_f03f;

/// The editions that fit a server's answers, and a connection to it that is ready for use.
///
/// One edition fits, unless a server of D or E refuses to sign. `reconnect` is awaited only if the
/// server has the short header, which leaves `stream` inside a packet.
pub async fn identify<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    reconnect: impl Future<Output = Result<S, WireError>>,
) -> Result<(Candidates, S), WireError> {
    let header = find_header(&mut stream).await?;
    let probes = match header {
        Header::Long => LONG_PROBES,
        Header::Short => {
            // The vendor's server takes one client at a time.
            drop(stream);
            stream = reconnect.await?;
            SHORT_PROBES
        }
    };
    let replies = exchange(&mut stream, header, probes).await?;
    let editions = Candidates::matching(|&edition| {
        edition.header() == header && replies.iter().all(|reply| could_send(edition, reply))
    });
    match editions.as_slice() {
        [] => Err(WireError::NotJbod),
        _ => Ok((editions, stream)),
    }
}

/// Whether a TLS handshake is safe to send to this server. It is not to one with the short header
/// and no key, which would take some of the handshake's bytes for MOUNT.
///
/// This begins a handshake and hangs up. Such a server answers; any other closes, and one with a
/// key finds nothing in that to complain of, as it would in plain bytes.
pub async fn tolerates_tls(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<bool> {
    send(&mut stream, Header::Short, &[TLS_PROBE]).await?;
    // This fails if the server has closed first, which the read then shows.
    let _ = stream.shutdown().await;
    match stream.read_u32().await {
        Ok(echo) => Ok(echo != TLS_PROBE.0),
        Err(error) => match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Ok(true),
            _ => Err(error),
        },
    }
}

/// Tells a server with this `header` that its client leaves, as it `needed` another edition.
/// Ours logs that; to the vendor's it is an unknown command.
pub async fn report_mismatch(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    header: Header,
    needed: Edition,
) -> Result<(), WireError> {
    let sent = exchange(stream, header, &[mismatch_opcode(needed)]).await;
    sent.map(drop)
}

/// A request of this module, as a server receives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probe {
    /// The client is finding out what the server speaks.
    Identify,
    /// The client has found out, and needed this edition instead.
    Mismatch(Edition),
}

impl Probe {
    /// The probe that has this opcode, if any.
    pub fn parse(opcode: Opcode) -> Option<Self> {
        let others = &[HEADER_PROBE, HEADER_PROBE_CUT_SHORT, TLS_PROBE];
        let lists = [others, LONG_PROBES, SHORT_PROBES];
        if lists.iter().any(|list| list.contains(&opcode)) {
            return Some(Self::Identify);
        }
        let mut editions = Edition::ALL.iter().copied();
        let needed = editions.find(|&edition| mismatch_opcode(edition) == opcode);
        needed.map(Self::Mismatch)
    }
}

fn mismatch_opcode(needed: Edition) -> Opcode {
    Opcode(MISMATCH | (needed as u32) << 8)
}

/// Compares what comes back with the refusal that each header form gives.
async fn find_header(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Header, WireError> {
    send(stream, Header::Long, &[HEADER_PROBE]).await?;
    let mut wire = BytesMut::new();
    loop {
        receive(stream, &mut wire).await?;
        let long = Header::Long.take(&mut wire.clone());
        let short = Header::Short.take(&mut wire.clone());
        let refusal = |opcode| Packet {
            opcode,
            failed: true,
            block: None,
        };
        return match (long, short) {
            (_, Ok(Some(reply))) if reply == refusal(HEADER_PROBE_CUT_SHORT) => Ok(Header::Short),
            (Ok(Some(reply)), _) if reply == refusal(HEADER_PROBE) => Ok(Header::Long),
            (Ok(None), _) => continue,
            (Err(WireError::PeerWantsKey), _) => Err(WireError::PeerWantsKey),
            _ => Err(WireError::NotJbod),
        };
    }
}

/// Whether a server of `edition` could answer a probe so. A refused SIGN still has its block.
fn could_send(edition: Edition, reply: &Packet) -> bool {
    let fields = edition.fields(reply.opcode);
    match (fields.command(), &reply.block) {
        (Some(Command::SignBlock), Some(block)) => {
            reply.failed || block.starts_with(signature_label(fields.disk, fields.block).as_bytes())
        }
        (None, None) => reply.failed,
        _ => false,
    }
}

async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    header: Header,
    opcodes: &[Opcode],
) -> Result<Vec<Packet>, WireError> {
    send(stream, header, opcodes).await?;
    let (mut wire, mut replies) = (BytesMut::new(), Vec::new());
    while let Some(&due) = opcodes.get(replies.len()) {
        match header.take(&mut wire)? {
            Some(reply) if reply.opcode == due => replies.push(reply),
            Some(_) => return Err(WireError::NotJbod),
            None => receive(stream, &mut wire).await?,
        }
    }
    wire.is_empty().then_some(replies).ok_or(WireError::NotJbod)
}

async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    header: Header,
    opcodes: &[Opcode],
) -> io::Result<()> {
    let mut wire = Vec::new();
    for &opcode in opcodes {
        header.put(&Packet::request(opcode), &mut wire);
    }
    stream.write_all(&wire).await?;
    stream.flush().await
}

async fn receive(stream: &mut (impl AsyncRead + Unpin), wire: &mut BytesMut) -> io::Result<()> {
    match stream.read_buf(wire).await? {
        0 => Err(io::Error::new(
            ErrorKind::UnexpectedEof,
            "the server closed the connection",
        )),
        _ => Ok(()),
    }
}
