//! `jbodadm replace`: a new member in the place of an old one.

use jbod_cli::say;
use mdadm_client::volume::admin::{self, MemberName};
use mdadm_client::volume::{Flags, VolumeName};

use crate::progress;

const EXAMPLES: &str = "\
Examples:
  jbodadm replace mirror:jbod://one,jbod://two jbod://two jbod://three
  jbodadm replace mirror:jbod://one,jbod://two jbod://two jbod://two     (two has new disks)";

/// Put a new member in the place of an old one in a mirror, also while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The mirror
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

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (options, bar) = (args.flags.options()?, progress::bar("copying"));
    let (old, new) = (&args.old, &args.new);
    let name = admin::replace(&args.volume, old, new, args.force, &options, bar).await?;
    Ok(say(format_args!(
        "{new} is current; the volume is now {name}"
    ))?)
}
