//! `jbodadm scrub`: verifies every copy, repairs what it can, and fails if data is lost.

use std::io;

use anyhow::bail;
use jbod_array::ScrubReport;
use jbod_cli::{complain, say};
use jbod_enclosure::format_size;
use jbod_volume::{Flags, admin};
use mdadm_client::volume::{Options, VolumeName};

use crate::progress;

const EXAMPLES: &str = "\
It exits with 0 if all the data can be read afterwards. If not, `cachefs damaged VOLUME` names
the files.

Examples:
  jbodadm scrub mirror:jbod://one,jbod://two
  jbodadm scrub local:./volume";

/// Verify every copy and repair from a good one, also while the volume is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to check
    volume: VolumeName,
    /// Where no good copy is left, put older content or zeros so that it can be read again
    #[arg(long)]
    accept_loss: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (options, bar) = (args.flags.options()?, progress::bar("scrubbing"));
    let report = admin::scrub(&args.volume, args.accept_loss, &options, bar).await?;
    match args.json {
        true => say(serde_json::to_string_pretty(&report)?)?,
        false => print(&report)?,
    }
    let naming = naming_command(&args.volume, &options);
    if report.lost_bytes > 0 && report.loss_accepted {
        // The damage is gone, so it can no longer be found by reading.
        let runs = report.lost.iter().map(|(at, len)| format!("{at}:{len}"));
        let listed: u64 = report.lost.iter().map(|(_, len)| len).sum();
        let which = match listed < report.lost_bytes {
            true => format!("the first {} of what was given up", format_size(listed)),
            false => "what was given up".to_owned(),
        };
        let at = format!(" --at {}", runs.collect::<Vec<_>>().join(","));
        complain(
            "jbodadm",
            format_args!("{} names the files that held {which}", naming(&at)),
        );
    }
    if report.lost_bytes > 0 && !report.loss_accepted {
        if let Some(away) = report.unchecked.first() {
            bail!(
                "{}: {} are damaged on every member that is here; bring {away} back, and scrub again",
                args.volume,
                format_size(report.lost_bytes)
            );
        }
        bail!(
            "{}: {} are damaged and have no good copy; {} names the files to restore from a \
             backup, and --accept-loss gives the bytes up",
            args.volume,
            format_size(report.lost_bytes),
            naming("")
        );
    }
    Ok(())
}

/// The command that names the files, given its last arguments.
fn naming_command(volume: &VolumeName, options: &Options) -> impl Fn(&str) -> String {
    let degraded = if options.degraded { " --degraded" } else { "" };
    let key = options.key.as_ref().map_or("", |_| " with the same --key");
    move |rest| format!("`cachefs damaged {volume}{degraded}{rest}`{key}")
}

fn print(report: &ScrubReport) -> io::Result<()> {
    for repair in &report.repairs {
        for (bytes, what) in [
            (repair.damaged_bytes, "failed their checksum"),
            (repair.differing_bytes, "differed from the other copies"),
        ] {
            if bytes > 0 {
                say(format_args!(
                    "{}: repaired {} that {what}",
                    repair.member,
                    format_size(bytes)
                ))?;
            }
        }
    }
    for member in &report.unchecked {
        say(format_args!("{member}: not checked, because it is away"))?;
    }
    for &(at, len) in &report.lost {
        say(format_args!(
            "no good copy of {} at address {at}",
            format_size(len)
        ))?;
    }
    let repaired = report
        .repairs
        .iter()
        .map(|r| r.damaged_bytes + r.differing_bytes);
    say(format_args!(
        "checked {}, repaired {}, {} {}",
        format_size(report.checked_bytes),
        format_size(repaired.sum()),
        if report.loss_accepted {
            "gave up"
        } else {
            "lost"
        },
        format_size(report.lost_bytes),
    ))
}
