//! `jbodadm import`: an image file onto a volume.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::{Path, PathBuf};

use jbod_cli::{complain, one_line, say};
use jbod_enclosure::format_size;
use mdadm_client::closing;
use mdadm_client::volume::{self, Flags, VolumeName, admin};

use crate::progress;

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
    let Some(terminal) = terminal(image) else {
        let warning = "is not blank, and is being overwritten; --force leaves this warning out";
        complain("jbodadm", format_args!("warning: {volume} {warning}"));
        return true;
    };
    let question = one_line(format_args!("{volume} is not blank. Overwrite it? [y/N] "));
    let ask = move || {
        let mut answer = String::new();
        io::stderr().write_all(question.as_bytes())?;
        BufReader::new(terminal).read_line(&mut answer)?;
        io::Result::Ok(answer.trim().to_lowercase())
    };
    // The volume's lease is kept up meanwhile.
    let answer = tokio::task::spawn_blocking(ask).await;
    matches!(answer, Ok(Ok(answer)) if answer == "y" || answer == "yes")
}

/// Where a user who sees the question would type the answer.
fn terminal(image: &Path) -> Option<Box<dyn io::Read + Send>> {
    if !io::stderr().is_terminal() {
        None
    } else if image == "-" || image == "/dev/stdin" {
        Some(Box::new(File::open("/dev/tty").ok()?))
    } else {
        io::stdin()
            .is_terminal()
            .then(|| Box::new(io::stdin()) as _)
    }
}
