//! The client's side of negotiation, with servers of every age: it asks for the best that the
//! protocol has, and makes do with what it is given.

use std::io;

use bytes::Buf;
use jbod_net::printable;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::wire::{
    ALLOCATION, MAX_OPTION, MAX_PAYLOAD, PADDING, answer, counted, feature, greeting, info, magic,
    option, option_request, require,
};

const SECTOR: u32 = 512;
const LARGEST_BLOCK: u32 = 64 << 10;

/// What the server offers.
#[derive(Debug, Clone, Copy)]
pub struct ExportInfo {
    /// A multiple of `block`.
    pub size: u64,
    features: u16,
    /// Every request is aligned to this power of two.
    pub block: u32,
    /// The longest read or write: a multiple of `block`.
    pub payload: u32,
    pub structured: bool,
    /// The id of `base:allocation`, if it has block status.
    pub allocation: Option<u32>,
}

impl ExportInfo {
    pub fn has(&self, feature: u16) -> bool {
        self.features & feature::HAS_FLAGS != 0 && self.features & feature != 0
    }

    fn new(size: u64, features: u16, limits: Option<(u32, u32)>) -> io::Result<Self> {
        // A server that states no limits may still be unable to move less than a sector.
        let guess = if size.is_multiple_of(SECTOR.into()) {
            SECTOR
        } else {
            1
        };
        let (block, payload) = limits.unwrap_or((guess, MAX_PAYLOAD));
        let sane = block.is_power_of_two() && block <= LARGEST_BLOCK.min(payload);
        require(sane, "it states impossible block sizes")?;
        require(size <= i64::MAX as u64, "it states an impossible size")?;
        Ok(Self {
            size: size - size % u64::from(block),
            features,
            block,
            payload: payload - payload % block,
            structured: false,
            allocation: None,
        })
    }
}

pub enum Failure {
    Io(io::Error),
    /// The server said no: its error reply and its message.
    Denied(u32, String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Reads the server's greeting and answers it: the flags agreed on, or `None` for oldstyle.
async fn greet<S>(stream: &mut S) -> io::Result<Option<u16>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    const FOREIGN: &str = "it does not speak NBD";
    require(stream.read_u64().await? == magic::GREETING, FOREIGN)?;
    match stream.read_u64().await? {
        magic::OLDSTYLE => return Ok(None),
        style => require(style == magic::OPTION, FOREIGN)?,
    }
    let flags = stream.read_u16().await? & greeting::ALL;
    stream.write_u32(flags.into()).await?;
    Ok(Some(flags))
}

/// Succeeds if a server greets us, and takes leave of it.
pub async fn ping(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    if greet(&mut stream).await?.is_some() {
        let _ = ask(&mut stream, option::ABORT, &[]).await;
    }
    Ok(())
}

/// Opens the export `name`. On success the stream is ready for requests.
pub async fn negotiate<S>(stream: &mut S, name: &str) -> Result<ExportInfo, Failure>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let Some(flags) = greet(stream).await? else {
        let (size, features) = (stream.read_u64().await?, stream.read_u32().await?);
        stream.read_exact(&mut [0; PADDING]).await?;
        if !name.is_empty() {
            return Err(Failure::Denied(answer::UNKNOWN, "it has no names".into()));
        }
        return Ok(ExportInfo::new(size, features as u16, None)?);
    };
    let (mut structured, mut allocation, mut export) = (false, None, None);
    if flags & greeting::FIXED_NEWSTYLE != 0 {
        let name = counted(name.as_bytes());
        structured = ask(stream, option::STRUCTURED_REPLY, &[]).await?.is_ok();
        if structured {
            allocation = select_allocation(stream, &name).await?;
        }
        export = go(stream, &name).await?;
    }
    let export = match export {
        Some(export) => export,
        None => export_name(stream, name, flags).await?,
    };
    Ok(ExportInfo {
        structured,
        allocation,
        ..export
    })
}

async fn select_allocation<S>(stream: &mut S, counted_name: &[u8]) -> io::Result<Option<u32>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let query = [counted_name, &1u32.to_be_bytes(), &counted(ALLOCATION)].concat();
    let replies = ask(stream, option::SET_META_CONTEXT, &query).await?;
    Ok(replies.unwrap_or_default().iter().find_map(|(kind, data)| {
        let (id, name) = data.split_first_chunk()?;
        (*kind == answer::META_CONTEXT && name == ALLOCATION).then(|| u32::from_be_bytes(*id))
    }))
}

/// `None` if the server is too old to know this option.
async fn go<S>(stream: &mut S, counted_name: &[u8]) -> Result<Option<ExportInfo>, Failure>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let wanted = [1, info::BLOCK_SIZE].map(u16::to_be_bytes);
    let data = [counted_name, wanted.as_flattened()].concat();
    let replies = match ask(stream, option::GO, &data).await? {
        Ok(replies) => replies,
        Err((answer::UNSUPPORTED, _)) => return Ok(None),
        Err((kind, message)) => {
            let _ = stream.write_all(&option_request(option::ABORT, &[])).await;
            return Err(Failure::Denied(kind, message));
        }
    };
    let (mut export, mut limits) = (None, None);
    for (_, data) in replies.iter().filter(|reply| reply.0 == answer::INFO) {
        let mut data = &data[..];
        match data.try_get_u16() {
            Ok(info::EXPORT) if data.len() == 10 => export = Some((data.get_u64(), data.get_u16())),
            Ok(info::BLOCK_SIZE) => {
                require(data.len() == 12, "its block sizes are malformed")?;
                let [least, _preferred, most] = std::array::from_fn(|_| data.get_u32());
                limits = Some((least, most));
            }
            _ => {}
        }
    }
    require(export.is_some(), "it did not state the export's size")?;
    let export = export.map(|(size, features)| ExportInfo::new(size, features, limits));
    Ok(export.transpose()?)
}

async fn export_name<S>(stream: &mut S, name: &str, flags: u16) -> Result<ExportInfo, Failure>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let request = option_request(option::EXPORT_NAME, name.as_bytes());
    stream.write_all(&request).await?;
    let Ok(size) = stream.read_u64().await else {
        return Err(Failure::Denied(answer::UNKNOWN, "it hung up".into()));
    };
    let features = stream.read_u16().await?;
    if flags & greeting::NO_ZEROES == 0 {
        stream.read_exact(&mut [0; PADDING]).await?;
    }
    Ok(ExportInfo::new(size, features, None)?)
}

/// The kind and data of each reply before the last; or an error reply and its message.
type Replies = Result<Vec<(u32, Vec<u8>)>, (u32, String)>;

async fn ask<S>(stream: &mut S, option: u32, data: &[u8]) -> io::Result<Replies>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    const MOST_REPLIES: usize = 32;
    stream.write_all(&option_request(option, data)).await?;
    let mut replies = Vec::new();
    loop {
        let mut head = [0; 20];
        stream.read_exact(&mut head).await?;
        let mut head = &head[..];
        let ours = head.get_u64() == magic::OPTION_REPLY && head.get_u32() == option;
        require(ours, "it answered an option that was not asked")?;
        let (kind, len) = (head.get_u32(), head.get_u32());
        let brief = len <= MAX_OPTION && replies.len() < MOST_REPLIES;
        require(brief, "its answer to an option is too long")?;
        let mut data = vec![0; len as usize];
        stream.read_exact(&mut data).await?;
        match kind {
            answer::ACK => return Ok(Ok(replies)),
            answer::ERROR.. => return Ok(Err((kind, printable(&data)))),
            _ => replies.push((kind, data)),
        }
    }
}
