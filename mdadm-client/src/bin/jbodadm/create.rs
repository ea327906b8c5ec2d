//! `jbodadm create`: a `local:` volume, the labels of an array, or a pool's volume.

use anyhow::bail;
use jbod_cli::say;
use jbod_device::closing;
use jbod_enclosure::{format_size, parse_size};
use jbod_pool::UNLIMITED_SIZE;
use jbod_volume::Flags;
use jbod_volume::pool::copy_in;
use mdadm_client::volume;
use mdadm_client::volume::{CreateOptions, Options, VolumeName};

use crate::{pools, progress, target};

const EXAMPLES: &str = "\
Examples:
  jbodadm create local:./volume --size 100G
  jbodadm create mirror:jbod://one,jbod://two
  jbodadm create linear:local:/disk1/part,local:/disk2/part --size 2T
  jbodadm create pool:tank/disk --size 40G
  jbodadm create pool:tank/home --from local:./volume";

/// Make a local: volume or a pool's volume, or label the members of a linear: or mirror: array
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to make
    volume: VolumeName,
    /// The size of each local: volume or member that does not exist yet [default: 64G, sparse],
    /// or of a pool's volume [default: no limit]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Make a pool's volume as a copy of this one, which must have no writer
    #[arg(long, value_name = "VOLUME", value_parser = target::parse_volume, conflicts_with = "force")]
    from: Option<VolumeName>,
    /// Erase whatever the volume or its members hold
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (options, mut wanted) = (args.flags.options()?, CreateOptions::default());
    (wanted.size, wanted.force) = (args.size, args.force);
    let size = match &args.from {
        Some(source) => copy(source, &args, &options).await?,
        None => volume::create(&args.volume, &wanted, &options).await?,
    };
    let size = match size {
        UNLIMITED_SIZE if args.volume.pool().is_some() => "no limit but its pool's".into(),
        size => format_size(size),
    };
    Ok(say(format_args!("created {}: {size}", args.volume))?)
}

async fn copy(source: &VolumeName, args: &Args, options: &Options) -> anyhow::Result<u64> {
    let Some(name) = args.volume.pool() else {
        bail!(
            "--from makes a pool's volume; copy to {} with `jbodadm export` and `jbodadm import`",
            args.volume
        );
    };
    // Writers are kept off the source, so that the copy is whole.
    let mut reading = options.clone();
    (reading.read_only, reading.shared_lease) = (true, true);
    let source = volume::open(source, &reading).await?.device();
    let size = pools::on_pool(&name.pool, options, async |pool| {
        Ok(copy_in(pool, name, &source, args.size, progress::bar("copying")).await?)
    });
    Ok(closing(&source, size.await)
        .await?
        .unwrap_or(UNLIMITED_SIZE))
}
