//! `jbodadm` makes, inspects, copies and repairs volumes.

mod bench;
mod create;
mod export;
mod import;
mod keygen;
mod members;
mod nbd;
mod overwrite;
mod pools;
mod progress;
mod resize;
mod scrub;
mod simulate;
mod status;
mod stream;
mod target;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Volumes:
  jbod://HOST[:PORT]          a JBOD server's disks
  local:DIR                   the same disks, in a directory on this machine
  nbd://HOST[:PORT][/EXPORT]  any NBD export
  linear:A,B,...              those members, end to end
  mirror:A,B,...              those members, each a full copy
  pool:POOL/NAME[@SNAPSHOT]   a pool's volume, or one of its snapshots
  MOUNTPOINT                  the volume that is mounted there

Examples:
  jbodadm create mirror:jbod://one,jbod://two
  jbodadm status mirror:jbod://one,jbod://two
  jbodadm replace mirror:jbod://one,jbod://two jbod://two jbod://three
  jbodadm export local:./volume backup.img
  jbodadm pool create tank jbod://one jbod://two jbod://three
  jbodadm snapshot pool:tank/home@monday
  jbodadm backup pool:tank/home pool:offsite/home";

/// Makes, inspects, copies and repairs volumes
#[derive(Parser)]
#[command(name = "jbodadm", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Create(create::Args),
    Status(status::Args),
    Resize(resize::Args),
    Import(import::Args),
    Export(export::Args),
    Scrub(scrub::Args),
    Replace(members::Replace),
    Add(members::Add),
    Remove(members::Remove),
    Pool(pools::Args),
    List(pools::list::Args),
    Snapshot(pools::volumes::Snapshot),
    Clone(pools::volumes::Clone),
    Rollback(pools::volumes::Rollback),
    Destroy(pools::volumes::Destroy),
    Send(stream::Send),
    Receive(stream::Receive),
    Backup(stream::Backup),
    Nbd(nbd::Args),
    Keygen(keygen::Args),
    Simulate(simulate::Args),
    Bench(bench::Args),
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create(args) => create::run(args).await,
        Command::Status(args) => status::run(args).await,
        Command::Resize(args) => resize::run(args).await,
        Command::Import(args) => import::run(args).await,
        Command::Export(args) => export::run(args).await,
        Command::Scrub(args) => scrub::run(args).await,
        Command::Replace(args) => members::replace(args).await,
        Command::Add(args) => members::add(args).await,
        Command::Remove(args) => members::remove(args).await,
        Command::Pool(args) => pools::run(args).await,
        Command::List(args) => pools::list::run(args).await,
        Command::Snapshot(args) => pools::volumes::snapshot(args).await,
        Command::Clone(args) => pools::volumes::clone(args).await,
        Command::Rollback(args) => pools::volumes::rollback(args).await,
        Command::Destroy(args) => pools::volumes::destroy(args).await,
        Command::Send(args) => stream::send(args).await,
        Command::Receive(args) => stream::receive(args).await,
        Command::Backup(args) => stream::backup(args).await,
        Command::Nbd(args) => nbd::run(args).await,
        Command::Keygen(args) => keygen::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Bench(args) => bench::run(args).await,
    }
}

fn main() -> ExitCode {
    let command = jbod_cli::parse::<Cli>().command;
    jbod_cli::Log::new("warn").start();
    let runtime = match command {
        Command::Nbd(_) => jbod_cli::serving_runtime().build(),
        _ => tokio::runtime::Runtime::new(),
    };
    let result = runtime.map(|runtime| {
        let result = runtime.block_on(run(command));
        // A thread may be stuck reading a terminal or a pipe.
        runtime.shutdown_background();
        result
    });
    match result.unwrap_or_else(|error| Err(error.into())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            jbod_cli::complain("jbodadm", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
