//! A stream's bytes: a preamble, then one frame for each message. Everything here blocks.
//!
//! A frame's checksum and seal cover its number and the stream's random id, so none can be dropped,
//! repeated, moved or taken from another stream. Nothing is handed on before it has been checked.

use std::io::{Read, Write};

use bytes::{Buf, BufMut};
use crc_fast::{CrcAlgorithm, Digest};
use jbod_device::Address;
use jbod_pool::{Guid, Passphrase, Sealer};

use crate::message::{Change, Header, Message};
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"JBODSTRM";
const VERSION: u32 = 1;
const LONGEST_KEY: usize = 1024;
/// A full batch that does not compress fits.
const LONGEST_FRAME: usize = 5 << 20;

fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_le_bytes()
}

/// Which frame of which stream comes next.
struct Position {
    id: [u8; 16],
    number: u64,
}

impl Position {
    /// What the next frame is bound to.
    fn advance(&mut self) -> Vec<u8> {
        let context = [
            MAGIC,
            &VERSION.to_le_bytes()[..],
            &self.id,
            &self.number.to_le_bytes(),
        ]
        .concat();
        self.number += 1;
        context
    }
}

pub struct Encoder<W> {
    output: W,
    sealer: Option<Sealer>,
    position: Position,
    written: u64,
}

impl<W: Write> Encoder<W> {
    /// `key` is a sealer and its wrapped key.
    pub fn new(output: W, key: Option<(Sealer, Vec<u8>)>) -> Result<Self> {
        let ((sealer, wrapped), id) = (key.unzip(), Guid::random().to_bytes());
        let wrapped = wrapped.unwrap_or_default();
        let mut preamble = MAGIC.to_vec();
        preamble.put_u32_le(VERSION);
        preamble.put_slice(&id);
        preamble.put_u32_le(wrapped.len() as u32);
        preamble.put_slice(&wrapped);
        let mut encoder = Self {
            output,
            sealer,
            position: Position { id, number: 0 },
            written: 0,
        };
        encoder.put(&[&preamble, &checksum(&[&preamble])])?;
        Ok(encoder)
    }

    pub fn write(&mut self, message: &Message) -> Result<()> {
        let (context, mut body) = (
            self.position.advance(),
            message.encode().map_err(Error::Write)?,
        );
        if let Some(sealer) = &self.sealer {
            body = sealer.seal(&context, &body);
        }
        let len = (body.len() as u32).to_le_bytes();
        self.put(&[&len, &body, &checksum(&[&context, &len, &body])])
    }

    /// Returns the stream's length.
    pub fn finish(mut self) -> Result<u64> {
        self.write(&Message::End)?;
        self.output.flush().map_err(Error::Write)?;
        Ok(self.written)
    }

    fn put(&mut self, parts: &[&[u8]]) -> Result<()> {
        for part in parts {
            self.output.write_all(part).map_err(Error::Write)?;
            self.written += part.len() as u64;
        }
        Ok(())
    }
}

/// Call [`header`](Self::header) once, and then [`batch`](Self::batch) until it gives `None`.
pub struct Decoder<R> {
    input: R,
    read: u64,
    /// Where the frame begins that is being read.
    frame_start: u64,
    position: Position,
    /// Empty unless the stream is sealed.
    wrapped_key: Vec<u8>,
    sealer: Option<Sealer>,
    /// Where the next change may begin, and the volume's end.
    next: Address,
    size: u64,
}

impl<R: Read> Decoder<R> {
    /// Reads the preamble.
    pub fn new(input: R) -> Result<Self> {
        let mut this = Self {
            input,
            read: 0,
            frame_start: 0,
            position: Position {
                id: [0; 16],
                number: 0,
            },
            wrapped_key: Vec::new(),
            sealer: None,
            next: Address(0),
            size: 0,
        };
        match this.take_up_to(MAGIC.len())? {
            start if start.is_empty() => return Err(Error::Empty),
            start if !MAGIC.starts_with(&start) => return Err(Error::NotAStream),
            _ => {}
        }
        let version = this.take(4)?;
        match version.as_slice().get_u32_le() {
            VERSION => {}
            0 => return Err(Error::NotAStream),
            newer => return Err(Error::Newer(newer)),
        }
        let id = this.take(16)?;
        this.position.id.copy_from_slice(&id);
        this.wrapped_key = this.take_checked(&[MAGIC, &version[..], &id].concat(), LONGEST_KEY)?;
        Ok(this)
    }

