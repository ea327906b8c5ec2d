//! A client that sends exactly what a test says.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::wire::{
    ALLOCATION, Cookie, Request, answer, chunk, counted, magic, option, option_request,
};

pub struct Raw<S>(pub S);

/// A simple reply, or one chunk.
#[derive(Debug, PartialEq, Eq)]
pub enum Seen {
    Simple {
        cookie: u64,
        errno: u32,
    },
    Chunk {
        kind: u16,
        last: bool,
        data: Vec<u8>,
    },
}

impl Seen {
    pub fn errno(&self) -> u32 {
        match self {
            Self::Simple { errno, .. } => *errno,
            Self::Chunk { kind, data, .. } if *kind == chunk::ERROR => {
                u32::from_be_bytes(data[..4].try_into().unwrap())
            }
            Self::Chunk { .. } => 0,
        }
    }
}

pub fn go_data(name: &str) -> Vec<u8> {
    [counted(name.as_bytes()), vec![0, 0]].concat()
}

pub fn context_data(query: &[u8]) -> Vec<u8> {
    [counted(b""), vec![0, 0, 0, 1], counted(query)].concat()
}

impl<S: AsyncRead + AsyncWrite + Unpin> Raw<S> {
    pub async fn greet(stream: S, flags: u32) -> Self {
        let mut this = Self(stream);
        assert_eq!(this.take(18).await, b"NBDMAGICIHAVEOPT\0\x03");
        this.0.write_u32(flags).await.unwrap();
        this
    }

    /// Ready for requests; if `structured`, for block status too.
    pub async fn open(stream: S, structured: bool) -> Self {
        let mut this = Self::greet(stream, 3).await;
        if structured {
            this.ask(option::STRUCTURED_REPLY, &[]).await;
            let query = context_data(ALLOCATION);
            this.ask(option::SET_META_CONTEXT, &query).await;
        }
        assert_eq!(this.verdict(option::GO, &go_data("")).await, answer::ACK);
        this
    }

    pub async fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).await.unwrap();
        bytes
    }

    pub async fn put(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// The kind and data of every reply to an option.
    pub async fn ask(&mut self, option: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.put(&option_request(option, data)).await;
        let mut replies = Vec::new();
        loop {
            assert_eq!(self.0.read_u64().await.unwrap(), magic::OPTION_REPLY);
            assert_eq!(self.0.read_u32().await.unwrap(), option);
            let kind = self.0.read_u32().await.unwrap();
            let len = self.0.read_u32().await.unwrap();
            replies.push((kind, self.take(len as usize).await));
            if kind == answer::ACK || kind > answer::ERROR {
                return replies;
            }
        }
    }

    pub async fn verdict(&mut self, option: u32, data: &[u8]) -> u32 {
        self.ask(option, data).await.pop().unwrap().0
    }

    pub async fn send(&mut self, cookie: u64, request: Request, payload: &[u8]) {
        let cookie = Cookie(cookie);
        self.put(&Request { cookie, ..request }.encode()).await;
        self.put(payload).await;
    }

    pub async fn reply(&mut self) -> Seen {
        let magic = self.0.read_u32().await.unwrap();
        let word = self.0.read_u32().await.unwrap();
        let cookie = self.0.read_u64().await.unwrap();
        if magic == magic::SIMPLE_REPLY {
            let errno = word;
            return Seen::Simple { cookie, errno };
        }
        assert_eq!(magic, magic::CHUNK);
        let len = self.0.read_u32().await.unwrap();
        let (kind, last) = (word as u16, word >> 16 == 1);
        let data = self.take(len as usize).await;
        Seen::Chunk { kind, last, data }
    }

    pub async fn call(&mut self, request: Request, payload: &[u8]) -> Seen {
        self.send(0, request, payload).await;
        self.reply().await
    }

    /// Waits for the server to hang up, and returns what it sent before.
    pub async fn rest(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let _ = self.0.read_to_end(&mut rest).await;
        rest
    }
}
