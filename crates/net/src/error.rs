//! The ways in which a peer's bytes can fail to be the protocol. Each ends its connection.

use std::io;

/// Why no more packets can be read from a connection.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// A classic packet has a length other than 8 or 264.
    #[error("a packet claims {0} bytes, but JBOD packets have 8 or 264")]
    PacketLength(u16),
    /// An extended header has a length outside the allowed range.
    #[error("a header claims {0} bytes, but extended headers have 32 to 264")]
    HeaderLength(u16),
    /// A payload is longer than its command allows.
    #[error("a payload claims {claimed} bytes, but at most {limit} are allowed")]
    PayloadLength {
        /// The length in the header.
        claimed: u32,
        /// The most that the receiver takes.
        limit: u32,
    },
    /// The answer to the opener is not a greeting that this version understands.
    #[error("the server's greeting is not that of a JBOD server")]
    Greeting,
    /// The answers to the probes fit no edition.
    #[error("what answers there is not a JBOD server")]
    NotJbod,
    /// The peer speaks TLS, and this side was given no key.
    #[error("it uses a key, and there is no --key on this side")]
    PeerWantsKey,
    /// This side has a key, and the peer does not speak TLS.
    #[error("it sends plain bytes, and this side requires the key; give it --key")]
    PeerHasNoKey,
    /// The two sides have different keys.
    #[error("it has another key; give both sides the same --key file")]
    PeerHasOtherKey,
    /// The TLS handshake failed for another reason.
    #[error("the TLS handshake failed: {0}")]
    Handshake(String),
    /// The connection broke, or ended inside a packet.
    #[error(transparent)]
    Io(#[from] io::Error),
}
