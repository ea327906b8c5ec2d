//! `jbodadm status`: a volume's health and its members' states, for people or as JSON.

use std::io::{self, Write};

use anyhow::bail;
use jbod_enclosure::format_size;
use mdadm_client::array::{Health, Status};
use mdadm_client::volume::{self, Flags, VolumeName};

const EXAMPLES: &str = "\
It exits with 0 if the data is there, even on fewer members than it should be.

Examples:
  jbodadm status mirror:jbod://one,jbod://two
  jbodadm status mirror:jbod://one,jbod://two --json | jq -e '.health == \"healthy\"'";

/// Show the state of a volume and its members, also while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to look at
    volume: VolumeName,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let status = volume::status(&args.volume, &args.flags.options()?).await?;
    match args.json {
        true => writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&status)?)?,
        false => print(&mut io::stdout(), &status)?,
    }
    match status.problem {
        Some(problem) if status.health == Health::Unavailable => bail!(problem),
        _ => Ok(()),
    }
}

fn print(out: &mut impl Write, status: &Status) -> io::Result<()> {
    writeln!(out, "volume   {}", status.name)?;
    if let Some(id) = &status.id {
        writeln!(out, "id       {id}")?;
    }
    writeln!(
        out,
        "size     {} ({} bytes)",
        format_size(status.size),
        status.size
    )?;
    writeln!(out, "health   {}", status.health)?;
    writeln!(
        out,
        "writer   {}",
        status.writer.as_deref().unwrap_or("none")
    )?;
    if let Some(resync) = status.resync {
        let (done, total) = (format_size(resync.done), format_size(resync.total));
        writeln!(out, "resync   {done} of {total}")?;
    }
    for (bytes, what) in [
        (status.copied_bytes, "copied"),
        (status.repaired_bytes, "repaired"),
    ] {
        if bytes > 0 {
            writeln!(out, "{what:8} {} by this writer", format_size(bytes))?;
        }
    }
    let width = status.members.iter().map(|m| m.name.chars().count()).max();
    for member in &status.members {
        let (name, width) = (&member.name, width.unwrap_or(0));
        write!(out, "member   {name:width$}  {}", member.state)?;
        match member.behind_bytes {
            0 => writeln!(out)?,
            bytes => writeln!(out, ", up to {} behind", format_size(bytes))?,
        }
    }
    let mut notes: Vec<_> = status.members.iter().flat_map(|m| &m.problem).collect();
    notes.extend(
        status
            .problem
            .iter()
            .filter(|_| status.health != Health::Unavailable),
    );
    notes.dedup();
    notes
        .iter()
        .try_for_each(|note| writeln!(out, "note     {note}"))
}
