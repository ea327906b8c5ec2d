//! A record of each transaction since the last commit, so that a killed process loses none.
//!
//! Nothing here is flushed. After a power cut, records count only as far as they and the content
//! that they refer to are all there.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::disk::{Disk, SEGMENT};

/// Bytes that a transaction added to the log.
#[derive(Serialize, Deserialize)]
pub struct Appended {
    address: u64,
    len: u64,
    checksum: u32,
}

#[derive(Deserialize)]
pub struct Record<'a> {
    pub totals: Vec<u8>,
    #[serde(borrow)]
    pub rows: Vec<(&'a [u8], Option<&'a [u8]>)>,
    pub appended: Vec<Appended>,
    pub freed: Vec<Range<u64>>,
}

/// Is written as a slice is, in one piece and not byte by byte.
struct Run<'a>(&'a [u8]);

impl Serialize for Run<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Appended {
    pub fn new(address: u64, data: &[u8]) -> Self {
        let (len, checksum) = (data.len() as u64, crc_fast::crc32_iscsi(data));
        Self {
            address,
            len,
            checksum,
        }
    }
}

impl Record<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let rows = Vec::from_iter(
            self.rows
                .iter()
                .map(|(key, value)| (Run(key), value.map(Run))),
        );
        let body = postcard::to_stdvec(&(Run(&self.totals), rows, &self.appended, &self.freed));
        let body = body.unwrap_or_default();
        let (len, checksum) = (body.len() as u32, crc_fast::crc32_iscsi(&body));
        [&len.to_le_bytes()[..], &checksum.to_le_bytes(), &body].concat()
    }

    pub fn has_its_content(&self, disk: &dyn Disk) -> bool {
        self.appended.iter().all(|it| {
            let mut data = vec![0; it.len.min(SEGMENT) as usize];
            disk.read(it.address, &mut data).is_ok()
                && crc_fast::crc32_iscsi(&data) == it.checksum
                && disk.flush_again(it.address).is_ok()
        })
    }
}

/// The records of a journal, up to the first that is torn.
pub fn records(mut journal: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let (len, rest) = journal.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let body;
        (body, journal) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        (crc_fast::crc32_iscsi(body) == u32::from_le_bytes(*checksum)).then_some(())?;
        postcard::from_bytes(body).ok()
    })
}
