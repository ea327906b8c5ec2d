//! `jbodadm status`: a volume's health and its members' states, for people or as JSON.

use std::io;

use anyhow::bail;
use jbod_cli::say;
use jbod_enclosure::format_size;
use jbod_volume::Flags;
use mdadm_client::array::{Health, Status};
use mdadm_client::volume;
use mdadm_client::volume::VolumeName;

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
        true => say(serde_json::to_string_pretty(&status)?)?,
        false => print(&status)?,
    }
    match status.problem {
        Some(problem) if status.health == Health::Unavailable => bail!(problem),
        _ => Ok(()),
    }
}

fn print(status: &Status) -> io::Result<()> {
    say(format_args!("volume   {}", status.name))?;
    if let Some(id) = &status.id {
        say(format_args!("id       {id}"))?;
    }
    say(format_args!(
        "size     {} ({} bytes)",
        format_size(status.size),
        status.size
    ))?;
    say(format_args!("health   {}", status.health))?;
    say(format_args!(
        "writer   {}",
        status.writer.as_deref().unwrap_or("none")
    ))?;
    if let Some(resync) = status.resync {
        let (done, total) = (format_size(resync.done), format_size(resync.total));
        say(format_args!("resync   {done} of {total}"))?;
    }
    for (bytes, what) in [
        (status.copied_bytes, "copied"),
        (status.repaired_bytes, "repaired"),
    ] {
        if bytes > 0 {
            say(format_args!(
                "{what:8} {} by this writer",
                format_size(bytes)
            ))?;
        }
    }
    let width = status.members.iter().map(|m| m.name.chars().count()).max();
    for member in &status.members {
        let (name, width) = (&member.name, width.unwrap_or(0));
        let behind = match member.behind_bytes {
            0 => String::new(),
            bytes => format!(", up to {} behind", format_size(bytes)),
        };
        say(format_args!(
            "member   {name:width$}  {}{behind}",
            member.state
        ))?;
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
        .try_for_each(|note| say(format_args!("note     {note}")))
}
