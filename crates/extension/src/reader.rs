//! Frames from a stream. Small ones come many to a system call; a large payload goes straight into
//! an allocation of its own size, so whoever keeps it keeps nothing else alive.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use jbod_device::spare;
use jbod_net::WireError;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{Header, MAX_PAYLOAD};

/// The buffer starts small, so that idle connections cost little, and grows while reads fill it.
const SMALLEST_READ: usize = 8 << 10;
const LARGEST_READ: usize = 64 << 10;

/// Reads a [`header`](Self::header), then its [`payload`](Self::payload), and so on.
#[derive(Debug)]
pub struct FrameReader<R> {
    source: R,
    buffer: BytesMut,
    read_size: usize,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    /// Reads the bytes of `unread`, and then `source`.
    pub fn new(source: R, unread: BytesMut) -> Self {
        Self {
            source,
            buffer: unread,
            read_size: SMALLEST_READ,
        }
    }

    /// Waits for the first byte of a frame; `false` if the stream ends instead. Cancel safe.
    pub async fn begin(&mut self) -> io::Result<bool> {
        Ok(!self.buffer.is_empty() || self.fill().await?)
    }

    /// The next header, or `None` if the stream ends between frames. Cancel safe.
    pub async fn header(&mut self) -> Result<Option<Header>, WireError> {
        if !self.begin().await? {
            return Ok(None);
        }
        loop {
            if let Some(header) = Header::take(&mut self.buffer)? {
                return Ok(Some(header));
            }
            if !self.fill().await? {
                return Err(cut_short().into());
            }
        }
    }

    /// The payload after `header`. One over `limit` is refused before anything is allocated.
    pub async fn payload(&mut self, header: &Header, limit: u32) -> Result<Bytes, WireError> {
        let claimed = header.payload_len;
        if claimed > limit {
            return Err(WireError::PayloadLength { claimed, limit });
        }
        Ok(self.bytes(claimed as usize).await?)
    }

    /// The next `N` bytes, for a protocol with headers of its own. Cancel safe.
    pub async fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        loop {
            if let Some(&array) = self.buffer.first_chunk() {
                self.buffer.advance(N);
                return Ok(array);
            }
            if !self.fill().await? {
                return Err(cut_short());
            }
        }
    }

    /// The next `len` bytes, which the caller has checked to be few enough.
    pub async fn bytes(&mut self, len: usize) -> io::Result<Bytes> {
        let mut payload = spare::Buffer::with_room(len);
        let buffered = len.min(self.buffer.len());
        payload.end().extend_from_slice(&self.buffer[..buffered]);
        self.buffer.advance(buffered);
        if len > LARGEST_READ {
            // The next payload is likely large too, and what the buffer takes of it is copied.
            self.read_size = SMALLEST_READ;
        }
        while payload.len() < len {
            let missing = len - payload.len();
            if self
                .source
                .read_buf(&mut payload.end().limit(missing))
                .await?
                == 0
            {
                return Err(cut_short());
            }
        }
        Ok(payload.into())
    }

    /// Passes over the payload after `header` without keeping it.
    pub async fn skip(&mut self, header: &Header) -> Result<(), WireError> {
        let (claimed, limit) = (header.payload_len, MAX_PAYLOAD);
        if claimed > limit {
            return Err(WireError::PayloadLength { claimed, limit });
        }
        let mut left = claimed as usize;
        while left > self.buffer.len() {
            left -= self.buffer.len();
            self.buffer.clear();
            self.read_size = SMALLEST_READ;
            if !self.fill().await? {
                return Err(cut_short().into());
            }
        }
        self.buffer.advance(left);
        Ok(())
    }

    async fn fill(&mut self) -> io::Result<bool> {
        self.buffer.reserve(self.read_size);
        let mut room = (&mut self.buffer).limit(self.read_size);
        let read = self.source.read_buf(&mut room).await?;
        if read == self.read_size {
            self.read_size = (2 * read).min(LARGEST_READ);
        }
        Ok(read > 0)
    }
}

fn cut_short() -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        "the connection ended inside a packet",
    )
}
