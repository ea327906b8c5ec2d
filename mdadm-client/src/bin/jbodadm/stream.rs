//! `jbodadm send`, `receive` and `backup`: a pool's snapshots to a stream, or to another pool.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, anyhow, bail, ensure};
use jbod_cli::{say, stop_signal};
use jbod_enclosure::format_size;
use jbod_pool::{PoolError, SnapshotInfo};
use jbod_pool_stream::{Event, Incoming, Selection, Volume};
use jbod_snapshots::{Schedule, Snapshot};
use jbod_volume::pool::{SharedPool, closing, connect, passphrase};
use jbod_volume::{Flags, Options};
use tokio::task::block_in_place;

use crate::pools::on_pool;
use crate::progress;
use crate::target::Target;

const STREAM_EXAMPLES: &str = "\
Examples:
  jbodadm send pool:tank/home@monday > monday.stream
  jbodadm receive pool:spare/home < monday.stream
  jbodadm send pool:tank/home@tuesday --since monday | ssh far jbodadm receive pool:spare/home";

const BACKUP_EXAMPLES: &str = "\
Examples:
  jbodadm backup pool:tank/home pool:offsite/home
  jbodadm backup /mnt/home pool:offsite/home --latest
  jbodadm backup pool:tank/home pool:offsite/home --keep daily=7,weekly=4,monthly=12";

/// Write a snapshot to standard output, sealed if its pool has a passphrase
#[derive(clap::Args)]
#[command(after_help = STREAM_EXAMPLES)]
pub struct Send {
    /// pool:POOL/NAME@SNAPSHOT
    snapshot: Target,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "SNAPSHOT")]
    since: Option<String>,
    #[command(flatten)]
    flags: Flags,
}

