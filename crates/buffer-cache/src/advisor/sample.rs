//! Picks the blocks to simulate, by their names alone.
//!
//! Of each two neighbours in a file, a coin picks one; of each two such winners, again one; and so
//! on. A block's *depth* is the rounds that it wins, and those of depth d or more are one in 2^d. So
//! a range has just its share of them, on which the hits of a loop depend, and no stride is favoured.

/// The low bits that hold the depth.
const DEPTH_BITS: u64 = 0x3f;
const DEEPEST: u32 = 40;

/// A block's hash, and its depth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sampled(u64);

/// Every bit of the result depends on every bit of `value`.
fn mix(value: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let fold = |value: u64| {
        let product = u128::from(value ^ 0x5851_f42d_4c95_7f2d) * u128::from(ODD);
        product as u64 ^ (product >> 64) as u64
    };
    fold(fold(value))
}

impl Sampled {
    pub fn of(object: u64, block: u64) -> Self {
        let seed = mix(object);
        let wins = |round: &u32| {
            // The pair's number, marked so that no other round has the same.
            let pair = (block >> round | 1) << round;
            (mix(seed.wrapping_add(pair)) >> 63) == (block >> round & 1)
        };
        let depth = (0..DEEPEST).take_while(wins).count() as u64;
        Self(mix(!seed ^ block) & !DEPTH_BITS | depth)
    }

    pub fn hash(self) -> u64 {
        self.0
    }

    pub fn depth(self) -> u32 {
        (self.0 & DEPTH_BITS) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_just_its_share_and_a_stride_or_many_files_about_theirs() {
        let count = |name: fn(u64) -> (u64, u64)| {
            let blocks = (0..16_000).map(name).map(|it| Sampled::of(it.0, it.1));
            blocks.filter(|block| block.depth() >= 4).count()
        };
        assert_eq!(count(|n| (7, n)), 1000);
        for found in [
            count(|n| (7, n << 4)),
            count(|n| (7, n * 89)),
            count(|n| (n, 0)),
        ] {
            assert!((900..1100).contains(&found), "{found}");
        }
    }
}
