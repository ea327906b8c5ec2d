//! Counts the instructions of one cache operation, for each policy at two sizes. It needs valgrind.
//!
//! ```text
//! cargo run --release --example operations
//! ```

use std::error::Error;
use std::process::Command;
use std::{env, fs};

use buffer_cache::{Budget, Buffers, Class, Key, Lookup, Policy, Pool};

const OPERATIONS: u64 = 200_000;

fn main() -> Result<(), Box<dyn Error>> {
    if let [policy, entries] = &env::args().skip(1).collect::<Vec<_>>()[..] {
        work(policy.parse()?, entries.parse()?);
        return Ok(());
    }
    println!("policy     10,000  1,000,000  ratio");
    for policy in ["lru", "fifo", "s3-fifo", "fbr"] {
        let (small, large) = (count(policy, 10_000)?, count(policy, 1_000_000)?);
        println!("{policy:8} {small:8.0} {large:10.0} {:6.2}", large / small);
    }
    Ok(())
}

/// Runs this program under callgrind, which counts inside `measured` alone.
fn count(policy: &str, entries: u64) -> Result<f64, Box<dyn Error>> {
    let program = env::current_exe()?;
    let report = program.with_extension("callgrind");
    let status = Command::new("valgrind")
        .args([
            "--quiet",
            "--tool=callgrind",
            "--toggle-collect=*::measured",
        ])
        .arg(format!("--callgrind-out-file={}", report.display()))
        .arg(program)
        .args([policy, &entries.to_string()])
        .status()
        .map_err(|cause| format!("cannot run valgrind: {cause}"))?;
    let text = fs::read_to_string(report)?;
    let total = text.lines().find_map(|line| line.strip_prefix("totals: "));
    let total = total
        .filter(|_| status.success())
        .ok_or("callgrind failed")?;
    Ok(total.parse::<f64>()? / OPERATIONS as f64)
}

/// Fills the pool, lets it turn over, and then does the measured operations.
fn work(policy: Policy, entries: u64) {
    let buffers = Pool::new(Budget::Entries(entries), policy).attach(Class::Content);
    let mut random = fastrand::Rng::with_seed(1);
    let at_random = std::iter::repeat_with(|| random.u64(..2 * entries));
    let mut blocks = (0..entries).chain(at_random);
    access(&buffers, blocks.by_ref().take(3 * entries as usize));
    measured(&buffers, blocks.take(OPERATIONS as usize));
}

#[inline(never)]
fn measured(buffers: &Buffers, blocks: impl Iterator<Item = u64>) {
    access(buffers, blocks);
}

/// About half of these are hits. Each of the others is a miss, an eviction and a fill.
fn access(buffers: &Buffers, blocks: impl Iterator<Item = u64>) {
    for block in blocks {
        if let Lookup::Miss(claim) = buffers.lookup(Key::new(0, block)) {
            claim.fill(Vec::new());
        }
    }
}
