//! `jbodadm pool set` and `wait`. A pool's background work goes on only while some process has it
//! open, so a command that is that process stays until the work is done.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use jbod_cli::say;
use jbod_pool::{Compression, PoolError, Redundancy, Settings};
use jbod_volume::Flags;
use jbod_volume::pool::{self, SharedPool, passphrase};

use super::{on_pool, with_progress};
use crate::target::parse_known_pool;

const EXAMPLES: &str = "\
What is stored is converted: in the background if the pool is in use, and otherwise before this returns.
A new passphrase rewrites no data.

Examples:
  jbodadm pool set tank --redundancy 4+2 --compress zstd
  jbodadm pool set tank --passphrase-file new.txt";

/// Change a pool's redundancy, compression or passphrase, also while it is in use
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("passphrase_file", |it| it.help("Give an encrypted pool the new passphrase in this file")))]
pub struct Set {
    /// The pool, or a mount point of it
    #[arg(value_parser = parse_known_pool)]
    pool: String,
    /// K parts of data and M of parity, each on its own member
    #[arg(long, value_name = "K+M")]
    redundancy: Option<Redundancy>,
    /// How data is compressed
    #[arg(long, value_name = "lz4|zstd|none")]
    compress: Option<Compression>,
    /// Ask for a new passphrase on the terminal
    #[arg(long, conflicts_with = "passphrase_file")]
    new_passphrase: bool,
    /// The present passphrase, if the pool's file does not lead to it
    #[arg(long, value_name = "FILE")]
    old_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

/// Return once a pool has rebuilt, converted and rebalanced all that it can
#[derive(clap::Args)]
#[command(
    after_help = "If nothing else has the pool open, this does the work.\n\nExamples:\n  jbodadm pool wait tank"
)]
pub struct Wait {
    /// The pool, or a mount point of it
    #[arg(value_parser = parse_known_pool)]
    pool: String,
    #[command(flatten)]
    flags: Flags,
}

pub async fn set(mut args: Set) -> Result<()> {
    let new_file = args.flags.replace_passphrase_file(args.old_passphrase_file);
    let converts = args.redundancy.is_some() || args.compress.is_some();
    ensure!(
        converts || new_file.is_some() || args.new_passphrase,
        "nothing to set; give --redundancy, --compress, --passphrase-file or --new-passphrase"
    );
    let new = match &new_file {
        Some(path) => Some(passphrase::read(path)?),
        None if args.new_passphrase => Some(passphrase::ask_new(&args.pool).await?),
        None => None,
    };
    let options = args.flags.options()?;
    let done = on_pool(&args.pool, &options, async |pool| {
        let status = pool.status().await?;
        if new.is_some() && !status.encrypted {
            bail!(PoolError::NotEncrypted {
                pool: args.pool.clone()
            });
        }
        if converts {
            let redundancy = args.redundancy.unwrap_or(status.settings.redundancy);
            let compression = args.compress.unwrap_or(status.settings.compression);
            pool.set(Settings {
                redundancy,
                compression,
            })
            .await?;
            say(format_args!(
                "{pool} is now {redundancy}, with compression {compression}"
            ))?;
        }
        if let Some(new) = &new {
            pool::set_passphrase(pool, new, new_file.as_deref()).await?;
            say(format_args!("{pool} has a new passphrase"))?;
        }
        match converts {
            true => finish_work(pool, "converting").await,
            false => Ok(()),
        }
    });
    match done.await {
        // The usual advice names a flag that means something else here.
        Err(error) if error.downcast_ref().is_some_and(passphrase::is_lacking) => bail!(
            "pool:{} is encrypted, and its present passphrase was not found; give it with --old-passphrase-file FILE",
            args.pool
        ),
        outcome => outcome,
    }
}

pub async fn wait(args: Wait) -> Result<()> {
    on_pool(&args.pool, &args.flags.options()?, async |pool| {
        with_progress(pool, "moving data", pool.wait_idle()).await?;
        let health = if pool.last_status().is_healthy() {
            "healthy"
        } else {
            "degraded"
        };
        Ok(say(format_args!("{pool} is idle and {health}"))?)
    })
    .await
}

/// Does the work that a change has brought, or says who does.
pub(super) async fn finish_work(pool: &SharedPool, doing: &'static str) -> Result<()> {
    match pool.last_report().owner.filter(|_| !pool.is_owner()) {
        Some(owner) => say(format_args!(
            "{owner} is {doing} in the background; `jbodadm pool wait {}` returns when that is done",
            pool.name()
        ))?,
        None => with_progress(pool, doing, pool.wait_idle()).await?,
    }
    Ok(())
}