/// Add the snapshot on standard input to a volume, or make a new volume of it
#[derive(clap::Args)]
#[command(after_help = STREAM_EXAMPLES)]
pub struct Receive {
    /// pool:POOL/NAME
    volume: Target,
    /// The passphrase of the pool that sent it, if that is not this pool's
    #[arg(long, value_name = "FILE")]
    stream_passphrase_file: Option<PathBuf>,
    /// Let an encrypted pool take a stream that is not sealed, which anyone may have made
    #[arg(long, conflicts_with = "stream_passphrase_file")]
    unsealed: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Take a snapshot, and send another pool what it lacks
#[derive(clap::Args)]
#[command(after_help = BACKUP_EXAMPLES)]
pub struct Backup {
    /// pool:POOL/NAME, or its mount point
    volume: Target,
    /// pool:OTHER/NAME, which is created if it is missing
    copy: Target,
    /// Send only the new snapshot, and not those taken since the last backup
    #[arg(long)]
    latest: bool,
    /// Keep only so many of the copy's backups and scheduled snapshots, as in daily=7,weekly=4, and
    /// of the volume's backups for this copy only the newest [default: destroy none]
    #[arg(long, value_name = "PERIOD=COUNT,...")]
    keep: Option<Schedule>,
    /// The other pool's passphrase, if that is not the first one's
    #[arg(long, value_name = "FILE")]
    target_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

/// Without the buffer that looks for line ends.
fn unbuffered(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

pub async fn send(args: Send) -> Result<()> {
    let (pool, name, snapshot) = args.snapshot.snapshot()?;
    let since = args
        .since
        .as_deref()
        .map(|text| match text.rsplit_once('@') {
            None => Ok(text),
            Some((of, since)) if ["", name, &format!("pool:{pool}/{name}")].contains(&of) => {
                Ok(since)
            }
            Some(_) => {
                bail!("--since {text} is of another volume; name a snapshot of pool:{pool}/{name}")
            }
        });
    let since = since.transpose()?;
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is not for a terminal; send it to a file with > FILE, or pipe it to `jbodadm receive`"
    );
    let output = unbuffered(io::stdout())?;
    on_pool(pool, &args.flags.options()?, async |pool| {
        let file = output.try_clone()?;
        jbod_pool_stream::send(Volume { pool, name }, snapshot, since, output).await?;
        if file.metadata()?.is_file() {
            block_in_place(|| file.sync_data()).map_err(jbod_pool_stream::Error::Write)?;
        }
        Ok(())
    })
    .await
}

pub async fn receive(args: Receive) -> Result<()> {
    let (pool, name) = args.volume.volume()?;
    ensure!(
        !io::stdin().is_terminal(),
        "a stream does not come from a terminal; give it with < FILE, or pipe `jbodadm send` to this"
    );
    let (input, options) = (unbuffered(io::stdin())?, args.flags.options()?);
    // First, so that a sender in the same pipeline has asked for its passphrase before we do.
    let mut incoming = block_in_place(|| Incoming::open(input))?;
    on_pool(pool, &options, async |pool| {
        unlock(&mut incoming, pool, &args).await?;
        let volume = Volume { pool, name };
        let snapshot = incoming.receive(volume).await?.name;
        Ok(say(format_args!("received {volume}@{snapshot}"))?)
    })
    .await
}

async fn unlock(incoming: &mut Incoming, pool: &SharedPool, args: &Receive) -> Result<()> {
    let (file, own) = (args.stream_passphrase_file.as_deref(), pool.passphrase());
    if !incoming.is_sealed() {
        ensure!(
            file.is_none(),
            "the stream is not sealed, so anyone may have made it; to take it all the same, leave out --stream-passphrase-file"
        );
        ensure!(
            own.is_none() || args.unsealed,
            "{pool} is encrypted and the stream is not sealed, so anyone may have made it; if it is from a pool without a passphrase, add --unsealed"
        );
        return Ok(());
    }
    let passphrase = match (file, &own) {
        (Some(file), _) => passphrase::read(file)?,
        (None, Some(own)) if block_in_place(|| incoming.unlock(own)) => return Ok(()),
        _ if passphrase::can_ask() => {
            passphrase::prompt("Passphrase of the stream: ".into()).await?
        }
        _ => bail!(jbod_pool_stream::Error::Sealed),
    };
    ensure!(
        block_in_place(|| incoming.unlock(&passphrase)),
        "the stream has another passphrase; give the one that its pool had when it was sent"
    );
    if own.is_none() {
        tracing::warn!(
            "{pool} is not encrypted, so it will hold this stream's content as plain text"
        );
    }
    Ok(())
}

pub async fn backup(args: Backup) -> Result<()> {
    let ((from_pool, from), (to_pool, to)) = (args.volume.volume()?, args.copy.volume()?);
    let options_with = |file| {
        let mut flags = args.flags.clone();
        flags.replace_passphrase_file(file);
        flags.options()
    };
    // --passphrase-file is for whichever of the pools has that passphrase.
    let (given, without) = (args.flags.options()?, options_with(None)?);
    let source = match connect(from_pool, &given).await {
        Err(error) if matches!(PoolError::of(&error), Some(PoolError::NotEncrypted { .. })) => {
            connect(from_pool, &without).await?
        }
        source => source?,
    };
    let from = Volume {
        pool: &source,
        name: from,
    };
    let moved = async {
        if from_pool == to_pool {
            return copy(
                from,
                Volume {
                    pool: &source,
                    name: to,
                },
                &args,
            )
            .await;
        }
        let target = match args.target_passphrase_file.clone() {
            Some(file) => connect(to_pool, &options_with(Some(file))?).await?,
            None => connect_target(to_pool, &given, &without).await?,
        };
        closing(
            &target,
            copy(
                from,
                Volume {
                    pool: &target,
                    name: to,
                },
                &args,
            )
            .await,
        )
        .await
    };
    let moved = closing(&source, moved.await).await?;
    Ok(say(format_args!(
        "moved {moved} bytes ({})",
        format_size(moved)
    ))?)
}

async fn connect_target(pool: &str, given: &Options, without: &Options) -> Result<SharedPool> {
    use PoolError::{NotEncrypted, WrongPassphrase};
    let connected = match connect(pool, given).await {
        Err(error)
            if matches!(
                PoolError::of(&error),
                Some(NotEncrypted { .. } | WrongPassphrase { .. })
            ) =>
        {
            connect(pool, without).await
        }
        connected => connected,
    };
    connected.map_err(|error| match passphrase::is_lacking(&error) {
        true => {
            anyhow!("pool:{pool} needs its passphrase; give it with --target-passphrase-file FILE")
        }
        false => error.into(),
    })
}

async fn copy(from: Volume<'_>, to: Volume<'_>, args: &Backup) -> Result<u64> {
    let selection = match args.latest {
        true => Selection::Latest,
        false => Selection::All,
    };
    let counter = progress::counter("backing up");
    let report = |event: Event<'_>| match event {
        Event::Moved(bytes) => counter.set_position(bytes),
        Event::Arrived {
            snapshot,
            bytes,
            resumed,
        } => counter.suspend(|| {
            let (verb, size) = (if resumed { "resumed" } else { "sent" }, format_size(bytes));
            // The last line is the one to fail if the output does.
            drop(say(format_args!("{verb} {to}@{snapshot}: {size}")));
        }),
    };
    let thin = async || match &args.keep {
        Some(rules) => thin(from, to, rules, |line| drop(counter.suspend(|| say(line)))).await,
        None => Ok(()),
    };
    let work = async {
        // First too, so that stricter rules make room in a pool that is full.
        thin().await?;
        let moved = jbod_pool_stream::backup(from, to, selection, &report).await?;
        thin().await.map(|()| moved)
    };
    let stop = stop_signal()?;
    tokio::select! {
        moved = work => moved,
        () = stop => bail!("the backup to {to} was interrupted; run it again to resume it"),
    }
}

async fn thin(
    from: Volume<'_>,
    to: Volume<'_>,
    rules: &Schedule,
    tell: impl Fn(String),
) -> Result<()> {
    let describe = |info: &&SnapshotInfo| Snapshot {
        name: info.name.clone(),
        id: u128::from_le_bytes(info.guid.to_bytes()),
        created: (UNIX_EPOCH.checked_add(Duration::from_secs(info.created))).unwrap_or(UNIX_EPOCH),
        scheduled: true,
    };
    let expired = |all: &[&SnapshotInfo]| {
        let all = Vec::from_iter(all.iter().map(describe));
        let expired = rules.expired(&all, SystemTime::now());
        expired.iter().map(|it| it.name.clone()).collect()
    };
    let mut has_destroyed = false;
    let report = |volume: Volume<'_>, snapshot: &str| {
        has_destroyed = true;
        tell(format!("destroyed {volume}@{snapshot}"));
    };
    jbod_pool_stream::thin(from, to, expired, report).await?;
    // Room comes back in the background, which ends with this process if it runs the pool.
    for pool in [to.pool, from.pool] {
        if has_destroyed && pool.is_owner() && pool.last_status().job.is_none() {
            pool.wait_idle().await?;
        }
    }
    Ok(())
}
