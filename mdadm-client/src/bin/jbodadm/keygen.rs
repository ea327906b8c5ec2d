//! `jbodadm keygen`: the one private file that servers and their clients share.

use std::path::PathBuf;

use mdadm_client::volume::Key;

const EXAMPLES: &str = "\
Examples:
  jbodadm keygen site.key
  jbod_server --data /srv/disks --disk-size 64G --listen 0.0.0.0 --key site.key
  jbodadm status jbod://server --key site.key";

/// Make a key, with which servers and clients use TLS and prove themselves to each other
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write it; an existing file is never replaced
    file: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    Key::generate(&args.file)?;
    Ok(jbod_cli::say(format_args!(
        "wrote {}; copy it privately to each server and client, and pass it with --key",
        args.file.display()
    ))?)
}
