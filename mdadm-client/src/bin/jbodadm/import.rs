//! `jbodadm import`: an image file onto a volume.

use std::path::PathBuf;

use jbod_cli::say;
use jbod_enclosure::format_size;
use mdadm_client::closing;
use mdadm_client::volume::{self, Flags, VolumeName, admin};

use crate::progress;

const EXAMPLES: &str = "\
Examples:
  jbodadm import mirror:jbod://one,jbod://two backup.img
  zstd -dc backup.img.zst | jbodadm import local:./volume -";

/// Write a file to a volume from address 0, over whatever is there, and flush
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to write
    volume: VolumeName,
    /// The image to read, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let device = volume::open(&args.volume, &args.flags.options()?)
        .await?
        .device();
    let imported = admin::import(&device, &args.file, progress::bar("importing")).await;
    let size = format_size(closing(&device, imported).await?);
    Ok(say(format_args!("imported {size} into {}", args.volume))?)
}
