//! `jbodadm snapshot`, `clone`, `rollback` and `destroy`.

use anyhow::{Result, bail, ensure};
use jbod_cli::say;
use jbod_volume::Flags;

use super::on_pool;
use crate::target::Target;

/// Keep a pool's volume as it is now, also while it is mounted
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  jbodadm snapshot pool:tank/home@monday\n  jbodadm snapshot /mnt/home@monday"
)]
pub struct Snapshot {
    /// pool:POOL/NAME@SNAPSHOT or MOUNTPOINT@SNAPSHOT
    snapshot: Target,
    #[command(flatten)]
    flags: Flags,
}

/// Make a new volume that starts as a snapshot, and takes room only as it changes
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  jbodadm clone pool:tank/home@monday pool:tank/trial")]
pub struct Clone {
    /// pool:POOL/NAME@SNAPSHOT or MOUNTPOINT@SNAPSHOT
    snapshot: Target,
    /// pool:POOL/NEW, in the same pool
    new: Target,
    #[command(flatten)]
    flags: Flags,
}

/// Put a volume that is not in use back to a snapshot; newer snapshots stay
#[derive(clap::Args)]
#[command(after_help = "\
What was written since the newest snapshot is dropped. To keep it, take a snapshot first.

Examples:
  jbodadm rollback pool:tank/home@monday")]
pub struct Rollback {
    /// pool:POOL/NAME@SNAPSHOT
    snapshot: Target,
    #[command(flatten)]
    flags: Flags,
}

/// Drop a snapshot, or a volume that is not in use, for good
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  jbodadm destroy pool:tank/home@monday\n  jbodadm destroy pool:tank/trial --snapshots"
)]
pub struct Destroy {
    /// pool:POOL/NAME, pool:POOL/NAME@SNAPSHOT or MOUNTPOINT@SNAPSHOT
    target: Target,
    /// Drop the volume's snapshots with it; without this, a volume that has any is refused
    #[arg(long)]
    snapshots: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn snapshot(args: Snapshot) -> Result<()> {
    let (pool, name, snapshot) = args.snapshot.snapshot()?;
    on_pool(pool, &args.flags.options()?, async |pool| {
        Ok(pool.snapshot(name, snapshot, false).await?)
    })
    .await?;
    Ok(say(format_args!("created {}", args.snapshot))?)
}

pub async fn clone(args: Clone) -> Result<()> {
    let ((pool, name, snapshot), (new_pool, new)) = (args.snapshot.snapshot()?, args.new.volume()?);
    ensure!(
        pool == new_pool,
        "a clone stays in its snapshot's pool; for a copy in another, use `jbodadm create {} --from {}`",
        args.new,
        args.snapshot
    );
    on_pool(pool, &args.flags.options()?, async |pool| {
        Ok(pool.clone_snapshot(name, snapshot, new).await?)
    })
    .await?;
    Ok(say(format_args!(
        "created {} from {}",
        args.new, args.snapshot
    ))?)
}

pub async fn rollback(args: Rollback) -> Result<()> {
    let (pool, name, snapshot) = args.snapshot.snapshot()?;
    on_pool(pool, &args.flags.options()?, async |pool| {
        Ok(pool.rollback(name, snapshot).await?)
    })
    .await?;
    Ok(say(format_args!(
        "rolled pool:{pool}/{name} back to {snapshot}"
    ))?)
}

pub async fn destroy(args: Destroy) -> Result<()> {
    let (target, name) = (&args.target, args.target.in_pool()?);
    let Some(volume) = &name.volume else {
        bail!(
            "{target} is a whole pool; name a volume or a snapshot, or erase each member with `jbodadm create MEMBER --force`"
        );
    };
    ensure!(
        !args.snapshots || name.snapshot.is_none(),
        "--snapshots is for a volume, and {target} is a snapshot; leave it out"
    );
    on_pool(&name.pool, &args.flags.options()?, async |pool| {
        match &name.snapshot {
            Some(snapshot) => pool.destroy_snapshot(volume, snapshot).await?,
            None if args.snapshots => pool.destroy_volume_and_snapshots(volume).await?,
            None => pool.destroy_volume(volume).await?,
        }
        say(format_args!("destroyed {target}"))?;
        // Room comes back in the background, which would end with this process.
        if pool.is_owner() && pool.last_status().job.is_none() {
            super::with_progress(pool, "freeing room", pool.wait_idle()).await?;
        }
        Ok(())
    })
    .await
}
