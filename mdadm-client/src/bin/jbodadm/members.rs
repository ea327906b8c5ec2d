//! `jbodadm replace`, `add` and `remove`: changes to the members of a mirror.

use jbod_cli::say;
use jbod_volume::admin::MemberName;
use jbod_volume::{Flags, PoolName, admin};
use mdadm_client::volume::VolumeName;

use crate::{progress, target};

const EXAMPLES: &str = "\
Examples:
  jbodadm replace mirror:jbod://one,jbod://two jbod://two jbod://three
  jbodadm replace mirror:jbod://one,jbod://two jbod://two jbod://two     (two has new disks)";

/// Put a new member in the place of an old one in a mirror, also while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Replace {
    /// The mirror, or its mount point
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// The member that leaves; it may be dead, wiped or diverged
    old: MemberName,
    /// The blank member that takes its place; name OLD again to rebuild it where it is
    new: MemberName,
    /// Erase whatever NEW holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Give a mirror one more member, also while it is in use
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  jbodadm add mirror:jbod://one,jbod://two jbod://three")]
pub struct Add {
    /// The mirror, or its mount point
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// The blank member that becomes another full copy
    new: MemberName,
    /// Erase whatever NEW holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Take a member out of a mirror, also while it is in use
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  jbodadm remove mirror:jbod://one,jbod://two,jbod://three jbod://two"
)]
pub struct Remove {
    /// The mirror, or its mount point
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// The member that leaves; it may be dead, wiped or diverged, and is not erased
    old: MemberName,
    #[command(flatten)]
    flags: Flags,
}

fn refuse_pool(volume: &VolumeName) -> anyhow::Result<()> {
    let Some(PoolName { pool, .. }) = volume.pool() else {
        return Ok(());
    };
    anyhow::bail!(
        "pool:{pool} is no mirror; use `jbodadm pool add {pool} MEMBER` and `jbodadm pool remove {pool} MEMBER`"
    )
}

pub async fn add(args: Add) -> anyhow::Result<()> {
    refuse_pool(&args.volume)?;
    let (options, bar) = (args.flags.options()?, progress::bar("copying"));
    let name = admin::add(&args.volume, &args.new, args.force, &options, bar).await?;
    Ok(say(format_args!(
        "{} is current; the volume is now {name}",
        args.new
    ))?)
}

pub async fn remove(args: Remove) -> anyhow::Result<()> {
    refuse_pool(&args.volume)?;
    let name = admin::remove(&args.volume, &args.old, &args.flags.options()?).await?;
    let warning = match name.contains(',') {
        true => "",
        false => ", and only one copy is left",
    };
    Ok(say(format_args!(
        "{} has left{warning}; the volume is now {name}",
        args.old
    ))?)
}

pub async fn replace(args: Replace) -> anyhow::Result<()> {
    refuse_pool(&args.volume)?;
    let (options, bar) = (args.flags.options()?, progress::bar("copying"));
    let (old, new) = (&args.old, &args.new);
    let name = admin::replace(&args.volume, old, new, args.force, &options, bar).await?;
    Ok(say(format_args!(
        "{new} is current; the volume is now {name}"
    ))?)
}
