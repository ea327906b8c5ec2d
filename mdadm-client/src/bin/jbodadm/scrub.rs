//! `jbodadm scrub`: verifies every copy, repairs what it can, and fails if data is lost.

use std::io;

use anyhow::{bail, ensure};
use blockfs::{Damage, DamagedFile};
use jbod_array::ScrubReport;
use jbod_cli::{complain, one_line, say};
use jbod_device::{Address, Extent, closing};
use jbod_enclosure::format_size;
use jbod_volume::{Flags, admin};
use mdadm_client::volume::{Options, VolumeName};
use serde::Serialize;

use crate::{pools, progress, target};

const EXAMPLES: &str = "\
It exits with 0 if all the data can be read afterwards. If not, it names the files that held
what is lost. With --check it also fails if a member was away, so that its copy is unchecked.

Examples:
  jbodadm scrub mirror:jbod://one,jbod://two
  jbodadm scrub local:./volume
  jbodadm scrub pool:tank --check";

/// Verify every copy and repair from a good one, also while the volume is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume, pool or mount point to check; a pool is checked whole
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// Where no good copy is left, put older content or zeros so that it can be read again
    #[arg(long)]
    pub accept_loss: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Exit with 1 unless every member was checked
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    flags: Flags,
}

/// The most runs of lost bytes that are printed.
const RUNS_SHOWN: usize = 32;

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    report: &'a ScrubReport,
    /// `None` if the volume's file system could not be asked.
    damaged_files: Option<Vec<JsonFile>>,
    metadata_damaged: bool,
}

#[derive(Serialize)]
pub struct JsonFile {
    inode: u64,
    paths: Vec<String>,
    /// Offsets and lengths.
    lost: Vec<(u64, u64)>,
}

impl From<&DamagedFile> for JsonFile {
    fn from(file: &DamagedFile) -> Self {
        let paths = file.paths.iter().map(|path| String::from_utf8_lossy(path));
        Self {
            inode: file.ino.0,
            paths: paths.map(String::from).collect(),
            lost: Vec::from_iter(file.ranges.iter().map(|it| (it.start, it.end - it.start))),
        }
    }
}

impl Args {
    /// Fails if `--check` was given and any member is `unchecked`.
    pub fn check(&self, unchecked: &[String]) -> anyhow::Result<()> {
        ensure!(
            !self.check || unchecked.is_empty(),
            "{}: not checked: {}; bring back or replace what is away, and scrub again",
            self.volume,
            unchecked.join(", ")
        );
        Ok(())
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if let Some(name) = args.volume.pool() {
        let options = args.flags.options()?;
        return pools::scrub::run(&name.pool, &args, &options).await;
    }
    let (options, bar) = (args.flags.options()?, progress::bar("scrubbing"));
    let mut report = admin::scrub(&args.volume, args.accept_loss, &options, bar).await?;
    let is_all_listed = listed_bytes(&report) == report.lost_bytes;
    let damage = find_damage(&args.volume, &options, &report).await;
    let known = damage.as_ref().ok();
    report.lost.truncate(RUNS_SHOWN);
    if args.json {
        say(serde_json::to_string_pretty(&Json {
            report: &report,
            damaged_files: known.map(|it| it.files.iter().map(JsonFile::from).collect()),
            metadata_damaged: known.is_some_and(|it| it.needs_repair),
        })?)?
    } else {
        print(&report, known.map_or(&[], |it| &it.files))?
    }
    if report.lost_bytes == 0 {
        return args.check(&report.unchecked);
    }
    let (volume, size) = (&args.volume, format_size(report.lost_bytes));
    let mut advice = match &damage {
        Ok(damage) => advise(damage),
        Err(blockfs::Error::NotFormatted { .. }) => "restore the volume from a backup".to_owned(),
        Err(error) => format!("the files could not be named ({error})"),
    };
    if report.loss_accepted {
        if !is_all_listed {
            advice += ", but only the first of the losses were looked up";
        }
        complain(
            "jbodadm",
            format_args!("{volume}: gave up {size}; {advice}"),
        );
        return args.check(&report.unchecked);
    }
    if let Some(away) = report.unchecked.first() {
        bail!(
            "{volume}: {size} are damaged on every member that is here; bring {away} back, and \
             scrub again"
        );
    }
    bail!(
        "{volume}: {size} are damaged and have no good copy; {advice}; --accept-loss gives the \
         bytes up"
    )
}

fn listed_bytes(report: &ScrubReport) -> u64 {
    report.lost.iter().map(|(_, len)| len).sum()
}

/// Asks the volume's file system what it had in the lost bytes. It may be mounted meanwhile.
async fn find_damage(
    volume: &VolumeName,
    options: &Options,
    report: &ScrubReport,
) -> blockfs::Result<Damage> {
    if report.lost_bytes == 0 {
        return Ok(Damage::default());
    }
    let mut options = options.clone();
    options.read_only = true;
    options.degraded |= !report.unchecked.is_empty();
    let device = jbod_volume::open(volume, &options).await?.device();
    let runs = report.lost.iter();
    let runs = Vec::from_iter(runs.map(|&(at, len)| Extent::new(Address(at), len)));
    // What is not listed can be found by reading again, unless it has been given up.
    let will_do = report.loss_accepted || listed_bytes(report) == report.lost_bytes;
    let damage = blockfs::find_damage(&device, will_do.then_some(&runs[..])).await;
    closing(&device, damage).await
}

fn advise(damage: &Damage) -> String {
    match (damage.needs_repair, damage.files.len()) {
        (false, 0) => "no file is affected".to_owned(),
        (false, count) => format!("files affected: {count}, to copy back from a backup or delete"),
        (true, count) => format!(
            "metadata is affected, and files: {count}; unmount, run `cachefs fsck --repair` on \
             it, and restore those from a backup"
        ),
    }
}

fn print(report: &ScrubReport, files: &[DamagedFile]) -> io::Result<()> {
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
    for line in files.iter().flat_map(DamagedFile::describe) {
        say(one_line(line))?;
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
