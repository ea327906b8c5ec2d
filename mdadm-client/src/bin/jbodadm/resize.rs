//! `jbodadm resize`: makes a volume larger.

use jbod_cli::say;
use jbod_enclosure::{format_size, parse_size};
use jbod_volume::{Flags, VolumeName, admin};

const EXAMPLES: &str = "\
Examples:
  jbodadm resize local:./volume 200G
  jbodadm resize mirror:jbod://one,jbod://two 2T
  jbodadm resize pool:tank/disk 80G";

/// Make a volume larger, also while it is in use; its file system grows with it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to enlarge, or its mount point
    #[arg(value_parser = crate::target::parse_volume)]
    volume: VolumeName,
    /// Its new size, such as 200G
    #[arg(value_parser = parse_size)]
    size: u64,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let size = admin::resize(&args.volume, args.size, &args.flags.options()?).await?;
    Ok(say(format_args!(
        "resized {}: {}",
        args.volume,
        format_size(size)
    ))?)
}
