//! The server's side of fixed newstyle negotiation. An export with TLS tells nothing without it.
//!
//! Reads here are unbuffered, so no byte sent in the clear can pass for one sent under TLS.

use std::io;

use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::shared::Export;
use super::tls::Certificates;
use crate::wire::{
    ALLOCATION, MAX_OPTION, MAX_PAYLOAD, PADDING, answer, counted, feature, greeting, info, magic,
    option, option_reply, require, take_counted, violation,
};

/// The number by which replies refer to `base:allocation`.
pub const ALLOCATION_ID: u32 = 1;
/// An option up to this long is answered, though only its start is kept.
const MOST_SKIPPED: u32 = 1 << 20;
const PREFERRED_BLOCK: u32 = 4096;
const NEEDS_TLS: &str = "this export needs TLS and a client certificate";

/// What a client has asked for.
#[derive(Debug, Clone, Copy, Default)]
pub struct Negotiated {
    pub structured: bool,
    pub allocation: bool,
}

pub enum Outcome<'a> {
    Transmit(Negotiated),
    StartTls(&'a Certificates),
    Left,
}

/// An error reply and its message.
type Denial = (u32, &'static str);
const TOO_LONG: Denial = (answer::TOO_BIG, "the option is too long");
const MALFORMED: Denial = (answer::INVALID, "the option's data is malformed");

pub struct Handshake<'a> {
    export: &'a Export,
    padded: bool,
    /// Set until the client has started the TLS that the export asks for.
    awaited_tls: Option<&'a Certificates>,
    negotiated: Negotiated,
    /// The option being answered, and its replies so far.
    option: u32,
    out: Vec<u8>,
}

impl<'a> Handshake<'a> {
    pub async fn greet<S>(export: &'a Export, stream: &mut S) -> io::Result<Self>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut hello = Vec::new();
        hello.put_u64(magic::GREETING);
        hello.put_u64(magic::OPTION);
        hello.put_u16(greeting::ALL);
        stream.write_all(&hello).await?;
        let flags = stream.read_u32().await?;
        let known = flags & !u32::from(greeting::ALL) == 0;
        require(known, "it does not speak NBD")?;
        Ok(Self {
            export,
            padded: flags & u32::from(greeting::NO_ZEROES) == 0,
            awaited_tls: export.options.tls.as_ref(),
            negotiated: Negotiated::default(),
            option: 0,
            out: Vec::new(),
        })
    }

