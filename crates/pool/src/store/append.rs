//! Adds items and ops to the open record of a stream. Nothing here waits for a member: a full
//! record is sent by tasks of its own, and kept in memory until a flush has covered it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{self, BoxFuture};
use jbod_device::Result;

use super::members::Connection;
use super::{Member, Shared, State, Step, Store};
use crate::entry::Item;
use crate::ids::SegmentId;
use crate::label::Log;
use crate::record::{Draft, Head, LONGEST_ITEM_OP, Op};
use crate::segment::{Lane, PAGE, Pointer, Segment, Standing, Stream};

/// A stream's open segment.
pub struct Writer {
    segment: Arc<Segment>,
    draft: Option<Draft>,
    /// It is to be left at the next chance.
    retiring: bool,
}

/// A record that no flush has covered yet.
#[derive(Clone)]
pub struct Sealed {
    pub sequence: u64,
    pub segment: Arc<Segment>,
    pub row: u32,
    pub lanes: Vec<Bytes>,
    /// For each lane that has been sent: on which connection, and whether it arrived.
    pub sent: Vec<Option<(u64, future::Shared<BoxFuture<'static, bool>>)>>,
}

impl Sealed {
    pub fn height(&self) -> u32 {
        self.lanes[0].len() as u32
    }
}

impl State {
    fn writer(&self, stream: Stream) -> Option<&Writer> {
        self.writers[stream as usize].as_ref()
    }

    pub fn open_segment(&self, stream: Stream) -> Option<SegmentId> {
        Some(self.writer(stream)?.segment.id)
    }

    /// Whether a stream's open segment is no longer what a new one would be.
    pub fn should_leave(&self, stream: Stream) -> bool {
        self.writer(stream).is_some_and(
            |Writer {
                 segment, retiring, ..
             }| {
                let standing = &self.segments[&segment.id];
                let takes_writes =
                    |lane: &Lane| (self.members.get(&lane.member)).is_some_and(Member::is_staying);
                *retiring
                    || standing.damaged
                    || !standing.stale.is_empty()
                    || standing.tolerance() < self.shape(Stream::Log).parity()
                    || (segment.settings, segment.shape) != (self.settings, self.shape(stream))
                    || !segment.lanes.iter().all(takes_writes)
            },
        )
    }

    pub fn retire(&mut self, stream: Stream) {
        if let Some(writer) = &mut self.writers[stream as usize] {
            writer.retiring = true;
        }
    }

    pub fn has_unflushed(&self, id: SegmentId) -> bool {
        self.unflushed.iter().any(|it| it.segment.id == id)
    }

    /// An item that is still in memory.
    pub(super) fn unflushed_item(&self, segment: &Segment, pointer: &Pointer) -> Option<Bytes> {
        let writer = self
            .writer(segment.stream)
            .filter(|it| it.segment.id == segment.id);
        if let Some(draft) = writer
            .and_then(|it| it.draft.as_ref())
            .filter(|it| it.row <= pointer.offset)
        {
            return draft.item(pointer);
        }
        let mut records = self.unflushed.iter().rev();
        let record = records.find(|it| it.segment.id == segment.id && it.row <= pointer.offset)?;
        let start = (pointer.offset - record.row) as usize;
        let (lane, end) = (
            record.lanes.get(usize::from(pointer.lane))?,
            start + pointer.len as usize,
        );
        (end <= lane.len()).then(|| lane.slice(start..end))
    }

    /// The rows of a segment that members have.
    pub fn flushed_height(&self, standing: &Standing) -> u32 {
        let first = self
            .unflushed
            .iter()
            .find(|it| it.segment.id == standing.segment.id);
        first.map_or(standing.height, |record| record.row)
    }
}

impl Store {
    /// Why nothing may be appended now, if so. This keeps memory bounded.
    pub fn back_pressure<T>(&self, state: &State) -> Option<Step<T>> {
        let has_room = state.unflushed_bytes < self.options.tuning.unflushed_bytes;
        (!has_room || !state.has_quorum())
            .then(|| self.trouble(state).map_or(Step::Wait, Step::Stalled))
    }

    /// Appends an item, and the op that `describe` makes of its place.
    pub fn append_item(
        self: &Shared,
        state: &mut State,
        stream: Stream,
        item: &Item,
        describe: impl FnOnce(Pointer) -> Op,
    ) -> Result<Pointer> {
        let (segment, draft) = self.draft_for(state, stream, item.bytes.len(), LONGEST_ITEM_OP)?;
        let pointer = draft.push_item(segment, item);
        draft.push_op(&describe(pointer));
        self.send_if_full(state, stream);
        Ok(pointer)
    }

    /// Appends an op that has no item to the log.
    pub fn append_op(self: &Shared, state: &mut State, op: &Op) -> Result<()> {
        self.draft_for(state, Stream::Log, 0, op.encode().len())?
            .1
            .push_op(op);
        self.send_if_full(state, Stream::Log);
        Ok(())
    }

    /// Waits until it may, and appends an item of the mover's or of a checkpoint.
    pub async fn append_upkeep(
        self: &Shared,
        stream: Stream,
        item: &Item,
        describe: impl Fn(Pointer) -> Op,
    ) -> Result<Pointer> {
        self.wait(|| {
            let state = &mut *self.state.lock();
            (self.back_pressure(state))
                .unwrap_or_else(|| Step::Done(self.append_item(state, stream, item, &describe)))
        })
        .await
    }

