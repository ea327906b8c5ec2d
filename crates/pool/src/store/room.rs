//! Where a new segment goes, and how much more fits.
//!
//! Room is reckoned as *height*: bytes of each lane. Members of unequal size fill up together,
//! because each segment goes to those with most room.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Member, State};
use crate::ids::{MemberId, SegmentId, random_bytes};
use crate::segment::{LONGEST_LANE, Lane, Segment, Standing, Stream};
use crate::{Medium, Redundancy, Tuning};

/// A member of average size has about so many lanes, which bounds the table of segments.
const LANES_PER_MEMBER: u64 = 1024;
const BUCKET_LANE: u32 = 64 << 20;

/// The room of some set of members, in segments of one shape.
#[derive(Debug, Clone, Copy, Default)]
pub struct Capacity {
    pub total: u64,
    /// What would be left after perfect cleaning.
    pub potential: u64,
    /// K.
    pub data: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Room {
    /// The length of a new lane.
    pub lane: u64,
    /// The lanes of a new segment of data, and of the index.
    pub width: u64,
    pub index_copies: u64,
    /// What no segment takes.
    pub unallocated: u64,
    /// The same, less what the disks under sparse members lack.
    pub free: u64,
    /// On the members that take writes now.
    pub now: Capacity,
    /// Once all are back, those that leave have left, and all data is stored as the settings ask.
    pub eventual: Capacity,
    /// The live bytes of volumes.
    pub data_bytes: u64,
}

/// The greatest height of `width` lanes, each on another member, that fits in `rooms`.
fn height(rooms: impl Iterator<Item = u64>, width: usize) -> u64 {
    let mut rooms: Vec<_> = rooms.collect();
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    let mut rest = rooms
        .iter()
        .fold(0, |sum: u64, &room| sum.saturating_add(room));
    // A member with more than its share has a lane in every segment, and the others share the rest.
    for (room, lanes) in rooms.iter().zip((1..=width as u64).rev()) {
        if *room <= rest / lanes {
            return rest / lanes;
        }
        rest -= room;
    }
    0
}

impl State {
    pub fn writable(&self) -> impl Iterator<Item = (MemberId, &Member)> + Clone {
        let members = self.members.iter().map(|(id, member)| (*id, member));
        members.filter(|(_, member)| member.is_staying() && !member.joining)
    }

    pub fn is_in_bucket(&self) -> bool {
        self.members.values().any(|it| it.medium == Medium::Bucket)
    }

    /// What a new segment of `stream` gets.
    pub fn shape(&self, stream: Stream) -> Redundancy {
        let data = self
            .settings
            .redundancy
            .narrowed_to(self.writable().count().min(self.spread));
        // One bad page in the index would lose much, so even one member keeps it twice.
        let copies = data.parity().max((!self.is_in_bucket()).into());
        match stream {
            Stream::Index => Redundancy::new(1, copies as u8).expect("within 1+3"),
            _ => data,
        }
    }

    /// Counts what each member holds again, after a checkpoint.
    pub fn recount(&mut self, tuning: &Tuning) {
        self.members.values_mut().for_each(|member| member.live = 0);
        (self.room.data_bytes, self.index_bytes) = (0, 0);
        for Standing { segment, live, .. } in self.segments.values() {
            for lane in &segment.lanes {
                if let Some(member) = self.members.get_mut(&lane.member) {
                    member.live += live / segment.shape.data() as u64;
                }
            }
            match segment.stream {
                Stream::Index => self.index_bytes += live,
                _ => self.room.data_bytes += live,
            }
        }
        self.measure(tuning);
    }

    /// Follows any change of the members or of their free room.
    pub fn measure(&mut self, tuning: &Tuning) {
        // A pool that waits for its members is not full.
        if !self.has_quorum() {
            return;
        }
        self.measure_as_shaped(tuning);
        // The last of the room may be on members that are away, and freeing must go on all the same.
        // What is written then still survives M losses, of which theirs are the first.
        let policy = self.settings.redundancy;
        let narrowest = (policy.width() - self.away().min(policy.parity())) as u64;
        while self.room.width > narrowest && self.is_cramped() {
            self.spread = self.room.width as usize - 1;
            self.measure_as_shaped(tuning);
        }
    }

    /// Whether two checkpoints of the whole tree, and a few segments, would no longer fit.
    fn is_cramped(&self) -> bool {
        let Room {
            lane,
            width,
            index_copies,
            unallocated,
            ..
        } = self.room;
        unallocated < 2 * self.index_bytes * index_copies / width + 5 * lane
    }

