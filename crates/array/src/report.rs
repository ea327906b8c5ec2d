//! What a scrub found, as types that also serialize to JSON.

use serde::{Deserialize, Serialize};

/// What a scrub found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// The bytes of the volume that were read on every member. Holes are skipped.
    pub checked_bytes: u64,
    /// Each member on which something was wrong.
    pub repairs: Vec<Repair>,
    /// The bytes of which no good copy is left.
    pub lost_bytes: u64,
    /// The first runs of those bytes, as address and length.
    pub lost: Vec<(u64, u64)>,
    /// Whether the lost bytes were made readable again, with older content or zeros.
    pub loss_accepted: bool,
    /// The members that were away for all or part of the scrub.
    pub unchecked: Vec<String>,
}

/// What a scrub put right on one member.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repair {
    /// The member's name.
    pub member: String,
    /// The bytes that failed their checksum.
    pub damaged_bytes: u64,
    /// The bytes that could be read, but differed from the other copies.
    pub differing_bytes: u64,
}

impl ScrubReport {
    pub fn add_loss(&mut self, at: u64, len: u64) {
        /// As many as fit in one message of the control channel, with room to spare.
        const RUNS_LISTED: usize = 100_000;
        self.lost_bytes += len;
        match self.lost.as_mut_slice() {
            [.., (start, run)] if *start + *run == at => *run += len,
            listed if listed.len() < RUNS_LISTED => self.lost.push((at, len)),
            _ => {}
        }
    }

    pub(super) fn repair_of(&mut self, member: &str) -> &mut Repair {
        let known = self.repairs.iter().position(|r| r.member == member);
        let at = known.unwrap_or_else(|| {
            self.repairs.push(Repair {
                member: member.into(),
                ..Repair::default()
            });
            self.repairs.len() - 1
        });
        &mut self.repairs[at]
    }
}
