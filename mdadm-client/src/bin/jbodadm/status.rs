//! `jbodadm status`: a volume's health and its members' states, for people or as JSON.

use std::io;

use anyhow::bail;
use jbod_cli::say;
use jbod_enclosure::format_size;
use jbod_pool::UNLIMITED_SIZE;
use jbod_volume::Flags;
use mdadm_client::array::{Health, MemberState, PoolStatus, Status};
use mdadm_client::volume;
use mdadm_client::volume::VolumeName;

use crate::target;

const EXAMPLES: &str = "\
It exits with 0 if the data is there, even on fewer members than it should be. With --check
it exits with 0 only if all is healthy.

Examples:
  jbodadm status mirror:jbod://one,jbod://two
  jbodadm status pool:tank
  jbodadm status pool:tank --check >/dev/null";

/// Show the state of a volume and its members, also while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume, pool or mount point to look at
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Exit with 1 unless it is healthy, and say why on standard error
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let status = volume::status(&args.volume, &args.flags.options()?).await?;
    match args.json {
        true => say(serde_json::to_string_pretty(&status)?)?,
        false => print(&status)?,
    }
    match &status.problem {
        Some(problem) if status.health == Health::Unavailable => bail!("{problem}"),
        _ if args.check && status.health != Health::Healthy => {
            bail!("{} is {}: {}", status.name, status.health, faults(&status))
        }
        _ => Ok(()),
    }
}

/// What keeps a volume from being healthy, and what to do.
fn faults(status: &Status) -> String {
    let mut faults = Vec::from_iter(status.problem.clone());
    for member in &status.members {
        let advice = match (member.state, &member.problem) {
            (MemberState::Current | MemberState::Leaving, None) => continue,
            (MemberState::Resyncing, _) => "let it finish",
            (MemberState::Stale, _) => "it catches up once the volume is in use",
            (MemberState::Current, Some(problem)) => problem,
            _ => "bring it back, or replace it",
        };
        faults.push(format!("{} is {} ({advice})", member.name, member.state));
    }
    if let Some(pool) = &status.pool {
        for (bytes, what) in [
            (
                pool.degraded_bytes,
                "lack parity (`jbodadm pool wait` restores what it can)",
            ),
            (
                pool.lost_bytes,
                "are lost (`jbodadm scrub` names the files)",
            ),
        ] {
            faults.extend((bytes > 0).then(|| format!("{} {what}", format_size(bytes))));
        }
    }
    faults.join("; ")
}

fn print(status: &Status) -> io::Result<()> {
    say(format_args!("volume   {}", status.name))?;
    if let Some(id) = &status.id {
        say(format_args!("id       {id}"))?;
    }
    // A bucket has no size, and neither has a pool in it.
    let is_boundless = status.pool.is_some() && status.members.iter().any(|m| m.size.is_none());
    match status.size {
        UNLIMITED_SIZE.. if status.pool.is_some() => say("size     no limit")?,
        size => say(format_args!(
            "size     {} ({size} bytes)",
            format_size(size)
        ))?,
    }
    if let Some(pool) = &status.pool {
        print_pool(pool, is_boundless)?;
    }
    say(format_args!("health   {}", status.health))?;
    say(format_args!(
        "writer   {}",
        status.writer.as_deref().unwrap_or("none")
    ))?;
    if let Some(resync) = status.resync.filter(|_| status.pool.is_none()) {
        let (done, total) = (format_size(resync.done), format_size(resync.total));
        say(format_args!("resync   {done} of {total}"))?;
    }
    for (bytes, what) in [
        (status.copied_bytes, "copied"),
        (status.repaired_bytes, "repaired"),
    ] {
        if bytes > 0 {
            say(format_args!(
                "{what:8} {} by this writer",
                format_size(bytes)
            ))?;
        }
    }
    let width = status.members.iter().map(|m| m.name.chars().count()).max();
    for member in &status.members {
        let (name, width) = (&member.name, width.unwrap_or(0));
        let behind = match member.behind_bytes {
            0 => String::new(),
            bytes => format!(", up to {} behind", format_size(bytes)),
        };
        let room = match member.allocated_bytes.zip(member.size) {
            Some((taken, size)) => {
                format!(", {} of {} taken", format_size(taken), format_size(size))
            }
            None => String::new(),
        };
        say(format_args!(
            "member   {name:width$}  {}{behind}{room}",
            member.state
        ))?;
    }
    let mut notes: Vec<_> = status.members.iter().flat_map(|m| &m.problem).collect();
    notes.extend(
        status
            .problem
            .iter()
            .filter(|_| status.health != Health::Unavailable),
    );
    notes.dedup();
    notes
        .iter()
        .try_for_each(|note| say(format_args!("note     {note}")))
}

fn print_pool(pool: &PoolStatus, is_boundless: bool) -> io::Result<()> {
    say(format_args!("used     {}", format_size(pool.used_bytes)))?;
    match is_boundless {
        true => say("free     no limit")?,
        false => say(format_args!("free     {}", format_size(pool.free_bytes)))?,
    }
    let secrecy = if pool.encrypted {
        "encrypted"
    } else {
        "not encrypted"
    };
    say(format_args!(
        "stored   {}, compression {}, {secrecy}",
        pool.redundancy, pool.compression
    ))?;
    if let Some(job) = &pool.job {
        let (done, total) = (format_size(job.done), format_size(job.total));
        say(format_args!("job      {}, {done} of {total}", job.kind))?;
    }
    for (bytes, what, why) in [
        (
            pool.degraded_bytes,
            "degraded",
            "with less parity than it should have",
        ),
        (
            pool.lost_bytes,
            "lost",
            "that cannot be read; `jbodadm scrub` names the files",
        ),
    ] {
        if bytes > 0 {
            say(format_args!("{what:8} {} {why}", format_size(bytes)))?;
        }
    }
    if !pool.requests.is_empty() {
        let counts = pool
            .requests
            .iter()
            .map(|(kind, count)| format!("{kind} {count}"));
        say(format_args!(
            "requests {}",
            Vec::from_iter(counts).join(", ")
        ))?;
    }
    Ok(())
}
