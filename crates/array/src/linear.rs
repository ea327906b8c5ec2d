//! Members joined end to end, in the order that their labels give.

use std::fmt;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result};

use super::pages::extent;

pub(super) struct Linear {
    name: String,
    /// Where the data begins on each member.
    origin: u64,
    /// Each member, and the addresses that it holds.
    parts: Vec<(Device, Range<u64>)>,
}

/// The part of a request that falls on one member.
struct Piece<'a> {
    device: &'a Device,
    /// Where it lies in the array.
    range: Range<u64>,
    /// Where it lies on the member.
    there: Extent,
}

impl Piece<'_> {
    fn in_array(&self, there: Extent) -> Extent {
        let into = there.start.0.saturating_sub(self.there.start.0);
        let before = self.there.start.0.saturating_sub(there.start.0);
        let start = (self.range.start + into).saturating_sub(before);
        Extent::new(Address(start), there.len)
    }

    /// Gives damage its address in the array, which is where a caller must write to heal it.
    fn translate(&self, error: Error) -> Error {
        match error {
            Error::Damaged { device, extent } => {
                let extent = self.in_array(extent);
                Error::Damaged { device, extent }
            }
            other => other,
        }
    }
}

impl Linear {
    /// Joins members, each given with the bytes of data that it holds.
    pub fn new(name: String, origin: u64, members: Vec<(Device, u64)>) -> Self {
        let mut end = 0;
        let place = |(device, size)| {
            end += size;
            (device, end - size..end)
        };
        Self {
            name,
            origin,
            parts: members.into_iter().map(place).collect(),
        }
    }

    fn pieces(&self, whole: Extent) -> Result<impl Iterator<Item = Piece<'_>>> {
        whole.check_within(self.size())?;
        Ok(self.parts.iter().filter_map(move |(device, held)| {
            let range = held.start.max(whole.start.0)..held.end.min(whole.end().0);
            (!range.is_empty()).then(|| Piece {
                device,
                there: Extent {
                    start: Address(range.start - held.start + self.origin),
                    ..extent(&range)
                },
                range,
            })
        }))
    }
}

/// Runs all to their end, so that no failure leaves the others half done.
async fn all<T>(calls: impl Iterator<Item = impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
    join_all(calls).await.into_iter().collect()
}

impl fmt::Display for Linear {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[async_trait]
impl BlockDevice for Linear {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |(_, held)| held.end)
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let pieces: Vec<_> = self.pieces(Extent::new(at, len as u64))?.collect();
        let mut reads = Vec::new();
        for piece in &pieces {
            reads.push(async {
                let read = (piece.device).read(piece.there.start, piece.there.len as usize);
                read.await.map_err(|error| piece.translate(error))
            });
        }
        let mut parts = all(reads.into_iter()).await?;
        Ok(match parts.len() {
            1 => parts.remove(0),
            _ => parts.concat().into(),
        })
    }

    async fn write(&self, at: Address, mut data: Bytes) -> Result<()> {
        let mut writes = Vec::new();
        for piece in self.pieces(Extent::new(at, data.len() as u64))? {
            let part = data.split_to(piece.there.len as usize);
            writes.push(async move {
                let written = piece.device.write(piece.there.start, part).await;
                written.map_err(|error| piece.translate(error))
            });
        }
        all(writes.into_iter()).await.map(drop)
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let mut discards = Vec::new();
        for piece in self.pieces(extent)? {
            discards.push(async move {
                let discarded = piece.device.discard(piece.there).await;
                discarded.map_err(|error| piece.translate(error))
            });
        }
        all(discards.into_iter()).await.map(drop)
    }

    async fn flush(&self) -> Result<()> {
        let flushes: Vec<_> = self.parts.iter().map(|part| part.0.flush()).collect();
        all(flushes.into_iter()).await.map(drop)
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        for piece in self.pieces(within)?.collect::<Vec<_>>() {
            if let Some(data) = piece.device.next_data(piece.there).await? {
                return Ok(Some(piece.in_array(data)));
            }
        }
        Ok(None)
    }

    async fn space(&self) -> Option<jbod_device::Space> {
        let asks: Vec<_> = self.parts.iter().map(|part| part.0.space()).collect();
        let sizes = self.parts.iter().map(|(_, held)| held.end - held.start);
        jbod_device::Space::linear(join_all(asks).await.into_iter().zip(sizes))
    }

    async fn close(&self) -> Result<()> {
        let closes: Vec<_> = self.parts.iter().map(|part| part.0.close()).collect();
        all(closes.into_iter()).await.map(drop)
    }
}
