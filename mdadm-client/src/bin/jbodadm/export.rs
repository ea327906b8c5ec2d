//! `jbodadm export`: a volume into an image file. It takes no lease and changes nothing.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::bail;
use jbod_enclosure::{format_size, parse_size};
use mdadm_client::volume::{self, Flags, VolumeName};

use crate::progress;

const EXAMPLES: &str = "\
Examples:
  jbodadm export mirror:jbod://one,jbod://two backup.img
  jbodadm export mirror:jbod://two one-copy.img --degraded
  jbodadm export local:./volume - | zstd > backup.img.zst";

/// Copy a volume into a sparse file
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to read
    volume: VolumeName,
    /// The image to write, or - for standard output
    file: PathBuf,
    /// Copy only so much, from address 0
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    length: Option<u64>,
    /// Copy a volume that is in use, although the image may then mix old and new data
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut options = args.flags.options()?;
    options.read_only = true;
    let device = volume::open(&args.volume, &options).await?.device();
    if !args.force
        && let Some(writer) = volume::writer(&args.volume, &options).await
    {
        bail!(
            "{} is in use by {writer}, so its image could mix old and new data; stop or unmount \
             that first, or pass --force",
            args.volume
        );
    }
    let bar = progress::bar("exporting");
    let size = format_size(volume::export(&device, &args.file, args.length, bar).await?);
    // The image may itself be going to standard output.
    if args.file.is_file() && !args.file.starts_with("/dev") {
        writeln!(io::stdout(), "exported {size} to {}", args.file.display())?;
    }
    Ok(())
}
