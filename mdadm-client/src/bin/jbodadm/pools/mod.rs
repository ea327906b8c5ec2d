//! The commands on pools, and what they share.

pub mod list;
pub mod scrub;
mod settings;
mod setup;
pub mod volumes;

use std::time::Duration;

use anyhow::{Result, anyhow};
use jbod_array::Progress;
use jbod_cli::stop_signal;
use jbod_volume::Options;
use jbod_volume::pool::{SharedPool, closing, connect};

use crate::progress;

const EXAMPLES: &str = "\
Examples:
  jbodadm pool create tank jbod://one jbod://two jbod://three
  cachefs mount pool:tank/home /mnt/home --daemon
  jbodadm pool add tank jbod://four
  jbodadm pool remove tank jbod://two";

/// Make a pool, find it, or change its members and settings
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Create(setup::Create),
    Attach(setup::Attach),
    Add(setup::Add),
    Remove(setup::Remove),
    Set(settings::Set),
    Wait(settings::Wait),
}

pub async fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Create(args) => setup::create(args).await,
        Command::Attach(args) => setup::attach(args).await,
        Command::Add(args) => setup::add(args).await,
        Command::Remove(args) => setup::remove(args).await,
        Command::Set(args) => settings::set(args).await,
        Command::Wait(args) => settings::wait(args).await,
    }
}

/// Does `work` on a pool, and hands the pool over however that ends, also at a signal.
pub async fn on_pool<T>(
    name: &str,
    options: &Options,
    work: impl AsyncFnOnce(&SharedPool) -> Result<T>,
) -> Result<T> {
    let pool = connect(name, options).await?;
    closing(&pool, until_stopped(&pool, work(&pool)).await).await
}

/// Gives `work` up at a signal.
pub async fn until_stopped<T>(
    pool: &SharedPool,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let stop = stop_signal()?;
    tokio::select! {
        outcome = work => outcome,
        () = stop => Err(anyhow!("{pool}: interrupted, and nothing is harmed; run the command again to finish it")),
    }
}

/// Shows the pool's job for as long as `work` lasts.
async fn with_progress<T>(
    pool: &SharedPool,
    doing: &'static str,
    work: impl Future<Output = T>,
) -> T {
    let (bar, mut work) = (progress::bar(doing), std::pin::pin!(work));
    loop {
        if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(200), &mut work).await {
            return outcome;
        }
        if let Some(job) = pool.last_status().job {
            bar(Progress::new(job.done, job.total));
        }
    }
}