    fn draft_for<'a>(
        self: &Shared,
        state: &'a mut State,
        stream: Stream,
        item: usize,
        op: usize,
    ) -> Result<(&'a Segment, &'a mut Draft)> {
        let fits = self
            .open_draft(state, stream)
            .is_some_and(|(segment, draft)| {
                // The log keeps a last row, for the record that says where it goes on.
                let kept = if stream == Stream::Log { PAGE } else { 0 };
                draft.end_with(item, op) <= u64::from(segment.length - kept)
            });
        if !fits || state.should_leave(stream) {
            self.move_on(state, stream)
                .or_else(|full| if fits { Ok(()) } else { Err(full) })?;
        }
        self.open_draft(state, stream)
            .ok_or_else(|| self.no_space())
    }

    fn open_draft<'a>(
        &self,
        state: &'a mut State,
        stream: Stream,
    ) -> Option<(&'a Segment, &'a mut Draft)> {
        let Writer { segment, draft, .. } = state.writers[stream as usize].as_mut()?;
        let draft = draft.get_or_insert_with(|| {
            let row = state.segments[&segment.id].height;
            Draft::new(&self.codec, segment, row, self.options.tuning.record_bytes)
        });
        Some((segment, draft))
    }

    /// Leaves a stream's segment for a new one. A failure changes nothing.
    fn move_on(self: &Shared, state: &mut State, stream: Stream) -> Result<()> {
        let segment =
            (state.allocate(stream, &self.options.tuning)).ok_or_else(|| self.no_space())?;
        let next = (stream == Stream::Log).then(|| segment.clone());
        if self.seal(state, stream, next) {
            self.send_last(state);
        }
        self.leave(state, stream);
        let (draft, retiring) = (None, false);
        state.writers[stream as usize] = Some(Writer {
            segment,
            draft,
            retiring,
        });
        Ok(())
    }

    /// Ends a stream's open record and its segment.
    pub fn leave(&self, state: &mut State, stream: Stream) {
        self.seal(state, stream, None);
        if let Some(Writer { segment, .. }) = state.writers[stream as usize].take()
            && stream != Stream::Log
        {
            let unused = segment.length - state.segments[&segment.id].height;
            state.upkeep_bytes += u64::from(unused) * segment.lanes.len() as u64;
        }
    }

    /// Ends the log's open record, and says where the next will be. If the log has no segment, it
    /// gets one if it `is_wanted`.
    pub fn cut_log(self: &Shared, state: &mut State, is_wanted: bool) -> Option<Log> {
        let is_open = state.open_segment(Stream::Log).is_some();
        if state.should_leave(Stream::Log) || !is_open && is_wanted {
            let _ = self.move_on(state, Stream::Log);
        }
        self.seal(state, Stream::Log, None);
        let standing = &state.segments[&state.open_segment(Stream::Log)?];
        Some(Log {
            segment: standing.segment.clone(),
            row: standing.height,
            records: None,
        })
    }

    /// Ends a stream's open record, if it has one, and leaves its sending to the flusher.
    pub fn seal(&self, state: &mut State, stream: Stream, next: Option<Arc<Segment>>) -> bool {
        if next.is_some() {
            self.open_draft(state, stream);
        }
        let Some(Writer { segment, draft, .. }) = &mut state.writers[stream as usize] else {
            return false;
        };
        let Some(draft) = draft
            .take()
            .filter(|draft| !draft.is_empty() || next.is_some())
        else {
            return false;
        };
        let (segment, row) = (segment.clone(), draft.row);
        let (sequence, flushed) = (state.sealed + 1, state.records.served);
        let lanes = draft.finish(
            &self.codec,
            &segment,
            &Head {
                sequence,
                flushed,
                next,
            },
        );
        self.hold(state, segment, row, lanes);
        true
    }

    /// Keeps a record until the next flush has written it.
    pub fn hold(&self, state: &mut State, segment: Arc<Segment>, row: u32, lanes: Vec<Bytes>) {
        state.sealed += 1;
        let (sequence, sent) = (state.sealed, vec![None; lanes.len()]);
        let record = Sealed {
            sequence,
            segment,
            row,
            lanes,
            sent,
        };
        let (segment, height) = (&record.segment, record.height());
        if let Some(standing) = state.segments.get_mut(&segment.id) {
            standing.height = standing.height.max(row + height);
        }
        let bytes = u64::from(height) * segment.lanes.len() as u64;
        state.counters.member_written_bytes += bytes;
        state.upkeep_bytes += if segment.stream == Stream::Log {
            0
        } else {
            bytes
        };
        state.unflushed_bytes += segment.holds(height);
        state.unflushed.push_back(record);
        let is_flushing = state.records.is_due();
        if state.unflushed_bytes >= self.options.tuning.unflushed_bytes / 2 && !is_flushing {
            state.records.asked = sequence;
            self.flusher.notify_one();
        }
    }

    fn send_if_full(self: &Shared, state: &mut State, stream: Stream) {
        let draft = state
            .writer(stream)
            .and_then(|writer| writer.draft.as_ref());
        if draft.is_some_and(Draft::is_full) && self.seal(state, stream, None) {
            self.send_last(state);
        }
    }

    fn send_last(self: &Shared, state: &mut State) {
        let Some(mut record) = state.unflushed.pop_back() else {
            return;
        };
        for (number, lane) in record.segment.lanes.iter().enumerate() {
            let Some(Connection { device, serial }) = state.connection(lane.member).cloned() else {
                continue;
            };
            let (at, bytes) = (
                record.segment.address(number, record.row),
                record.lanes[number].clone(),
            );
            let (store, member) = (self.clone(), lane.member);
            let write = tokio::spawn(self.stop.clone().run_until_cancelled_owned(async move {
                let outcome = device.write(at, bytes).await;
                outcome
                    .map_err(|why| store.detach(member, serial, why))
                    .is_ok()
            }));
            let arrived = write.map(|outcome| matches!(outcome, Ok(Some(true))));
            record.sent[number] = Some((serial, arrived.boxed().shared()));
        }
        state.unflushed.push_back(record);
    }
}
