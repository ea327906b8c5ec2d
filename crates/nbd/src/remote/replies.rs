//! Reads a server's replies and puts their chunks together. A length is checked against its
//! request before anything is allocated, and a read succeeds only if every byte came exactly once.

use std::io;
use std::ops::Range;

use bytes::{Buf, Bytes};
use jbod_extension::FrameReader;
use jbod_net::printable;
use rustc_hash::FxHashMap;
use tokio::io::AsyncRead;

use super::handshake::ExportInfo;
use crate::wire::{Cookie, MAX_OPTION, Request, chunk, command, magic, require, violation};

/// How many gaps the chunks of one read may leave open at a time.
const MOST_GAPS: usize = 1024;

/// An error that the server reported.
#[derive(Debug)]
pub struct Refusal {
    pub errno: u32,
    pub message: String,
}

/// A read's data, a block status's first descriptor, or nothing.
pub type Outcome = Result<Bytes, Refusal>;

pub struct ReplyReader<R> {
    frames: FrameReader<R>,
    export: ExportInfo,
    unfinished: FxHashMap<Cookie, Assembly>,
}

#[derive(Default)]
struct Assembly {
    /// A read that came in one chunk, or a descriptor.
    whole: Option<Bytes>,
    /// A read that comes in several, and which parts of it have.
    buffer: Vec<u8>,
    covered: Vec<Range<usize>>,
    refusal: Option<Refusal>,
}

impl<R: AsyncRead + Unpin> ReplyReader<R> {
    pub fn new(source: R, export: ExportInfo) -> Self {
        Self {
            frames: FrameReader::new(source, Default::default()),
            export,
            unfinished: FxHashMap::default(),
        }
    }

    /// The next reply to be complete. `asked` finds a request that is in flight.
    pub async fn next(
        &mut self,
        asked: impl Fn(Cookie) -> Option<Request>,
    ) -> io::Result<(Cookie, Outcome)> {
        loop {
            if !self.frames.begin().await? {
                let kind = io::ErrorKind::UnexpectedEof;
                return Err(io::Error::new(kind, "the server closed it"));
            }
            let head: [u8; 16] = self.frames.array().await?;
            let mut head = &head[..];
            let (magic, word, cookie) = (head.get_u32(), head.get_u32(), Cookie(head.get_u64()));
            let request = asked(cookie).ok_or_else(|| violation("a reply answers no request"))?;
            if magic == magic::SIMPLE_REPLY {
                return Ok((cookie, self.simple(&request, word).await?));
            }
            let expected = magic == magic::CHUNK && self.export.structured;
            require(expected, "a reply is of an unknown form")?;
            let (flags, kind) = ((word >> 16) as u16, word as u16);
            let mut assembly = self.unfinished.remove(&cookie).unwrap_or_default();
            self.chunk(&request, kind, &mut assembly).await?;
            if flags & chunk::DONE != 0 {
                return Ok((cookie, assembly.finish(&request)?));
            }
            self.unfinished.insert(cookie, assembly);
        }
    }

    async fn simple(&mut self, request: &Request, errno: u32) -> io::Result<Outcome> {
        let begun = self.unfinished.contains_key(&request.cookie);
        require(!begun, "a reply changes its form")?;
        if errno != 0 {
            let message = String::new();
            return Ok(Err(Refusal { errno, message }));
        }
        if request.command == command::READ && !self.export.structured {
            return self.frames.bytes(request.len as usize).await.map(Ok);
        }
        Assembly::default().finish(request)
    }

    async fn chunk(&mut self, request: &Request, kind: u16, into: &mut Assembly) -> io::Result<()> {
        let len = u32::from_be_bytes(self.frames.array().await?);
        match (kind, request.command) {
            (chunk::NONE, _) if len == 0 => {}
            (chunk::DATA, command::READ) if len > 8 => {
                let at = u64::from_be_bytes(self.frames.array().await?);
                let range = into.cover(request, at, len - 8)?;
                let data = self.frames.bytes(range.len()).await?;
                if range.len() == request.len as usize {
                    into.whole = Some(data);
                } else {
                    into.buffer.resize(request.len as usize, 0);
                    into.buffer[range].copy_from_slice(&data);
                }
            }
            (chunk::HOLE, command::READ) if len == 12 => {
                let at = u64::from_be_bytes(self.frames.array().await?);
                into.cover(request, at, u32::from_be_bytes(self.frames.array().await?))?;
            }
            // Only ever one extent is asked for, but a few more do no harm.
            (chunk::BLOCK_STATUS, command::BLOCK_STATUS) if (12..=MAX_OPTION).contains(&len) => {
                let mut payload = self.frames.bytes(len as usize).await?;
                let ours = Some(payload.get_u32()) == self.export.allocation;
                let sound = ours && into.whole.is_none() && payload[..4] != [0; 4];
                require(sound, "a block status is malformed")?;
                into.whole = Some(payload.slice(..8));
            }
            (chunk::ANY_ERROR.., _) if (6..=MAX_OPTION).contains(&len) => {
                let mut payload = self.frames.bytes(len as usize).await?;
                let (errno, len) = (payload.get_u32(), payload.get_u16());
                let message = payload.get(..len.into()).map(printable);
                let message = message.ok_or_else(|| violation("an error is malformed"))?;
                into.refusal.get_or_insert(Refusal { errno, message });
            }
            _ => return Err(violation(format!("a chunk of type {kind} is out of place"))),
        }
        Ok(())
    }
}

impl Assembly {
    /// Notes that `len` bytes at `at` have come, and returns their place in the read.
    fn cover(&mut self, request: &Request, at: u64, len: u32) -> io::Result<Range<usize>> {
        let inside =
            |start: &u64| len > 0 && start.saturating_add(len.into()) <= request.len.into();
        let start = at.checked_sub(request.at.0).filter(inside);
        let start = start.ok_or_else(|| violation("a chunk lies outside its read"))? as usize;
        let range = start..start + len as usize;
        let apart = |other: &Range<usize>| other.end <= range.start || range.end <= other.start;
        require(self.covered.iter().all(apart), "two chunks overlap")?;
        let mut joined = range.clone();
        self.covered.retain(|other| {
            let touches = other.end == range.start || other.start == range.end;
            if touches {
                joined = joined.start.min(other.start)..joined.end.max(other.end);
            }
            !touches
        });
        require(self.covered.len() < MOST_GAPS, "a read is too scattered")?;
        self.covered.push(joined);
        Ok(range)
    }

    fn finish(mut self, request: &Request) -> io::Result<Outcome> {
        if let Some(refusal) = self.refusal {
            return Ok(Err(refusal));
        }
        let len = request.len as usize;
        match (self.whole, request.command) {
            (Some(whole), _) => Ok(Ok(whole)),
            (None, command::READ) if self.covered.first() == Some(&(0..len)) => {
                self.buffer.resize(len, 0);
                Ok(Ok(self.buffer.into()))
            }
            (None, command::READ | command::BLOCK_STATUS) => Err(violation("a reply is cut short")),
            (None, _) => Ok(Ok(Bytes::new())),
        }
    }
}
