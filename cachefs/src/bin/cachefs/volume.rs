//! `cachefs mkfs` and `cachefs fsck`.

use std::process::ExitCode;

use blockfs::{FsckMode, Verdict};
use jbod_cli::say;
use jbod_enclosure::format_size;
use jbod_volume::{Flags, VolumeName};

// The exit codes of fsck(8).
const REPAIRED: u8 = 1;
const FAULTS_LEFT: u8 = 4;
pub const COULD_NOT_CHECK: u8 = 8;
pub const USAGE: u8 = 16;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cachefs mkfs jbod://127.0.0.1")]
pub struct Mkfs {
    /// jbod://HOST[:PORT], local:DIR, nbd://HOST[:PORT][/EXPORT], linear:A,B, mirror:A,B or
    /// pool:POOL/NAME
    volume: String,
    /// Erase whatever the volume holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

impl Mkfs {
    pub async fn run(self) -> anyhow::Result<()> {
        let name: VolumeName = self.volume.parse()?;
        let size = cachefs::mkfs(&name, &self.flags.options()?, self.force).await?;
        let size = match size {
            jbod_pool::UNLIMITED_SIZE if name.pool().is_some() => {
                "as much as its pool holds".into()
            }
            size => format_size(size),
        };
        Ok(say(format_args!("{name}: an empty file system of {size}"))?)
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Exits with 0 if it is clean, 1 if it was repaired, 4 if faults are left, and 8 if it
could not be checked.

Example:
  cachefs fsck local:./volume --repair")]
pub struct Fsck {
    /// jbod://HOST[:PORT], local:DIR, nbd://HOST[:PORT][/EXPORT], linear:A,B, mirror:A,B or
    /// pool:POOL/NAME[@SNAPSHOT]
    volume: String,
    /// Repair what can be repaired; files that have lost their names go to lost+found
    #[arg(long)]
    repair: bool,
    #[command(flatten)]
    flags: Flags,
}

impl Fsck {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let name: VolumeName = self.volume.parse()?;
        let mode = if self.repair {
            FsckMode::Repair
        } else {
            FsckMode::Check
        };
        let report = cachefs::fsck(&name, &self.flags.options()?, mode).await?;
        for finding in &report.findings {
            say(finding)?;
        }
        let (found, left) = (report.found, report.remaining);
        let (code, outcome) = match report.verdict() {
            Verdict::Clean => (0, "clean".to_owned()),
            Verdict::Repaired => (REPAIRED, format!("faults found and repaired: {found}")),
            Verdict::Faulty if self.repair => (
                FAULTS_LEFT,
                format!("faults found: {found}, beyond repair: {left}"),
            ),
            Verdict::Faulty => (
                FAULTS_LEFT,
                format!("faults found: {found}; run this again with --repair"),
            ),
        };
        say(format_args!(
            "{name}: files: {}, in use: {}, {outcome}",
            report.inodes,
            format_size(report.used_bytes)
        ))?;
        Ok(code.into())
    }
}
