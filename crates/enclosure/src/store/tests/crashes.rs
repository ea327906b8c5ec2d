//! Random work, cut short at any step by a kill or a power cut, again and again on the same disks.
//! No read may then fail, and every sector must hold a value that it has had since the last flush.
//!
//! `JBOD_CRASH_SEEDS` sets the number of machines; each crashes eight times.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::machine::{Machine, SECTOR};
use crate::error::{Error, Result};
use crate::file::SEGMENT;
use crate::geometry::split;
use crate::store::Store;
use crate::store::intent::REGION;
use crate::store::pages::PAGE;

const SIZE: u64 = SEGMENT + (1 << 30) + 3 * SECTOR;
const SPOT: u64 = 6 * PAGE;
/// The start, the edges of a page of checksums, of a region and of a file, and a ragged end.
const SPOTS: [u64; 5] = [
    0,
    (4 << 20) - SPOT / 2,
    40 * REGION * PAGE - SPOT / 2,
    SEGMENT - SPOT / 2,
    SIZE - SPOT,
];

/// For each sector, the values that it may have after a kill, and after a power cut.
#[derive(Default)]
struct Oracle {
    cached: BTreeMap<u64, Vec<Vec<u8>>>,
    durable: BTreeMap<u64, Vec<Vec<u8>>>,
    generation: u64,
}

impl Oracle {
    fn new() -> Self {
        let sectors = SPOTS
            .iter()
            .flat_map(|&spot| split(spot..spot + SPOT, SECTOR));
        let cached: BTreeMap<_, _> = sectors
            .map(|at| (at.start, vec![vec![0; SECTOR as usize]]))
            .collect();
        Self {
            durable: cached.clone(),
            cached,
            generation: 0,
        }
    }

    fn change(&mut self, bytes: Range<u64>, fill: u8, succeeded: bool) {
        for (&at, values) in self
            .cached
            .range_mut(bytes.start / SECTOR * SECTOR..bytes.end)
        {
            let part =
                bytes.start.saturating_sub(at) as usize..(bytes.end - at).min(SECTOR) as usize;
            let mut new = values.clone();
            new.iter_mut()
                .for_each(|value| value[part.clone()].fill(fill));
            self.durable.get_mut(&at).unwrap().extend(new.clone());
            if succeeded {
                values.clear();
            }
            values.extend(new);
        }
    }

    /// Checks every sector, and learns which of its possible values it has.
    fn check(&mut self, store: &Store, seed: u64) {
        assert!(
            store.generation() >= self.generation,
            "seed {seed}: a generation was forgotten"
        );
        for spot in SPOTS {
            let found = store
                .read(&(spot..spot + SPOT))
                .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            for (at, found) in (spot..)
                .step_by(SECTOR as usize)
                .zip(found.chunks(SECTOR as usize))
            {
                let values = self.cached.get_mut(&at).unwrap();
                assert!(
                    values.iter().any(|value| value == found),
                    "seed {seed}: wrong bytes at {at}"
                );
                *values = vec![found.to_vec()];
            }
        }
    }
}

fn act(store: &Store, oracle: &mut Oracle, random: &mut Rng) -> Result<()> {
    let spot = SPOTS[random.usize(..SPOTS.len())];
    let mut bytes = spot + random.u64(..SPOT)..spot + SPOT;
    bytes.end = random
        .u64(bytes.start + 1..=bytes.end + PAGE)
        .min(bytes.end);
    if random.bool() {
        bytes.start = spot.max(bytes.start / PAGE * PAGE);
        bytes.end = (spot + SPOT).min(bytes.end.next_multiple_of(PAGE));
    }
    match random.u8(..20) {
        0..11 => {
            let fill = random.u8(..);
            let outcome = store.write(bytes.start, &vec![fill; (bytes.end - bytes.start) as usize]);
            oracle.change(bytes, fill, outcome.is_ok());
            outcome
        }
        kind @ 11..15 => {
            if kind == 11 {
                bytes.end = random.u64(bytes.end..=SIZE);
            }
            let outcome = store.discard(bytes.clone());
            oracle.change(bytes, 0, outcome.is_ok());
            outcome
        }
        15..17 => store
            .flush()
            .map(|()| oracle.durable = oracle.cached.clone()),
        17..19 => store.cool(store.now().saturating_sub(random.u64(..4))),
        _ => {
            let next = store.generation() + 1;
            store
                .raise_generation(next)
                .map(|()| oracle.generation = next)
        }
    }
}

#[test]
fn no_crash_loses_a_flushed_write_or_raises_a_false_alarm() {
    let seeds = std::env::var("JBOD_CRASH_SEEDS").map_or(100, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (machine, mut oracle, random) =
            (Machine::new(SIZE), Oracle::new(), &mut Rng::with_seed(seed));
        for _crash in 0..8 {
            // A short life ends inside recovery.
            let steps = if random.u8(..4) == 0 {
                random.u32(..8)
            } else {
                random.u32(..150)
            };
            machine.hardware().steps_left = Some(steps);
            if let Ok(store) = machine.open() {
                oracle.check(&store, seed);
                machine.hardware().free = (random.u8(..4) == 0).then(|| random.u64(..6));
                while let Ok(()) | Err(Error::NoSpace) = act(&store, &mut oracle, random) {}
                machine.hardware().free = None;
            }
            assert_eq!(
                machine.hardware().steps_left,
                Some(0),
                "seed {seed}: it failed by itself"
            );
            if random.bool() {
                machine.cut_power(random);
                oracle.cached = oracle.durable.clone();
            }
        }
        machine.hardware().steps_left = None;
        oracle.check(&machine.open().unwrap(), seed);
    }
}
