//! Reads items. Nothing is believed that its caller's check has not passed, and what fails that is
//! made again from every choice of K other lanes. Nothing here waits for a member that is away.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use jbod_device::Error;

use super::Store;
use super::members::Connection;
use crate::codec::parity::{self, COLUMN};
use crate::ids::SegmentId;
use crate::segment::{Lanes, Pointer, Segment};

/// Items with no more than this between them are read in one call.
const LONGEST_GAP: u32 = 16 << 10;
const LONGEST_SPAN: u32 = 2 << 20;

/// Why something cannot be read.
#[derive(Debug, Clone)]
pub enum Failure {
    /// Every lane has answered, and no K of them give it.
    Lost {
        /// Over M lanes are stale or known to be damaged, so it is no write that never came.
        is_reported: bool,
    },
    /// A member that is away may have it.
    Away {
        /// Over M lanes are absent, stale or damaged.
        is_reported: bool,
    },
    /// A member's disk has failed the call.
    Failed(Error),
}

/// Items that lie close together in one lane.
struct Span {
    segment: Arc<Segment>,
    lane: usize,
    range: Range<u32>,
    /// Their numbers among all that are wanted.
    items: Vec<usize>,
}

impl Store {
    /// Reads each of `pointers`, and gives what `check` makes of its number and its bytes.
    pub async fn read_items<T>(
        &self,
        pointers: &[Pointer],
        check: impl Fn(usize, Bytes) -> Option<T>,
    ) -> Vec<Result<T, Failure>> {
        let ((spans, held), check) = (self.plan_reads(pointers), &check);
        let lost = || Err(Failure::Lost { is_reported: true });
        let held = held.into_iter().enumerate();
        let mut items: Vec<_> = held
            .map(|(at, bytes)| bytes.and_then(|it| check(at, it)).map_or_else(lost, Ok))
            .collect();
        let read = |span: Span| async move {
            let (segment, lane) = (&span.segment, span.lane);
            let bytes = self.read_unchecked(segment, lane, span.range.clone()).await;
            let mut items = Vec::with_capacity(span.items.len());
            for at in span.items {
                let range = pointers[at].range();
                let item = match bytes
                    .as_ref()
                    .and_then(|it| check(at, cut(it, &span.range, &range)))
                {
                    Some(item) => Ok(item),
                    None => self.recover(segment, lane, range, |it| check(at, it)).await,
                };
                items.push((at, item));
            }
            items
        };
        for (at, item) in join_all(spans.into_iter().map(read))
            .await
            .into_iter()
            .flatten()
        {
            items[at] = item;
        }
        items
    }

    /// What has to be read, and the items that are in memory.
    fn plan_reads(&self, pointers: &[Pointer]) -> (Vec<Span>, Vec<Option<Bytes>>) {
        let mut order: Vec<_> = (0..pointers.len()).collect();
        order.sort_unstable_by_key(|&at| pointers[at]);
        let (mut spans, mut held) = (Vec::<Span>::new(), vec![None; pointers.len()]);
        let state = self.state.lock();
        for at in order {
            let (pointer, range) = (&pointers[at], pointers[at].range());
            let (lane, standing) = (
                usize::from(pointer.lane),
                state.segments.get(&pointer.segment),
            );
            let is_inside = |it: &&Arc<Segment>| lane < it.shape.data() && range.end <= it.length;
            let Some(segment) = standing.map(|it| &it.segment).filter(is_inside) else {
                continue;
            };
            held[at] = state.unflushed_item(segment, pointer);
            match spans.last_mut() {
                _ if held[at].is_some() || pointer.len > LONGEST_SPAN => {}
                Some(span)
                    if (span.segment.id, span.lane) == (segment.id, lane)
                        && range.start <= span.range.end + LONGEST_GAP
                        && range.end - span.range.start <= LONGEST_SPAN =>
                {
                    span.range.end = span.range.end.max(range.end);
                    span.items.push(at);
                }
                _ => spans.push(Span {
                    segment: segment.clone(),
                    lane,
                    range,
                    items: vec![at],
                }),
            }
        }
        (spans, held)
    }

    /// Part of a data lane, the quickest way: from its member, or else from K others.
    pub(super) async fn read_unchecked(
        &self,
        segment: &Segment,
        lane: usize,
        range: Range<u32>,
    ) -> Option<Bytes> {
        if !self.unfit_lanes(segment).contains(lane) {
            match self.read_lane(segment, lane, range.clone()).await {
                Err(Failure::Away { .. }) => {}
                read => return read.ok(),
            }
        }
        let (unfit, wide) = (self.unfit_lanes(segment), &in_columns(&range));
        let others = (0..segment.lanes.len()).filter(|&it| it != lane && !unfit.contains(it));
        let reads = others.take(segment.shape.data()).map(|other| async move {
            Some((
                other,
                self.read_lane(segment, other, wide.clone()).await.ok()?,
            ))
        });
        let others: Vec<_> = join_all(reads).await.into_iter().collect::<Option<_>>()?;
        Some(cut(
            &parity::reconstruct(segment.shape, &others, lane)?,
            wide,
            &range,
        ))
    }

