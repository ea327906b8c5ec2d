//! `jbodadm bench`: a volume's block figures.
//!
//! It holds the writer's lease, and writes only bytes that it has read from the same place. So no
//! write changes anything, even if it is torn.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_cli::{parse_duration, say};
use jbod_device::closing;
use jbod_enclosure::format_size;
use jbod_volume::Flags;
use mdadm_client::volume::VolumeName;
use mdadm_client::{Address, Device, Extent, Result, volume};

use crate::target;

const EXAMPLES: &str = "\
Examples:
  jbodadm bench local:./volume
  jbodadm bench mirror:jbod://one,jbod://two --time 10s";

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// The work stays within this many pieces of a mebibyte, which are held in memory.
const PIECES: u64 = 64;

/// Measure a volume that is not in use, without changing its data
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to measure
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// How long each measurement takes
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "2s")]
    time: Duration,
    /// Only read, which also works while the volume is in use
    #[arg(long)]
    read_only: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    Read,
    Write,
    DurableWrite,
}

/// Each row's name, its work, the size of a call, and how many run at once.
const ROWS: [(&str, Work, u64, usize); 7] = [
    ("4K random write, depth 1", Work::Write, 4 * KIB, 1),
    ("4K random write, depth 32", Work::Write, 4 * KIB, 32),
    ("4K write and flush", Work::DurableWrite, 4 * KIB, 1),
    ("1M write, depth 8", Work::Write, MIB, 8),
    ("4K random read, depth 1", Work::Read, 4 * KIB, 1),
    ("4K random read, depth 32", Work::Read, 4 * KIB, 32),
    ("1M read, depth 8", Work::Read, MIB, 8),
];

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut options = args.flags.options()?;
    options.read_only = args.read_only;
    let device = volume::open(&args.volume, &options).await?.device();
    closing(&device, measure_all(&device, &args).await).await
}

async fn measure_all(device: &Device, args: &Args) -> anyhow::Result<()> {
    let pieces = sample(device).await?;
    let sampled = pieces.iter().map(|(_, bytes)| bytes.len() as u64).sum();
    say(format_args!(
        "{device}: over {}, which a server may hold in memory",
        format_size(sampled)
    ))?;
    say(format_args!(
        "{:<26}{:>12}{:>12}{:>14}",
        "work", "calls/s", "MiB/s", "mean latency"
    ))?;
    for (name, work, size, depth) in ROWS {
        if args.read_only && work != Work::Read {
            continue;
        }
        let start = Instant::now();
        let lanes = (0..depth).map(|_| lane(device, &pieces, work, size, start + args.time));
        let moved = try_join_all(lanes).await?;
        if work == Work::Write {
            device.flush().await?;
        }
        let seconds = start.elapsed().as_secs_f64();
        let calls = moved.iter().map(|moved| moved.calls).sum::<u64>() as f64 / seconds;
        let rate = moved.iter().map(|moved| moved.bytes).sum::<u64>() as f64 / MIB as f64 / seconds;
        let latency = depth as f64 * 1e6 / calls;
        say(format_args!(
            "{name:<26}{calls:>12.0}{rate:>12.1}{latency:>11.0} µs"
        ))?;
    }
    if !args.read_only {
        // What was a hole need not take space now.
        for (at, bytes) in pieces
            .iter()
            .filter(|(_, bytes)| bytes.iter().all(|&byte| byte == 0))
        {
            device.discard(Extent::new(*at, bytes.len() as u64)).await?;
        }
    }
    Ok(())
}

/// Pieces spread over the whole volume, with what they hold.
async fn sample(device: &Device) -> Result<Vec<(Address, Bytes)>> {
    let stride = (device.size() / MIB / PIECES).max(1) * MIB;
    let starts = (0..PIECES)
        .map(|index| index * stride)
        .filter(|&start| start < device.size());
    let mut pieces = Vec::new();
    for start in starts {
        let len = MIB.min(device.size() - start) as usize;
        pieces.push((Address(start), device.read(Address(start), len).await?));
    }
    Ok(pieces)
}

#[derive(Default)]
struct Moved {
    calls: u64,
    bytes: u64,
}

/// Makes one call after another until `end`, and at least one.
async fn lane(
    device: &Device,
    pieces: &[(Address, Bytes)],
    work: Work,
    size: u64,
    end: Instant,
) -> Result<Moved> {
    let mut moved = Moved::default();
    while let Some((start, bytes)) = fastrand::choice(pieces) {
        let offset = fastrand::u64(..(bytes.len() as u64).div_ceil(size)) * size;
        let bytes = bytes.slice(offset as usize..bytes.len().min((offset + size) as usize));
        moved.calls += 1;
        moved.bytes += bytes.len() as u64;
        match work {
            Work::Read => drop(device.read(*start + offset, bytes.len()).await?),
            Work::Write | Work::DurableWrite => device.write(*start + offset, bytes).await?,
        }
        if work == Work::DurableWrite {
            device.flush().await?;
        }
        if Instant::now() >= end {
            break;
        }
    }
    Ok(moved)
}
