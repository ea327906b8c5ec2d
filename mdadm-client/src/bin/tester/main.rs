//! Replays a trace against a classic JBOD server, or checks the client on an embedded device.

mod checks;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use buffer_cache::Policy;
use clap::Parser;
use jbod_cli::say;
use mdadm_client::classic::{CACHE_ENTRIES, ClassicError, ClassicOptions, Edition, Mdadm};
use mdadm_client::tester::{Lines, TraceError, replay};

const EXAMPLES: &str = "\
Examples:
  tester                                      run the self-checks
  tester -w traces/random-input -s 1024       replay against jbod_server on this machine
  tester -w traces/random-input --local       replay with no server
  tester -w my-trace -s 4096 --write-back --server storage1:3333

A trace's MOUNT erases a server's disks, unless it is a jbod_server started with --data.";

/// Replays a trace against a classic JBOD server. With no trace, runs the self-checks.
#[derive(Parser)]
#[command(name = "tester", version, after_help = EXAMPLES)]
struct Arguments {
    /// The trace to replay, or - for standard input
    #[arg(short = 'w', long = "workload", value_name = "TRACE")]
    trace: Option<PathBuf>,

    /// Blocks in the cache: 2 to 4096, or 0 for no cache
    #[arg(short = 's', long, default_value_t = 0, allow_negative_numbers = true)]
    entries: usize,

    /// The server to replay against
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:3333")]
    #[arg(requires = "trace")]
    server: String,

    /// Replay against an embedded device, with no server
    #[arg(long, conflicts_with = "server")]
    local: bool,

    /// The protocol's edition: a to f, or auto for the server's own (a with --local)
    #[arg(long, default_value = "auto", value_parser = parse_edition, requires = "trace")]
    edition: EditionChoice,

    /// The cache's policy: lru, fifo, s3-fifo, fbr or fbr:OLD:NEW
    #[arg(long, default_value_t = Policy::Lru)]
    policy: Policy,

    /// Let written blocks wait in the cache, and write them in runs
    #[arg(long)]
    write_back: bool,

    /// Send one command for each round trip
    #[arg(long)]
    no_pipeline: bool,

    /// How long the server may stay silent and, if given, take to start [default: 30s]
    #[arg(long, value_name = "DURATION")]
    #[arg(value_parser = jbod_cli::parse_timeout)]
    timeout: Option<Duration>,
}

/// `None` is `auto`.
#[derive(Clone, Copy)]
struct EditionChoice(Option<Edition>);

fn parse_edition(text: &str) -> Result<EditionChoice, String> {
    match text.parse() {
        Ok(edition) => Ok(EditionChoice(Some(edition))),
        Err(_) if text.eq_ignore_ascii_case("auto") => Ok(EditionChoice(None)),
        Err(error) => Err(format!("{error}, or auto")),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(jbod_cli::parse()).await {
        Err(error) if !is_closed_pipe(&error) => {
            jbod_cli::complain("tester", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(TraceError::Output(cause)) => Some(cause),
        _ => error.downcast_ref::<io::Error>(),
    };
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

async fn run(arguments: Arguments) -> Result<()> {
    let options = options(&arguments)?;
    let Some(path) = &arguments.trace else {
        return run_self_checks().await;
    };
    let name = || path.display().to_string();
    let lines = Lines::open(path).with_context(name)?;
    let mut mdadm = if arguments.local {
        Mdadm::embedded(options)?
    } else {
        Mdadm::connect(&arguments.server, options).await?
    };
    let replayed = replay(lines, &mut mdadm, &mut io::stdout()).await;
    replayed.with_context(name)?;

    let usage = mdadm.usage();
    let rate = match usage.look_ups {
        // What C prints for 0.0 / 0, and scripts expect.
        0 => "-nan".to_owned(),
        look_ups => format!("{:.1}", 100.0 * usage.hits as f64 / look_ups as f64),
    };
    writeln!(io::stderr(), "Cost: {}\nHit rate: {rate:>5}%", usage.cost)?;
    Ok(())
}

fn options(arguments: &Arguments) -> Result<ClassicOptions> {
    let entries = arguments.entries;
    ensure!(
        entries == 0 || CACHE_ENTRIES.contains(&entries),
        ClassicError::CacheSize(entries)
    );
    ensure!(
        entries > 0 || !arguments.write_back,
        "--write-back needs a cache; add -s with a number of entries, such as -s 1024"
    );
    let mut options = ClassicOptions::default();
    options.cache_entries = (entries > 0).then_some(entries);
    options.policy = arguments.policy;
    options.write_back = arguments.write_back;
    options.pipeline = !arguments.no_pipeline;
    options.timeout = arguments.timeout.unwrap_or(options.timeout);
    options.start_timeout = arguments.timeout;
    options.edition = arguments.edition.0;
    options.identify = true;
    Ok(options)
}

async fn run_self_checks() -> Result<()> {
    let mut failures = 0;
    for (name, check) in checks::self_checks() {
        match check.await {
            Ok(()) => say(format_args!("running {name}: passed"))?,
            Err(failure) => {
                failures += 1;
                say(format_args!("running {name}: failed: {failure}"))?;
            }
        }
    }
    ensure!(failures == 0, "{failures} self-checks failed");
    Ok(())
}
