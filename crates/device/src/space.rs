//! The room that is really left under a sparse device.

use std::collections::BTreeMap;

/// What a sparse device may still ask of the storage under it, and what that storage has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    holes: u64,
    free: u64,
    storage: u64,
}

impl Space {
    /// For a device with `holes` bytes that take no space yet, on storage that has room for `free`.
    /// Devices that give the same number for `storage` share that room.
    pub fn new(holes: u64, free: u64, storage: u64) -> Self {
        Self {
            holes,
            free,
            storage,
        }
    }

    /// The bytes of new data that fit, or `None` if the device fills up before its storage does.
    pub fn limit(self) -> Option<u64> {
        (self.free < self.holes).then_some(self.free)
    }

    /// The room that the storage has. On a copy-on-write device an overwrite needs it too.
    pub fn free(self) -> u64 {
        self.free
    }

    /// Equal for devices that share their room.
    pub fn storage(self) -> u64 {
        self.storage
    }

    /// Of members end to end, each given with its size. They are taken to fill in order, so the
    /// first that runs out of storage hides the room of all after it.
    pub fn linear(members: impl IntoIterator<Item = (Option<Self>, u64)>) -> Option<Self> {
        let (mut taken, mut before) = (BTreeMap::<u64, u64>::new(), 0_u64);
        for (space, size) in members {
            let Some(space) = space else {
                before = before.saturating_add(size);
                continue;
            };
            let taken = taken.entry(space.storage).or_default();
            let (free, holes) = (space.free.saturating_sub(*taken), space.holes.min(size));
            if free < holes {
                let free = before.saturating_add(free);
                return Some(Self::new(u64::MAX, free, space.storage));
            }
            (*taken, before) = (taken.saturating_add(holes), before.saturating_add(holes));
        }
        None
    }

    /// Of members that each take a copy of every byte.
    pub fn mirror(members: &[Self]) -> Option<Self> {
        let share = |member: &Self| {
            let copies = members.iter().filter(|it| it.storage == member.storage);
            Self {
                free: member.free / copies.count() as u64,
                ..*member
            }
        };
        let limited = members.iter().map(share).filter(|it| it.limit().is_some());
        limited.min_by_key(|member| member.free)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn linear_members_count_until_the_first_that_runs_out_and_shared_storage_counts_once() {
        let limit = |members: &[Option<(u64, u64, u64)>]| {
            let space = |(holes, free, storage)| Space::new(holes, free, storage);
            Space::linear(members.iter().map(|it| (it.map(space), 100))).and_then(Space::limit)
        };
        assert_eq!(limit(&[Some((80, 90, 1)), Some((100, 500, 2))]), None);
        assert_eq!(limit(&[Some((80, 90, 1)), Some((100, 30, 2))]), Some(110));
        assert_eq!(limit(&[Some((80, 90, 1)), Some((80, 90, 1))]), Some(90));
        assert_eq!(limit(&[Some((80, 5, 1)), Some((100, 500, 2))]), Some(5));
        assert_eq!(limit(&[None, Some((100, 30, 2))]), Some(130));
    }

    #[test]
    fn a_mirror_has_the_room_of_its_tightest_member_and_copies_share_theirs() {
        let limit = |members: [(u64, u64); 2]| {
            let members = members.map(|(free, storage)| Space::new(100, free, storage));
            Space::mirror(&members).and_then(Space::limit)
        };
        assert_eq!(limit([(150, 1), (150, 2)]), None);
        assert_eq!(limit([(150, 1), (150, 1)]), Some(75));
        assert_eq!(limit([(60, 1), (40, 2)]), Some(40));
    }
}
