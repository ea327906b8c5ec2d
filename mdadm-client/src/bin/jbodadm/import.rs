//! `jbodadm import`: an image file onto a volume.

use std::path::{Path, PathBuf};

use jbod_cli::say;
use jbod_device::closing;
use jbod_enclosure::format_size;
use jbod_volume::{Flags, admin};
use mdadm_client::volume;
use mdadm_client::volume::VolumeName;

use crate::{overwrite, progress, target};

const EXAMPLES: &str = "\
If the volume is not blank, it asks first on a terminal, and elsewhere warns and goes on.

Examples:
  jbodadm import mirror:jbod://one,jbod://two backup.img
  zstd -dc backup.img.zst | jbodadm import local:./volume -";

/// Write a file to a volume from address 0, over whatever is there, and flush
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to write
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// The image to read, or - for standard input
    file: PathBuf,
    /// Overwrite a volume that is not blank, with no question and no warning
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let device = volume::open(&args.volume, &args.flags.options()?)
        .await?
        .device();
    let ask = (!args.force).then_some(async || may_overwrite(&args.volume, &args.file).await);
    let imported = admin::import(&device, &args.file, ask, progress::bar("importing")).await;
    let size = format_size(closing(&device, imported).await?);
    Ok(say(format_args!("imported {size} into {}", args.volume))?)
}

async fn may_overwrite(volume: &VolumeName, image: &Path) -> bool {
    let risk = format!("{volume} is not blank, and the image replaces what it holds");
    overwrite::confirm(risk, "Import it?", image == "-" || image == "/dev/stdin").await
}