    pub fn is_sealed(&self) -> bool {
        !self.wrapped_key.is_empty()
    }

    /// Whether that is the stream's passphrase.
    pub fn unlock(&mut self, passphrase: &Passphrase) -> bool {
        self.sealer = Sealer::unlock(passphrase, &self.wrapped_key);
        self.sealer.is_some()
    }

    pub fn header(&mut self) -> Result<Header> {
        let Message::Header(header) = self.message()? else {
            return Err(self.damaged("it has no header"));
        };
        self.size = header.size();
        Ok(header)
    }

    /// `None` at the stream's end, which must be that of the input too.
    pub fn batch(&mut self) -> Result<Option<Vec<Change>>> {
        let changes = match self.message()? {
            Message::Batch(changes) => changes,
            Message::Header(_) => return Err(self.damaged("it has a second header")),
            Message::End if self.take_up_to(1)?.is_empty() => return Ok(None),
            Message::End => return Err(Error::Trailing(self.read - 1)),
        };
        for Change { extent, .. } in &changes {
            if extent.start < self.next || extent.check_within(self.size).is_err() {
                return Err(self.damaged("a change is out of order, or outside the volume"));
            }
            self.next = extent.end();
        }
        Ok(Some(changes))
    }

    fn message(&mut self) -> Result<Message> {
        if self.is_sealed() && self.sealer.is_none() {
            return Err(Error::Sealed);
        }
        self.frame_start = self.read;
        let context = self.position.advance();
        let mut body = self.take_checked(&context, LONGEST_FRAME)?;
        if let Some(sealer) = &self.sealer {
            let opened = sealer.open(&context, &body);
            body = opened.ok_or_else(|| self.damaged("a frame has been altered"))?;
        }
        Message::decode(&body).ok_or_else(|| self.damaged("a frame breaks the format"))
    }

    /// Reads a length, so many bytes, and the checksum of `before` and those.
    fn take_checked(&mut self, before: &[u8], longest: usize) -> Result<Vec<u8>> {
        let stated = self.take(4)?;
        let len = stated.as_slice().get_u32_le() as usize;
        if len > longest {
            return Err(self.damaged("a length is over its limit"));
        }
        let bytes = self.take(len)?;
        match self.take(4)? == checksum(&[before, &stated, &bytes]) {
            true => Ok(bytes),
            false => Err(self.damaged("a checksum does not match")),
        }
    }

    fn take(&mut self, len: usize) -> Result<Vec<u8>> {
        let bytes = self.take_up_to(len)?;
        Some(bytes)
            .filter(|it| it.len() == len)
            .ok_or(Error::Cut(self.read))
    }

    fn take_up_to(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        let taken = self.input.by_ref().take(len as u64).read_to_end(&mut bytes);
        self.read += taken.map_err(Error::Read)? as u64;
        Ok(bytes)
    }

    fn damaged(&self, fault: &'static str) -> Error {
        Error::Damaged {
            at: self.frame_start,
            fault,
        }
    }
}

/// Runs the decoders on any bytes: as a stream, and as a message that has passed its checksum.
pub fn fuzz(bytes: &[u8]) {
    if let Some(message) = Message::decode(bytes) {
        let again = message.encode().ok().and_then(|it| Message::decode(&it));
        assert_eq!(again, Some(message));
    }
    if let Ok(mut decoder) = Decoder::new(bytes)
        && decoder.header().is_ok()
    {
        while let Ok(Some(_)) = decoder.batch() {}
    }
}

#[cfg(test)]
mod tests;