    /// Answers options until one of them ends the negotiation.
    pub async fn negotiate<S>(&mut self, stream: &mut S) -> io::Result<Outcome<'a>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        loop {
            let mut head = [0; 16];
            stream.read_exact(&mut head).await?;
            let mut head = &head[..];
            require(head.get_u64() == magic::OPTION, "not an NBD option")?;
            self.option = head.get_u32();
            let len = head.get_u32();
            if len > MOST_SKIPPED {
                self.reply(TOO_LONG.0, TOO_LONG.1.as_bytes());
                stream.write_all(&self.out).await?;
                stream.flush().await?;
                return Err(violation(format!("it sent an option of {len} bytes")));
            }
            let mut data = vec![0; len.min(MAX_OPTION) as usize];
            stream.read_exact(&mut data).await?;
            let mut excess = (&mut *stream).take(len.saturating_sub(MAX_OPTION).into());
            if excess.limit() > 0 {
                tokio::io::copy(&mut excess, &mut tokio::io::sink()).await?;
            }
            let outcome = match self.consider(&data, len > MAX_OPTION) {
                Ok(outcome) => outcome,
                // This option has no way to fail but to hang up.
                Err((_, why)) if self.option == option::EXPORT_NAME => return Err(violation(why)),
                Err((kind, why)) => {
                    self.reply(kind, why.as_bytes());
                    None
                }
            };
            stream.write_all(&std::mem::take(&mut self.out)).await?;
            stream.flush().await?;
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
        }
    }

    fn consider(&mut self, data: &[u8], cut_short: bool) -> Result<Option<Outcome<'a>>, Denial> {
        let mut outcome = None;
        match self.option {
            option::ABORT => outcome = Some(Outcome::Left),
            option::STARTTLS if data.is_empty() => {
                let denial = match self.export.options.tls {
                    Some(_) => (answer::INVALID, "TLS has been started already"),
                    None => (answer::POLICY, "this export has no --tls-certificates"),
                };
                outcome = Some(Outcome::StartTls(self.awaited_tls.take().ok_or(denial)?));
            }
            option::STARTTLS => return Err(MALFORMED),
            _ if self.awaited_tls.is_some() => return Err((answer::TLS_REQUIRED, NEEDS_TLS)),
            option::INFO | option::GO | option::LIST_META_CONTEXT if cut_short => {
                return Err(TOO_LONG);
            }
            option::SET_META_CONTEXT if cut_short => {
                self.negotiated.allocation = false;
                return Err(TOO_LONG);
            }
            option::EXPORT_NAME => {
                self.find(data)?;
                self.out = self.size_and_features();
                self.out.put_bytes(0, if self.padded { PADDING } else { 0 });
                return Ok(Some(Outcome::Transmit(self.negotiated)));
            }
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => return Err(MALFORMED),
            option::LIST => {
                let name = counted(self.export.options.name.as_bytes());
                self.reply(answer::SERVER, &name);
            }
            option::STRUCTURED_REPLY => self.negotiated.structured = true,
            option::INFO => self.describe(data)?,
            option::GO => {
                self.describe(data)?;
                outcome = Some(Outcome::Transmit(self.negotiated));
            }
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.contexts(data)?,
            _ => return Err((answer::UNSUPPORTED, "this option is not supported")),
        }
        self.reply(answer::ACK, &[]);
        Ok(outcome)
    }

    fn find(&self, name: &[u8]) -> Result<(), Denial> {
        let ours = name.is_empty() || name == self.export.options.name.as_bytes();
        let unknown = "there is no export of that name; leave the name out";
        ours.then_some(()).ok_or((answer::UNKNOWN, unknown))
    }

    fn size_and_features(&self) -> Vec<u8> {
        let access = match self.export.options.read_only {
            true => feature::READ_ONLY,
            false => feature::FUA | feature::TRIM | feature::WRITE_ZEROES,
        };
        let mut out = Vec::new();
        out.put_u64(self.export.device.size());
        out.put_u16(feature::HAS_FLAGS | feature::FLUSH | feature::MULTI_CONN | access);
        out
    }

    fn describe(&mut self, mut data: &[u8]) -> Result<(), Denial> {
        let name = take_counted(&mut data).ok_or(MALFORMED)?;
        let count = data.try_get_u16().map_err(|_| MALFORMED)?;
        if data.len() != 2 * usize::from(count) {
            return Err(MALFORMED);
        }
        self.find(name)?;
        let limits = [1, PREFERRED_BLOCK, MAX_PAYLOAD].map(u32::to_be_bytes);
        let description = jbod_net::printable(self.export.device.to_string().as_bytes());
        for (kind, value) in [
            (info::EXPORT, &self.size_and_features()[..]),
            (info::NAME, self.export.options.name.as_bytes()),
            (info::DESCRIPTION, description.as_bytes()),
            (info::BLOCK_SIZE, limits.as_flattened()),
        ] {
            let tag = kind.to_be_bytes();
            if kind == info::EXPORT || data.chunks(2).any(|wanted| wanted == tag) {
                self.reply(answer::INFO, &[&tag[..], value].concat());
            }
        }
        Ok(())
    }

    fn contexts(&mut self, mut data: &[u8]) -> Result<(), Denial> {
        let listing = self.option == option::LIST_META_CONTEXT;
        // A selection replaces the one before it even if it fails.
        self.negotiated.allocation &= listing;
        if !listing && !self.negotiated.structured {
            return Err((answer::INVALID, "ask for structured replies first"));
        }
        let name = take_counted(&mut data).ok_or(MALFORMED)?;
        let count = data.try_get_u32().map_err(|_| MALFORMED)?;
        let mut matched = listing && count == 0;
        for _ in 0..count {
            let query = take_counted(&mut data).ok_or(MALFORMED)?;
            matched |= query == ALLOCATION || (listing && query == b"base:");
        }
        if !data.is_empty() {
            return Err(MALFORMED);
        }
        self.find(name)?;
        if matched {
            self.negotiated.allocation |= !listing;
            let id = if listing { 0 } else { ALLOCATION_ID }.to_be_bytes();
            self.reply(answer::META_CONTEXT, &[&id[..], ALLOCATION].concat());
        }
        Ok(())
    }

    fn reply(&mut self, kind: u32, data: &[u8]) {
        self.out.extend(option_reply(self.option, kind, data));
    }
}
