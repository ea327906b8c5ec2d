//! `jbodadm create`: a `local:` volume, or the labels of an array.

use jbod_cli::say;
use jbod_enclosure::{format_size, parse_size};
use jbod_volume::Flags;
use mdadm_client::volume;
use mdadm_client::volume::{CreateOptions, VolumeName};

const EXAMPLES: &str = "\
Examples:
  jbodadm create local:./volume --size 100G
  jbodadm create mirror:jbod://one,jbod://two
  jbodadm create linear:local:/disk1/part,local:/disk2/part --size 2T";

/// Make a local: volume, or label the members of a linear: or mirror: array
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to make
    volume: VolumeName,
    /// The size of each local: volume or member that does not exist yet [default: 64G, sparse]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Erase whatever the volume or its members hold
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut wanted = CreateOptions::default();
    (wanted.size, wanted.force) = (args.size, args.force);
    let size = volume::create(&args.volume, &wanted, &args.flags.options()?).await?;
    Ok(say(format_args!(
        "created {}: {}",
        args.volume,
        format_size(size)
    ))?)
}
