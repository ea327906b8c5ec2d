//! `jbodadm pool create`, `attach`, `add` and `remove`.

use anyhow::Result;
use jbod_cli::{complain, say};
use jbod_enclosure::{format_size, parse_size};
use jbod_pool::{Compression, Redundancy, Settings};
use jbod_volume::Flags;
use jbod_volume::pool::{self, NewPool, PoolMember, passphrase};

use super::settings::finish_work;
use super::{on_pool, with_progress};
use crate::target::{parse_known_pool, parse_pool_name};

const CREATE_EXAMPLES: &str = "\
The pool's file keeps the paths given to --key and --passphrase-file, so later commands need neither.

Examples:
  jbodadm pool create tank local:/disk1/tank local:/disk2/tank --size 2T
  jbodadm pool create tank jbod://one jbod://two jbod://three --key site.key
  jbodadm pool create offsite s3://backups/office --encrypt";

/// Make a pool of these members
#[derive(clap::Args)]
#[command(after_help = CREATE_EXAMPLES)]
#[command(mut_arg("passphrase_file", |it| it.help("Encrypt the pool, with the passphrase in this file")))]
pub struct Create {
    /// Its name on this machine
    #[arg(value_parser = parse_pool_name)]
    pool: String,
    /// jbod://HOST[:PORT], local:DIR or nbd://HOST[:PORT][/EXPORT], each of 128M or more; or one s3://BUCKET[/PREFIX]
    #[arg(required = true, value_name = "MEMBER")]
    members: Vec<PoolMember>,
    /// K parts of data and M of parity, each on its own member [default: 1+0 on one, 1+1 on two, 2+1 on more]
    #[arg(long, value_name = "K+M")]
    redundancy: Option<Redundancy>,
    /// How data is compressed
    #[arg(long, value_name = "lz4|zstd|none", default_value_t)]
    compress: Compression,
    /// Encrypt the pool, and ask for its passphrase on the terminal
    #[arg(long, conflicts_with = "passphrase_file")]
    encrypt: bool,
    /// The size of each local: member that does not exist yet [default: 64G, sparse]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Erase whatever the members hold, and forget another pool of this name
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Find a pool through one of its members: on another machine, or after losing its file
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  jbodadm pool attach tank jbod://two --key site.key")]
pub struct Attach {
    /// Its name on this machine
    #[arg(value_parser = parse_pool_name)]
    pool: String,
    /// Any one of its members
    member: PoolMember,
    #[command(flatten)]
    flags: Flags,
}

/// Give a pool one more member, also while it is in use
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  jbodadm pool add tank jbod://four")]
pub struct Add {
    /// The pool, or a mount point of it
    #[arg(value_parser = parse_known_pool)]
    pool: String,
    /// The blank member, of any size from 128M
    member: PoolMember,
    /// Its size, if it is a local: member that does not exist yet [default: 64G, sparse]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Erase whatever MEMBER holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

/// Take a member out of a pool, also while it is in use, and return once nothing depends on it
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  jbodadm pool remove tank jbod://two")]
pub struct Remove {
    /// The pool, or a mount point of it
    #[arg(value_parser = parse_known_pool)]
    pool: String,
    /// The member that leaves; it may be live or lost
    member: PoolMember,
    #[command(flatten)]
    flags: Flags,
}

pub async fn create(args: Create) -> Result<()> {
    let mut options = args.flags.options()?;
    if args.encrypt {
        options.set_passphrase(passphrase::ask_new(&args.pool).await?.as_bytes());
    }
    let settings = Settings {
        redundancy: (args.redundancy).unwrap_or(Redundancy::default_for(args.members.len())),
        compression: args.compress,
    };
    let new = NewPool {
        name: &args.pool,
        members: &args.members,
        settings,
        size: args.size,
        force: args.force,
    };
    let (file, status) = pool::create(new, &options).await?;
    let room = match args.members[0] {
        PoolMember::Bucket(_) => "no limit".into(),
        _ => format!("{} free", format_size(status.free_bytes)),
    };
    let secrecy = if status.encrypted { ", encrypted" } else { "" };
    Ok(say(format_args!(
        "created pool:{}: {}{secrecy}, {room}; its file is {}",
        args.pool,
        settings.redundancy,
        file.path.display()
    ))?)
}

pub async fn attach(args: Attach) -> Result<()> {
    let (file, status) = pool::attach(&args.pool, &args.member, &args.flags.options()?).await?;
    say(format_args!(
        "attached pool:{}: {}; its file is {}",
        args.pool,
        file.members.join(", "),
        file.path.display()
    ))?;
    let problems = status.members.iter().flat_map(|member| &member.problem);
    problems.for_each(|problem| complain("jbodadm", format_args!("warning: {problem}")));
    Ok(())
}

pub async fn add(args: Add) -> Result<()> {
    let options = args.flags.options()?;
    on_pool(&args.pool, &options, async |pool| {
        pool::add(pool, &args.member, args.size, args.force, &options).await?;
        say(format_args!("added {} to {pool}", args.member))?;
        finish_work(pool, "rebalancing").await
    })
    .await
}

pub async fn remove(args: Remove) -> Result<()> {
    on_pool(&args.pool, &args.flags.options()?, async |pool| {
        let (member, before) = (
            args.member.to_string(),
            pool.last_status().settings.redundancy,
        );
        with_progress(pool, "moving data", pool.remove(&member)).await?;
        let now = pool.last_status().settings.redundancy;
        let narrowed = match now == before {
            true => String::new(),
            false => format!(", which is now {now}"),
        };
        Ok(say(format_args!("removed {member} from {pool}{narrowed}"))?)
    })
    .await
}