    /// The lanes that are stale, or on members that are away.
    pub fn unfit_lanes(&self, segment: &Segment) -> Lanes {
        let state = self.state.lock();
        let standing = state.segments.get(&segment.id);
        standing.map_or_else(Lanes::default, |it| it.stale.with(state.absent_lanes(it)))
    }

    pub async fn read_lane(
        &self,
        segment: &Segment,
        lane: usize,
        range: Range<u32>,
    ) -> Result<Bytes, Failure> {
        let member = segment.lanes[lane].member;
        let Connection { device, serial } = match self.state.lock().members.get(&member) {
            Some(member) if member.is_attached() || !member.excused => member
                .connection
                .as_ref()
                .map_err(|_| Failure::Away { is_reported: false })?
                .clone(),
            _ => return Err(Failure::Lost { is_reported: true }),
        };
        match device
            .read(segment.address(lane, range.start), range.len())
            .await
        {
            Ok(bytes) => Ok(bytes),
            Err(Error::Damaged { .. } | Error::OutOfRange { .. }) => {
                Err(Failure::Lost { is_reported: true })
            }
            Err(why @ Error::Io { .. }) => Err(Failure::Failed(why)),
            Err(why) => {
                self.detach(member, serial, why);
                Err(Failure::Away { is_reported: false })
            }
        }
    }

    /// Part of a data lane, by any means. If that lane was wrong, the mover is told.
    pub(super) async fn recover<T>(
        &self,
        segment: &Segment,
        lane: usize,
        range: Range<u32>,
        check: impl Fn(Bytes) -> Option<T>,
    ) -> Result<T, Failure> {
        let wide = in_columns(&range);
        let reads = (0..segment.lanes.len()).map(|it| self.read_lane(segment, it, wide.clone()));
        let lanes = join_all(reads).await;
        let attempt = |bytes: &Bytes| check(cut(bytes, &wide, &range));
        if let Some(item) = lanes[lane].as_ref().ok().and_then(attempt) {
            return Ok(item);
        }
        let others = lanes
            .iter()
            .enumerate()
            .filter(|(number, _)| *number != lane);
        let others: Vec<_> = others
            .filter_map(|(number, it)| Some((number, it.clone().ok()?)))
            .collect();
        let made = parity::choices(&others, segment.shape.data())
            .find_map(|chosen| attempt(&parity::reconstruct(segment.shape, &chosen, lane)?));
        if let Some(item) = made {
            if !self.unfit_lanes(segment).contains(lane)
                && !matches!(lanes[lane], Err(Failure::Away { .. }))
            {
                self.mark_damaged(segment.id, range.len() as u64);
            }
            return Ok(item);
        }
        let failures = lanes.iter().filter_map(|lane| lane.as_ref().err());
        let unsure = failures.filter(|it| !matches!(it, Failure::Lost { .. }));
        let unfit = self.unfit_lanes(segment);
        let bad = (0..lanes.len()).filter(|&it| lanes[it].is_err() || unfit.contains(it));
        let is_reported = bad.count() > segment.shape.parity();
        Err(
            match unsure.min_by_key(|it| matches!(it, Failure::Away { .. })) {
                Some(Failure::Away { .. }) => Failure::Away { is_reported },
                Some(failed) => failed.clone(),
                None => Failure::Lost { is_reported },
            },
        )
    }

    /// Has the mover store a segment's data afresh. `repaired` bytes of it were wrong.
    pub fn mark_damaged(&self, segment: SegmentId, repaired: u64) {
        let state = &mut *self.state.lock();
        state.counters.repaired_bytes += repaired;
        if let Some(standing) = state.segments.get_mut(&segment).filter(|it| !it.damaged) {
            standing.damaged = true;
            let lanes = standing.segment.lanes.iter();
            let members =
                lanes.filter_map(|lane| Some(state.members.get(&lane.member)?.address.as_str()));
            let members = members.collect::<Vec<_>>().join(", ");
            tracing::info!(
                "pool:{}: a segment on {members} has wrong bytes, and will be stored afresh",
                self.name
            );
        }
    }
}

fn in_columns(range: &Range<u32>) -> Range<u32> {
    range.start - range.start % COLUMN..range.end.next_multiple_of(COLUMN)
}

/// `part` of the bytes that stand for `whole`.
pub(super) fn cut(bytes: &Bytes, whole: &Range<u32>, part: &Range<u32>) -> Bytes {
    bytes.slice((part.start - whole.start) as usize..(part.end - whole.start) as usize)
}
