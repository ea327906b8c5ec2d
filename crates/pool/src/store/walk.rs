//! Goes through the records of a segment, by their own stubs and headers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::read::cut;
use super::{Failure, Store};
use crate::record::{Header, Stub, with_parity};
use crate::segment::{PAGE, Segment};

/// Where records are small, so much of lane 0 is read at once.
const WINDOW: u32 = 128 << 10;

pub struct Walk<'a> {
    store: &'a Store,
    pub segment: Arc<Segment>,
    pub row: u32,
    reads_ahead: bool,
    window: Option<(Range<u32>, Bytes)>,
}

pub struct Record {
    pub segment: Arc<Segment>,
    pub stub: Stub,
    pub header: Header,
    /// The stub and the header, as they are stored.
    frame: [Bytes; 2],
}

impl<'a> Walk<'a> {
    pub fn new(store: &'a Store, segment: Arc<Segment>, row: u32) -> Self {
        let (reads_ahead, window) = (false, None);
        Self {
            store,
            segment,
            row,
            reads_ahead,
            window,
        }
    }

    pub async fn next(&mut self) -> Result<Record, Failure> {
        let (codec, segment, row) = (&self.store.codec, self.segment.clone(), self.row);
        let open = |bytes: Bytes| Some((Stub::open(codec, &segment, row, &bytes)?, bytes));
        let (stub, stub_bytes) = self.read(Stub::place(codec, row), open).await?;
        let open = |bytes: Bytes| Some((stub.open_header(codec, &segment, &bytes)?, bytes));
        self.reads_ahead = stub.rows.len() <= WINDOW as usize / 4;
        let (header, header_bytes) = self.read(stub.header.clone(), open).await?;
        self.row = stub.rows.end;
        let frame = [stub_bytes, header_bytes].map(|it| Bytes::copy_from_slice(&it));
        Ok(Record {
            segment,
            stub,
            header,
            frame,
        })
    }

    /// The next record that can be found before the row `end`, past one that cannot.
    pub async fn search(&mut self, end: u32) -> Option<Record> {
        if let Ok(record) = self.next().await {
            return Some(record);
        }
        for row in (self.row + PAGE..end.min(self.segment.length)).step_by(PAGE as usize) {
            self.reads_ahead = true;
            let stub = self.peek(Stub::place(&self.store.codec, row)).await;
            if stub
                .and_then(|it| Stub::open(&self.store.codec, &self.segment, row, &it))
                .is_some()
            {
                self.row = row;
                if let Ok(record) = self.next().await {
                    return Some(record);
                }
            }
        }
        None
    }

    async fn peek(&mut self, range: Range<u32>) -> Option<Bytes> {
        let has_it =
            |(held, _): &(Range<u32>, Bytes)| held.start <= range.start && range.end <= held.end;
        if !self.window.as_ref().is_some_and(has_it) {
            let ahead = if self.reads_ahead {
                range.start + WINDOW
            } else {
                0
            };
            let wanted = range.start..range.end.max(ahead.min(self.segment.length));
            let bytes = self
                .store
                .read_unchecked(&self.segment, 0, wanted.clone())
                .await?;
            self.window = Some((wanted, bytes));
        }
        self.window
            .as_ref()
            .map(|(held, bytes)| cut(bytes, held, &range))
    }

    async fn read<T>(
        &mut self,
        range: Range<u32>,
        check: impl Fn(Bytes) -> Option<T>,
    ) -> Result<T, Failure> {
        if range.end > self.segment.length {
            return Err(Failure::Lost { is_reported: false });
        }
        match self.peek(range.clone()).await.and_then(&check) {
            Some(found) => Ok(found),
            None => self.store.recover(&self.segment, 0, range, check).await,
        }
    }
}

impl Record {
    /// What each of its lanes should hold, made from items that have passed their checks.
    pub async fn rebuild(&self, store: &Store) -> Result<Vec<Bytes>, Failure> {
        let ops: Vec<_> = self
            .header
            .ops
            .iter()
            .filter(|op| op.pointer().is_some())
            .collect();
        let pointers: Vec<_> = ops.iter().filter_map(|op| op.pointer().copied()).collect();
        let check =
            |at: usize, bytes: Bytes| ops[at].accepts(&store.codec, &bytes).then_some(bytes);
        let items = store.read_items(&pointers, check).await;
        // A write that never came outweighs damage.
        let failures = items.iter().filter_map(|item| item.as_ref().err());
        if let Some(failure) = failures.min_by_key(|it| {
            matches!(
                it,
                Failure::Lost { is_reported: true } | Failure::Away { is_reported: true }
            )
        }) {
            return Err(failure.clone());
        }
        let rows = &self.stub.rows;
        let mut lanes = vec![vec![0; rows.len()]; self.segment.shape.data()];
        let mut put = |lane: u8, offset: u32, bytes: &[u8]| {
            let start = (offset - rows.start) as usize;
            lanes[usize::from(lane)][start..start + bytes.len()].copy_from_slice(bytes);
        };
        put(0, rows.start, &self.frame[0]);
        put(0, self.stub.header.start, &self.frame[1]);
        for (pointer, item) in pointers.iter().zip(items.iter().flatten()) {
            put(pointer.lane, pointer.offset, item);
        }
        Ok(with_parity(
            &self.segment,
            lanes.into_iter().map(Bytes::from).collect(),
        ))
    }
}