    fn measure_as_shaped(&mut self, tuning: &Tuning) {
        let (shape, policy) = (self.shape(Stream::Log), self.settings.redundancy);
        let writable = self.writable().map(|(_, member)| member);
        let over = |room: fn(&Member) -> u64| height(writable.clone().map(room), shape.width());
        let sizes = self
            .members
            .values()
            .filter(|it| !it.leaving)
            .map(Member::usable);
        let total = height(sizes.clone(), policy.width());
        // Only what can be used counts, or one huge member would make lanes that fill the others.
        let usable = total
            .min(over(Member::usable))
            .saturating_mul(policy.width() as u64);
        let average = usable / sizes.count().max(1) as u64;
        let lane = match self.is_in_bucket() {
            true => BUCKET_LANE.into(),
            false => (1 << (average / LANES_PER_MEMBER).max(1).ilog2())
                .clamp(u64::from(tuning.shortest_lane), LONGEST_LANE.into()),
        };
        let room = Room {
            lane,
            width: shape.width() as u64,
            index_copies: self.shape(Stream::Index).width() as u64,
            unallocated: over(|member| member.unallocated),
            free: over(Member::free),
            now: Capacity {
                total: over(Member::usable),
                potential: over(|member| member.usable().saturating_sub(member.live)),
                data: shape.data() as u64,
            },
            eventual: Capacity {
                total,
                potential: total.saturating_sub(self.room.data_bytes / policy.data() as u64),
                data: policy.data() as u64,
            },
            data_bytes: self.room.data_bytes,
        };
        drop(writable);
        self.room = room;
    }

    /// Takes room for a new segment, or `None` if not even the shortest lanes fit.
    pub(super) fn allocate(&mut self, stream: Stream, tuning: &Tuning) -> Option<Arc<Segment>> {
        let (shape, shortest) = (self.shape(stream), u64::from(tuning.shortest_lane));
        let mut ranked: Vec<_> = self.writable().collect();
        // Where a full disk leaves no member any room, cleaning must still be tried.
        ranked.sort_by_key(|(_, member)| Reverse((member.free(), member.unallocated)));
        let may_share = self.shape(Stream::Log).parity() == 0;
        let place = |length: u64| {
            let is_last_try = length == shortest;
            let candidates = ranked.iter().take(if is_last_try {
                usize::MAX
            } else {
                shape.width()
            });
            let lanes = |turn: usize| {
                candidates.clone().filter_map(move |&(member, candidate)| {
                    Some(Lane {
                        member,
                        start: candidate.slots(length).nth(turn)?,
                    })
                })
            };
            let again = lanes(1).filter(|_| may_share && stream == Stream::Index);
            let lanes: Vec<_> = lanes(0).chain(again).take(shape.width()).collect();
            (lanes.len() == shape.width()).then_some((length, lanes))
        };
        let lengths = std::iter::successors(Some(self.room.lane), |it| Some(it / 2));
        let (length, mut lanes) = lengths.take_while(|&it| it >= shortest).find_map(place)?;
        // Parity, which is seldom read, and the headers take turns.
        lanes.rotate_left((self.next_segment.0 % shape.width() as u64) as usize);
        let segment = Arc::new(Segment {
            id: self.next_segment,
            salt: random_bytes(),
            stream,
            settings: self.settings,
            shape,
            length: length as u32,
            lanes,
        });
        self.next_segment = SegmentId(segment.id.0 + 1);
        self.enter(Standing::new(segment.clone()));
        self.measure(tuning);
        Some(segment)
    }

    /// Adds a segment to the table, or what is known of it to what was.
    pub fn enter(&mut self, standing: Standing) {
        let segment = standing.segment.clone();
        let known = self.segments.entry(segment.id).or_insert_with(|| {
            for lane in &segment.lanes {
                if let Some(member) = self.members.get_mut(&lane.member) {
                    member.take(segment.slot(lane));
                }
            }
            standing.clone()
        });
        known.height = known.height.max(standing.height);
        known.live = known.live.max(standing.live);
        known.stale = known.stale.with(standing.stale);
        known.damaged |= standing.damaged;
    }

    /// The bytes that records take on each member.
    pub(super) fn written(&self) -> BTreeMap<MemberId, u64> {
        let mut written = BTreeMap::new();
        for Standing {
            segment, height, ..
        } in self.segments.values()
        {
            for lane in &segment.lanes {
                *written.entry(lane.member).or_default() += u64::from(*height);
            }
        }
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_counts_only_as_far_as_the_others_can_match_it() {
        let of = |rooms: &[u64], width| height(rooms.iter().copied(), width);
        assert_eq!(of(&[200, 200, 300, 400], 3), 350);
        assert_eq!(of(&[100, 100, 1000], 2), 200);
        assert_eq!(of(&[100, 100, 100], 2), 150);
        assert_eq!(of(&[100, 50], 1), 150);
        assert_eq!(of(&[100, 0, 0], 2), 0);
        assert_eq!(of(&[100, 100], 3), 0);
    }
}
