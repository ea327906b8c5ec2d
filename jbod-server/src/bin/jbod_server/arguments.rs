//! The command line of `jbod_server`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use jbod_enclosure::{Latency, parse_size};
use jbod_protocol::classic::Edition;

const EXAMPLES: &str = "\
Examples:
  jbod_server -v
      The classic 1 MiB device in memory, logging every command.
  jbod_server --edition e
      The same for C clients of another edition. The log says when a client needs one.
  jbod_server --data ./disks --disks 16 --disk-size 256M
      4 GiB in sparse files. Later, `jbod_server --data ./disks` serves them again.
  jbod_server --data /srv/disks --disk-size 64G --listen 0.0.0.0 --key site.key
      For other machines, over TLS. `jbodadm keygen site.key` makes the key.
  jbod_server --latency read=2ms,write=1ms,seek=4ms
      Slow disks, to see what a cache is worth.";

/// Serves a set of disks over TCP, in the classic JBOD protocol and its extension.
#[derive(Parser)]
#[command(name = "jbod_server", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// Log every command, and the contents of every block written
    #[arg(short, long)]
    pub verbose: bool,

    /// The port to listen on; 0 picks a free one [default: 3333]
    #[arg(short, long)]
    pub port: Option<u16>,

    /// The edition of the classic protocol: a, b, c, d, e or f. Only a serves jbod:// volumes
    #[arg(long, default_value = "a")]
    pub edition: Edition,

    /// The address to listen on; any but loopback needs --key or --insecure
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    pub listen: String,

    /// Keep the disks in this directory, made if missing; without it they are scratch memory
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,

    /// The number of disks [default: 16, or what DIR holds]
    #[arg(long, value_name = "N")]
    pub disks: Option<u32>,

    /// The size of each disk, such as 256M or 1T [default: 64K, or what DIR holds]; disks that
    /// `jbodadm resize` has enlarged keep their size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub disk_size: Option<u64>,

    /// Speak only TLS 1.3, and only to clients that have this file from `jbodadm keygen`
    #[arg(long, value_name = "FILE", conflicts_with = "insecure")]
    pub key: Option<PathBuf>,

    /// Let anyone who can reach the address read and write the disks, unencrypted
    #[arg(long)]
    pub insecure: bool,

    /// Make the disks slow, such as read=2ms,write=1ms,seek=4ms
    #[arg(long, value_name = "DELAYS")]
    pub latency: Option<Latency>,

    /// How long a writer may be silent before another can replace it [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_lease)]
    pub lease: Option<Duration>,

    /// Serve counters to Prometheus at http://ADDRESS:PORT/metrics
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub metrics: Option<String>,

    /// Let anyone who can reach the --metrics address read the counters, even with --key
    #[arg(long)]
    pub insecure_metrics: bool,
}

fn parse_lease(text: &str) -> Result<Duration, &'static str> {
    let lease = jbod_cli::parse_duration(text).ok();
    let lease = lease.filter(|lease| (1..=86_400).contains(&lease.as_secs()));
    lease.ok_or("give a time from 1s to 24h, such as 10s")
}
