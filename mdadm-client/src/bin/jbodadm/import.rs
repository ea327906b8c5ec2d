//! `jbodadm import`: an image file onto a volume.

use std::io::{self, Write};
use std::path::PathBuf;

use jbod_enclosure::format_size;
use mdadm_client::volume::{self, Flags, VolumeName};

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
    let imported = volume::import(&device, &args.file, progress::bar("importing")).await;
    let closed = device.close().await;
    let size = format_size(imported?);
    closed?;
    writeln!(io::stdout(), "imported {size} into {}", args.volume)?;
    Ok(())
}
