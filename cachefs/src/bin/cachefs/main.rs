//! `cachefs`: mounts volumes, directories and buckets, and looks after them.

mod advice;
mod damaged;
mod docker;
mod mount;
mod offline;
mod report;
mod share;
mod top;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;

use cachefs::Stats;
use clap::{Parser, Subcommand};
use jbod_cli::daemon;
use jbod_cli::say;

const EXAMPLES: &str = "\
Examples:
  cachefs mount local:./volume ./mnt
  cachefs mount jbod://127.0.0.1 ./mnt --daemon
  cachefs mount /mnt/nfs ./mnt --cache-dir /var/cache/nfs --cache-dir-size 20G
  cachefs stats ./mnt
  cachefs unmount ./mnt";

/// Mounts volumes, slow directories and buckets behind one cache
#[derive(Parser)]
#[command(name = "cachefs", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show each SOURCE as a folder, until it is unmounted
    Mount(Box<mount::Arguments>),
    /// Unmount, and return only once everything written is durable
    #[command(alias = "umount", after_help = "Example:\n  cachefs unmount ./mnt")]
    Unmount {
        /// The folder that `cachefs mount` was given
        #[arg(value_name = "MOUNTPOINT")]
        point: PathBuf,
    },
    /// Return once everything written so far is durable at the source
    Sync(offline::Sync),
    /// Keep files or folders whole and current in the cache, for use offline
    Pin(offline::Pin),
    /// Let pinned files or folders leave the cache again
    Unpin(offline::Unpin),
    /// Give up changes that the source has refused
    Discard(offline::Discard),
    /// Put an empty file system on a volume
    Mkfs(volume::Mkfs),
    /// Check the file system on a volume that is not mounted
    Fsck(volume::Fsck),
    /// Name the files whose data a volume has lost, also while it is mounted
    Damaged(damaged::Arguments),
    /// Give Docker the volumes of a pool, as its volume driver `jbod`
    DockerPlugin(docker::Arguments),
    /// Print what a mount has done since it started
    #[command(
        after_help = "Examples:\n  cachefs stats ./mnt\n  cachefs stats ./mnt --json\n  cachefs stats ./mnt --advise"
    )]
    Stats {
        /// The folder that `cachefs mount` was given
        #[arg(value_name = "MOUNTPOINT")]
        point: PathBuf,
        /// Print JSON instead of tables
        #[arg(long)]
        json: bool,
        /// Print the hit ratios that other sizes and policies would reach, and which to choose
        #[arg(long)]
        advise: bool,
    },
    /// Watch what a mount is doing, second by second
    #[command(after_help = "Example:\n  cachefs top ./mnt")]
    Top {
        /// The folder that `cachefs mount` was given
        #[arg(value_name = "MOUNTPOINT")]
        point: PathBuf,
    },
}

fn main() -> ExitCode {
    let Arguments { command } = match std::env::args_os().nth(1) {
        Some(first) if first == "fsck" => jbod_cli::parse_or_exit(volume::USAGE),
        _ => jbod_cli::parse(),
    };
    daemon::initialise();
    let failure = match command {
        Command::Fsck(_) => ExitCode::from(volume::COULD_NOT_CHECK),
        _ => ExitCode::FAILURE,
    };
    run(command).unwrap_or_else(|error| {
        complain(&error);
        failure
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Mount(arguments) => return arguments.run(),
        Command::Fsck(arguments) => return block_on(arguments.run()),
        Command::Sync(arguments) => return arguments.run(),
        Command::Pin(arguments) => return arguments.run(),
        Command::Unpin(arguments) => return Ok(arguments.run()),
        Command::Discard(arguments) => return Ok(arguments.run()),
        Command::Damaged(arguments) => block_on(arguments.run())?,
        Command::DockerPlugin(arguments) => block_on(arguments.run())?,
        Command::Mkfs(arguments) => block_on(arguments.run())?,
        Command::Unmount { point } => cachefs::sync_and_unmount(&point)?,
        Command::Top { point } => top::run(&point)?,
        Command::Stats {
            point,
            json,
            advise,
        } => {
            let stats = Stats::of_mount(&point)?;
            match json {
                _ if advise => say(advice::report(&stats.memory, json)?)?,
                true => say(serde_json::to_string_pretty(&stats)?)?,
                false => say(report::text(&report::lines(&stats, None)))?,
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(work);
    // A thread may be stuck for good in a source that hangs.
    runtime.shutdown_background();
    result
}

fn complain(error: &anyhow::Error) {
    daemon::tell(&format!("cachefs: {error}"));
}
