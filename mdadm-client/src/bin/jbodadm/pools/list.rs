//! `jbodadm list`: a pool's volumes and snapshots, and what destroying each would free.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use jbod_cli::say;
use jbod_enclosure::format_size;
use jbod_pool::Guid;
use jbod_volume::Flags;
use jbod_volume::pool::SharedPool;
use serde::Serialize;

use super::on_pool;
use crate::target::Target;

const EXAMPLES: &str = "\
HOLDS is the stored data that each shows. FREES is the part of it that nothing else holds.

Examples:
  jbodadm list pool:tank
  jbodadm list /mnt/home --json | jq -r '.volumes[].snapshots[].name'";

/// Show a pool's volumes and snapshots, and what destroying each would free
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// pool:POOL, or for one volume pool:POOL/NAME or its mount point
    pool: Target,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Serialize)]
struct Listing {
    pool: String,
    used_bytes: u64,
    free_bytes: u64,
    volumes: Vec<Volume>,
}

#[derive(Serialize)]
struct Volume {
    #[serde(flatten)]
    row: Row,
    /// The process on this machine that has it open for writing.
    writer: Option<String>,
    snapshots: Vec<Snapshot>,
}

#[derive(Serialize)]
struct Snapshot {
    #[serde(flatten)]
    row: Row,
    guid: Guid,
    scheduled: bool,
}

#[derive(Serialize)]
struct Row {
    name: String,
    /// `None` for no limit.
    size: Option<u64>,
    /// In seconds since 1970.
    created: u64,
    referenced_bytes: u64,
    unique_bytes: u64,
}

pub async fn run(args: Args) -> Result<()> {
    let name = args.pool.in_pool()?;
    let listing = on_pool(&name.pool, &args.flags.options()?, async |pool| {
        gather(pool, name.volume.as_deref()).await
    })
    .await?;
    match args.json {
        true => Ok(say(serde_json::to_string_pretty(&listing)?)?),
        false => Ok(print(&listing)?),
    }
}

async fn gather(pool: &SharedPool, only: Option<&str>) -> Result<Listing> {
    let mut found = match only {
        Some(name) => vec![pool.volume(name).await?],
        None => pool.volumes().await?,
    };
    found.sort_by(|a, b| a.name.cmp(&b.name));
    let usage = pool.usage().await?.into_iter();
    let usage: HashMap<_, _> = usage
        .map(|it| {
            (
                (it.volume, it.snapshot),
                (it.referenced_bytes, it.unique_bytes),
            )
        })
        .collect();
    let mut volumes = Vec::new();
    for volume in found {
        let row = |snapshot: Option<String>, size, created| {
            let name = snapshot.clone().unwrap_or_else(|| volume.name.clone());
            let bytes = usage.get(&(volume.name.clone(), snapshot)).copied();
            let (referenced_bytes, unique_bytes) = bytes.unwrap_or_default();
            Row {
                name,
                size,
                created,
                referenced_bytes,
                unique_bytes,
            }
        };
        let snapshots = volume.snapshots.iter().map(|it| Snapshot {
            row: row(Some(it.name.clone()), it.size, it.created),
            guid: it.guid,
            scheduled: it.scheduled,
        });
        volumes.push(Volume {
            row: row(None, volume.size, volume.created),
            // One that does not answer is no reason to show nothing.
            writer: pool
                .writer(&volume.name)
                .await
                .unwrap_or_else(|_| Some("a process that does not answer".into())),
            snapshots: snapshots.collect(),
        });
    }
    let status = pool.status().await?;
    Ok(Listing {
        pool: pool.name().into(),
        used_bytes: status.used_bytes,
        free_bytes: status.free_bytes,
        volumes,
    })
}

fn print(listing: &Listing) -> io::Result<()> {
    let cells = |name: String, row: &Row, remark: String| {
        // A received snapshot brings its own time, and years have four digits.
        let created = UNIX_EPOCH + Duration::from_secs(row.created.min(253_402_300_799));
        [
            name,
            row.size.map_or("-".into(), format_size),
            format_size(row.referenced_bytes),
            format_size(row.unique_bytes),
            humantime::format_rfc3339_seconds(created).to_string(),
            remark,
        ]
    };
    let mut table = vec![["NAME", "SIZE", "HOLDS", "FREES", "CREATED", ""].map(String::from)];
    for volume in &listing.volumes {
        let name = format!("pool:{}/{}", listing.pool, volume.row.name);
        let remark = match &volume.writer {
            Some(writer) => format!("in use by {writer}"),
            None if name.ends_with('%') => "an unfinished receive or copy".into(),
            None => String::new(),
        };
        table.push(cells(name.clone(), &volume.row, remark));
        table.extend(volume.snapshots.iter().map(|it| {
            let remark = if it.scheduled { "scheduled" } else { "" };
            cells(format!("{name}@{}", it.row.name), &it.row, remark.into())
        }));
    }
    let width = table.iter().map(|[name, ..]| name.len()).max().unwrap_or(0);
    table
        .iter()
        .try_for_each(|[name, size, holds, frees, created, remark]| {
            say(
                format!("{name:width$}  {size:>10}  {holds:>10}  {frees:>10}  {created}  {remark}")
                    .trim_end(),
            )
        })
}
