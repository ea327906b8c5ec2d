//! A frame's header, and messages as bytes. Decoding allocates in proportion to its input.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Greeting, Hello, MOST_DATA, MOST_MESSAGE, Request, ToClient, ToOwner};

/// What a peer did that the protocol forbids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("it broke the protocol: {0}")]
pub struct Violation(pub &'static str);

/// Comes before a message and its data.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub message: u32,
    pub data: u32,
    /// How many messages of the session the sender has received.
    pub received: u64,
}

impl Header {
    pub fn to_bytes(self) -> [u8; 16] {
        let lengths = u128::from(self.message) | u128::from(self.data) << 32;
        (lengths | u128::from(self.received) << 64).to_le_bytes()
    }

    pub fn parse(bytes: [u8; 16], most_message: usize) -> Result<Self, Violation> {
        let bits = u128::from_le_bytes(bytes);
        let header = Self {
            message: bits as u32,
            data: (bits >> 32) as u32,
            received: (bits >> 64) as u64,
        };
        let fits = header.message as usize <= most_message && header.data as usize <= MOST_DATA;
        fits.then_some(header)
            .ok_or(Violation("a frame is too large"))
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, Vec::with_capacity(64)).expect("every message can be encoded")
}

pub fn decode<M: DeserializeOwned>(bytes: &[u8]) -> Result<M, Violation> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Ok(message),
        _ => Err(Violation("a message cannot be decoded")),
    }
}

/// Takes `input` for each thing that a peer can send, and checks it as its receiver would.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    fn round_trip<M: Serialize + DeserializeOwned>(input: &[u8]) -> Option<M> {
        let (message, _) = postcard::take_from_bytes::<M>(input).ok()?;
        let bytes = encode(&message);
        assert_eq!(decode::<M>(&bytes).map(|it| encode(&it)), Ok(bytes));
        Some(message)
    }
    if let Some(&header) = input.first_chunk() {
        assert!(Header::parse(header, MOST_MESSAGE).map_or(true, |it| it.to_bytes() == header));
    }
    round_trip::<Hello>(input);
    round_trip::<Greeting>(input);
    if let Some(ToOwner::Call(_, Request::Change { change, .. })) = round_trip(input) {
        _ = change.check(input.len());
    }
    if let Some(ToClient::Reply(_, reply)) = round_trip(input) {
        match reply {
            Ok(super::Reply::Granted(grants)) => {
                for grant in grants {
                    grant.stat.attributes(jbod_source::NodeId::ROOT);
                }
            }
            Ok(_) => {}
            Err(failure) => _ = jbod_source::Errno::from(failure),
        }
    }
}
