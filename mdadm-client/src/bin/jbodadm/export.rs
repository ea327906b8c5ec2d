//! `jbodadm export`: a volume into an image file. It takes no lease and changes nothing.

use std::path::PathBuf;

use anyhow::bail;
use jbod_cli::{say, stop_signal};
use jbod_enclosure::{format_size, parse_size};
use jbod_volume::admin::TransferError;
use jbod_volume::{Flags, admin};
use mdadm_client::volume::VolumeName;

use crate::{progress, target};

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
    #[arg(value_parser = target::parse_volume)]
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
    let (options, bar, stop) = (
        args.flags.options()?,
        progress::bar("exporting"),
        stop_signal()?,
    );
    let (volume, file) = (&args.volume, &args.file);
    let exported = tokio::select! {
        exported = admin::export(volume, file, args.length, args.force, &options, bar) => exported,
        // Dropping the export removes its unfinished file.
        () = stop => bail!("{volume}: the export was interrupted; run it again for a whole image"),
    };
    let size = match exported {
        Err(TransferError::ReaderLeft) => return Ok(()),
        other => format_size(other?),
    };
    // The image may itself be going to standard output.
    if file != "-" && !file.starts_with("/dev") && file.is_file() {
        say(format_args!("exported {size} to {}", file.display()))?;
    }
    Ok(())
}
