//! Reads for the advisor to follow, with the default budget and a file that fits in it. The
//! arguments are the sizes of a block and of a read, in KiB. Callgrind counts 10,000 reads:
//!
//! ```text
//! cargo build --release --example advice
//! valgrind --tool=callgrind --toggle-collect='*::measured*' target/release/examples/advice 128 4
//! ```

use std::error::Error;

use buffer_cache::{Advisor, Policy};

const FILE: u64 = 192 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let sizes = std::env::args().skip(1).map(|it| it.parse::<u16>());
    let [block @ 1..=1024, len @ 1..=1024] = sizes.collect::<Result<Vec<_>, _>>()?[..] else {
        return Err("give the sizes of a block and of a read, from 1 to 1024 KiB".into());
    };
    let (block, len) = (u64::from(block) << 10, u64::from(len) << 10);
    let advisor = Advisor::new(256 << 20, Policy::default());
    let mut random = fastrand::Rng::with_seed(1);
    // Short reads are at random, and long ones in a loop.
    let mut read = |number| {
        let index = if len < block { random.u64(..) } else { number };
        let at = index % (FILE / len) * len;
        advisor.read(1, at..at + len, block, FILE);
    };
    (0..8 * FILE / block.max(len)).for_each(&mut read);
    measured(read);
    Ok(())
}

#[inline(never)]
fn measured(read: impl FnMut(u64)) {
    (0..10_000).for_each(read);
}
