//! `cachefs docker-plugin`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use clap::{Args, Command};
use jbod_cli::daemon;
use jbod_docker_plugin::{Plugin, Settings};
use jbod_volume::{Flags, PoolName};

use crate::mount;

const HELP: &str = "\
Each volume is mounted by a process of its own, so containers go on while this one is restarted.

Examples:
  cachefs docker-plugin pool:tank
  cachefs docker-plugin pool:tank -- --cache-size 1G --snapshots hourly=24
  docker volume create -d jbod data -o size=10G
  docker volume create -d jbod trial -o from=data@monday";

/// The flags of `cachefs mount` that several processes cannot share.
const UNSHARED: [&str; 3] = ["cache_dir", "metrics", "share"];

#[derive(Args)]
#[command(after_help = HELP)]
pub struct Arguments {
    /// The pool that holds the volumes
    #[arg(value_name = "pool:POOL", value_parser = parse_pool)]
    pool: String,
    /// Where to listen; Docker names the driver after this file
    #[arg(
        long,
        value_name = "FILE",
        default_value = "/run/docker/plugins/jbod.sock"
    )]
    socket: PathBuf,
    /// The folder to mount volumes under [default: /run/jbod-docker/POOL]
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    /// More flags for each volume's `cachefs mount`
    #[arg(last = true, value_name = "MOUNT FLAG")]
    mount_flags: Vec<OsString>,
}

fn parse_pool(text: &str) -> anyhow::Result<String> {
    match format!("pool:{}", text.strip_prefix("pool:").unwrap_or(text)).parse() {
        Ok(PoolName {
            pool, volume: None, ..
        }) => Ok(pool),
        _ => bail!("name a whole pool, like pool:tank"),
    }
}

/// Finds now what would make every mount fail.
fn check(flags: &[OsString]) -> anyhow::Result<()> {
    let fixed = [
        "mount",
        "--daemon",
        "--allow-other",
        "--no-create",
        "SOURCE",
        "MOUNTPOINT",
    ];
    let line = fixed.map(OsString::from).into_iter().chain(flags.to_vec());
    let parser = mount::Arguments::augment_args(Command::new("mount")).disable_help_flag(true);
    let found = parser.try_get_matches_from(line).map_err(|error| {
        let text = error.to_string();
        let flaw = text
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ");
        anyhow!("after --: {flaw}; see `cachefs mount --help`")
    })?;
    if let Some(word) = found.get_raw("pairs").and_then(|mut words| words.nth(2)) {
        bail!("after --: {word:?} is not a flag; see `cachefs mount --help`");
    }
    match found.ids().find(|id| UNSHARED.contains(&id.as_str())) {
        Some(id) => bail!(
            "each volume has a process of its own, and they cannot share --{}; leave it out",
            id.as_str().replace('_', "-")
        ),
        None => Ok(()),
    }
}

impl Arguments {
    pub async fn run(self) -> anyhow::Result<()> {
        let mount_flags = [self.flags.to_arguments(), self.mount_flags].concat();
        check(&mount_flags)?;
        let default_root = || Path::new("/run/jbod-docker").join(&self.pool);
        let settings = Settings {
            pool: self.pool.clone(),
            options: self.flags.unattended_options()?,
            socket: self.socket.clone(),
            root: self.root.unwrap_or_else(default_root),
            program: std::env::current_exe()?,
            mount_flags,
        };
        let stop = jbod_cli::stop_signal()?;
        let plugin = Plugin::start(settings).await?;
        let (pool, socket) = (self.pool, self.socket.display());
        daemon::tell(&format!("pool:{pool} is served to Docker at {socket}"));
        jbod_cli::report_readiness();
        plugin.serve_until(stop).await;
        Ok(())
    }
}
