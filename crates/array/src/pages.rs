//! Reading a device page by page around its damage, and finding its data among its holes.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, BlockDevice, Error, Extent, Result};

use super::PAGE;

/// How much is read, compared or copied at a time.
pub const CHUNK: u64 = 1 << 20;

pub fn extent(range: &Range<u64>) -> Extent {
    Extent::new(Address(range.start), range.end - range.start)
}

pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; PAGE as usize] = [0; _];
    let mut pages = bytes.chunks(ZEROS.len());
    pages.all(|page| page == &ZEROS[..page.len()])
}

/// Each page of a range that starts at a page: its bytes, or `None` if it is damaged.
pub async fn read_pages(device: &dyn BlockDevice, range: Range<u64>) -> Result<Vec<Option<Bytes>>> {
    let read = async |at: u64, end: u64| match device.read(Address(at), (end - at) as usize).await {
        Ok(bytes) => Ok(Some(bytes)),
        Err(Error::Damaged { .. }) => Ok(None),
        Err(error) => Err(error),
    };
    let starts = range.clone().step_by(PAGE as usize);
    let Some(mut all) = read(range.start, range.end).await? else {
        return try_join_all(starts.map(|at| read(at, (at + PAGE).min(range.end)))).await;
    };
    let pages = starts.map(|_| Some(all.split_to(all.len().min(PAGE as usize))));
    Ok(pages.collect())
}

/// The next chunk of `within` that may hold data. It starts at a page if `within` does.
pub async fn next_chunk(
    device: &dyn BlockDevice,
    within: Range<u64>,
) -> Result<Option<Range<u64>>> {
    let data = device.next_data(extent(&within)).await?;
    Ok(data.map(|data| chunk_at(data.start.0, &within)))
}

/// The chunk of `within` that starts with the page of `at`. Taking a whole chunk, holes and all,
/// bounds the round trips that scattered data costs.
pub(super) fn chunk_at(at: u64, within: &Range<u64>) -> Range<u64> {
    let start = (at / PAGE * PAGE).max(within.start);
    start..(start / CHUNK + 1).saturating_mul(CHUNK).min(within.end)
}

/// Whether a device is free to be overwritten: its first and last chunks are zero, and so is the
/// first of whatever else it says may hold data.
pub async fn is_blank(device: &dyn BlockDevice) -> Result<bool> {
    const CHUNKS_SAMPLED: usize = 64;
    let size = device.size();
    let blank = async |range: Range<u64>| {
        let pages = read_pages(device, range).await?;
        Ok::<_, Error>(
            pages
                .iter()
                .all(|page| page.as_deref().is_some_and(is_zero)),
        )
    };
    let mut at = 0;
    for _ in 0..CHUNKS_SAMPLED {
        match next_chunk(device, at..size).await? {
            Some(chunk) if blank(chunk.clone()).await? => at = chunk.end,
            Some(_) => return Ok(false),
            None => return Ok(true),
        }
    }
    blank(size.saturating_sub(CHUNK) / PAGE * PAGE..size).await
}
