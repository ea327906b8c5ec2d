//! `jbodadm simulate`: which policy, and how large a cache, a workload deserves.

mod plot;
mod report;
mod trace;

use std::fs;
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use buffer_cache::{Budget, Class, Key, Lookup, Policy, PolicyError, Pool};

use self::report::{Curve, Report};
use self::trace::Event;

const EXAMPLES: &str = "\
Examples:
  jbodadm simulate traces/random-input --blocks 256,1024,4096
  jbodadm simulate blocks.txt --blocks 1000,10000 --policy lru,fbr:0.33:0.5 --plot hits.svg";

/// Replay a trace through the cache, and print the hits of each policy at each size
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A tester trace, or a list with one block number a line; - for standard input
    trace: PathBuf,

    /// The sizes of the cache, in blocks
    #[arg(long, value_name = "N", value_delimiter = ',', required = true)]
    blocks: Vec<NonZeroU64>,

    /// The policies: lru, fifo, s3-fifo, fbr or fbr:OLD:NEW
    #[arg(long, value_delimiter = ',', default_value = "lru,fifo,s3-fifo,fbr")]
    #[arg(value_parser = named_policy)]
    policy: Vec<(String, Policy)>,

    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,

    /// Draw the hit ratio against the size
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// Results carry the name as it was typed, so that a script finds what it asked for.
fn named_policy(name: &str) -> Result<(String, Policy), PolicyError> {
    Ok((name.trim().to_owned(), name.parse()?))
}

pub fn run(args: Args) -> Result<()> {
    if let Some(path) = &args.plot {
        let is_svg = path
            .extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("svg"));
        ensure!(
            is_svg,
            "{}: the plot is SVG; end its name in .svg",
            path.display()
        );
    }
    let report = simulate(&args).with_context(|| args.trace.display().to_string())?;
    if let Some(path) = &args.plot {
        let title = args.trace.file_name().unwrap_or_default().to_string_lossy();
        let written = fs::write(path, plot::draw(&report, &title));
        written.with_context(|| format!("cannot write the plot {}", path.display()))?;
    }
    let text = if args.json {
        report.json()
    } else {
        report.table()
    };
    Ok(jbod_cli::say(text)?)
}

/// Reads the trace once, with a buffer cache for each policy and size.
fn simulate(args: &Args) -> Result<Report> {
    let mut sizes: Vec<u64> = args.blocks.iter().map(|size| size.get()).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let at_each_size = |&(_, policy): &(String, Policy)| {
        let buffer_caches = sizes.iter().map(|&n| Pool::new(Budget::Entries(n), policy));
        buffer_caches
            .map(|buffer_cache| buffer_cache.attach(Class::Content))
            .collect()
    };
    let caches: Vec<Vec<_>> = args.policy.iter().map(at_each_size).collect();

    let mut accesses = 0;
    trace::read(&args.trace, |event| {
        accesses += u64::from(matches!(event, Event::Access(_)));
        for cache in caches.iter().flatten() {
            match event {
                Event::Mount => cache.invalidate(),
                Event::Access(block) => {
                    if let Lookup::Miss(claim) = cache.lookup(Key::new(0, block)) {
                        claim.fill(Vec::new());
                    }
                }
            }
        }
    })?;
    ensure!(
        accesses > 0,
        "the trace touches no block; give it READ or WRITE lines"
    );

    let curves = args
        .policy
        .iter()
        .zip(caches)
        .map(|((name, _), caches)| Curve {
            policy: name.clone(),
            hits: caches.iter().map(|cache| cache.counters().hits).collect(),
        });
    Ok(Report {
        accesses,
        sizes,
        curves: curves.collect(),
    })
}
