//! `cachefs mount`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use buffer_cache::Policy;
use cachefs::objects::S3Options;
use cachefs::{MountFlags, MountOptions, Mounter, Schedule, SourceName};
use jbod_cli::daemon::{self, Daemon, Role};
use jbod_enclosure::{format_size, parse_size};
use jbod_net::listen;
use jbod_volume::Flags;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::share::advise;

const METRICS_PORT: u16 = 9334;
/// After a signal, a mount that is under way has this long to finish, and so to end cleanly.
const START_GRACE: Duration = Duration::from_secs(3);

const HELP: &str = "\
A SOURCE is one of:
  local:DIR                   a volume kept in DIR, made if it is missing
  jbod://HOST[:PORT]          the disks of a jbod_server
  nbd://HOST[:PORT][/EXPORT]  an NBD export
  linear:A,B  mirror:A,B      an array of those, made by `jbodadm create`
  pool:POOL/NAME              a volume of a pool, made if it is missing
  pool:POOL/NAME@SNAPSHOT     one of its snapshots, read-only
  s3://BUCKET[/PREFIX]        a bucket, reached as the AWS_* variables say
  share://HOST[:PORT]         what a mount on HOST serves with --share
  DIRECTORY                   a slow directory, to be cached

Examples:
  cachefs mount local:./volume ./mnt
  cachefs mount mirror:jbod://one,jbod://two ./mnt --key site.key --daemon
  cachefs mount pool:tank/home ./mnt --snapshots hourly=24,daily=7,weekly=4
  cachefs mount pool:tank/team ./team --share 0.0.0.0 --key site.key
  cachefs mount share://one ./team --key site.key
  cachefs mount /mnt/sshfs ./fast --cache-dir ~/.cache/cachefs --cache-dir-size 50G
  cachefs mount /mnt/sshfs ./work --cache-dir ~/.cache/work --write-later --daemon
  cachefs mount /mnt/nfs ./nfs s3://photos ./photos --cache-size 1G";

#[derive(clap::Args)]
#[command(after_help = HELP)]
#[command(override_usage = "cachefs mount [OPTIONS] SOURCE MOUNTPOINT [SOURCE MOUNTPOINT]...")]
pub struct Arguments {
    /// Each source, followed by the folder that is to show it
    #[arg(value_name = "SOURCE MOUNTPOINT", required = true)]
    pairs: Vec<OsString>,
    /// Memory for all the sources together; 0 turns the memory cache off
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    #[arg(default_value = default(|it| format_size(it.cache_size)))]
    cache_size: u64,
    /// lru, fifo, s3-fifo, fbr or fbr:OLD:NEW [default: fbr in memory, lru on disk]
    #[arg(long)]
    policy: Option<Policy>,
    /// Also keep content in this local directory, from one mount to the next
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// The most that the cache in --cache-dir may take
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "cache_dir")]
    #[arg(default_value = default(|it| format_size(it.cache_dir_size)))]
    cache_dir_size: u64,
    /// Serve what --cache-dir holds while a directory or a bucket cannot be reached
    #[arg(long)]
    offline: bool,
    /// As --offline, and keep changes in --cache-dir, from where they are sent in the background
    #[arg(long)]
    write_later: bool,
    /// The unit that is fetched and cached, a power of two from 4K to 4M [default: by source]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    block_size: Option<u64>,
    /// How long a directory's or a bucket's attributes are trusted
    #[arg(long, value_name = "DURATION", value_parser = jbod_cli::parse_duration)]
    #[arg(default_value = default(|it| humantime::format_duration(it.attribute_ttl).to_string()))]
    attr_ttl: Duration,
    /// Let small writes to a volume wait in memory, to be sent together; fsync still waits
    #[arg(long)]
    write_back: bool,
    /// Have each write to a volume wait for the server's answer, and report its own failure
    #[arg(long)]
    sync_writes: bool,
    /// Read a directory through the kernel's page cache: small reads are much faster, but one read
    /// may join two versions of a file that someone else changes
    #[arg(long)]
    page_cache: bool,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// Let other users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,
    /// Options that any file system takes, such as noexec,sync; see mount(8)
    #[arg(long, value_name = "OPTION,...")]
    mount_flags: Option<MountFlags>,
    /// Refuse a local: or pool: volume that is missing, instead of making a new one
    #[arg(long)]
    no_create: bool,
    /// Take snapshots of a pool's volume by the clock, and keep so many of each period: minutely,
    /// hourly, daily, weekly, monthly or yearly. They show in MOUNTPOINT/.snapshots
    #[arg(long, value_name = "PERIOD=COUNT,...")]
    snapshots: Option<Schedule>,
    /// Use buckets without keys
    #[arg(long)]
    anonymous: bool,
    #[command(flatten)]
    sharing: crate::share::Flags,
    /// Return once mounted, and serve in the background
    #[arg(long)]
    daemon: bool,
    /// Serve statistics to Prometheus
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<String>,
    /// Let --metrics, which has no TLS, listen on other addresses than loopback
    #[arg(long)]
    insecure_metrics: bool,
    /// The same, and let --share do so without a key: anyone who reaches it can then change any file
    #[arg(long)]
    insecure: bool,
    #[command(flatten)]
    flags: Flags,
}

/// A default of the library, as clap wants it.
fn default(show: impl FnOnce(MountOptions) -> String) -> &'static str {
    show(MountOptions::default()).replace(' ', "").leak()
}

impl Arguments {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let pairs = self.pairs()?;
        let daemon = match self.daemon.then(daemon::daemonize).transpose()? {
            Some(Role::Starter(code)) => return Ok(code),
            Some(Role::Daemon(daemon)) => Some(daemon),
            None => None,
        };
        crate::block_on(self.serve(pairs, daemon))
    }

    fn pairs(&self) -> anyhow::Result<Vec<(SourceName, PathBuf)>> {
        let (pairs, odd) = self.pairs.as_chunks();
        for [_, point] in pairs {
            if let Some(Ok(SourceName::Volume(_) | SourceName::Bucket(_) | SourceName::Share(_))) =
                point.to_str().map(str::parse)
            {
                bail!(
                    "{point:?} is a source, not a mount point; write `cachefs mount SOURCE MOUNTPOINT`, \
                     with no space after a comma"
                );
            }
        }
        if let [source] = odd {
            bail!("{source:?} has no mount point; write `cachefs mount SOURCE MOUNTPOINT`");
        }
        let parse = |[source, point]: &[OsString; 2]| {
            let directory = || Ok(SourceName::Directory(source.into()));
            let source = source.to_str().map_or_else(directory, str::parse)?;
            Ok((source, point.into()))
        };
        pairs.iter().map(parse).collect()
    }

    fn options(&self, pairs: &[(SourceName, PathBuf)]) -> anyhow::Result<MountOptions> {
        let mut options = MountOptions::default();
        options.cache_size = self.cache_size;
        options.policy = self.policy;
        options.cache_dir = self.cache_dir.clone();
        options.cache_dir_size = self.cache_dir_size;
        options.offline = self.offline;
        options.write_later = self.write_later;
        options.block_size = self.block_size.map(usize::try_from).transpose()?;
        options.attribute_ttl = self.attr_ttl;
        options.write_back = self.write_back;
        options.sync_writes = self.sync_writes;
        options.page_cache = self.page_cache;
        options.read_only = self.read_only;
        options.allow_other = self.allow_other;
        options.flags = self.mount_flags.unwrap_or_default();
        options.create = !self.no_create;
        options.snapshots = self.snapshots.clone();
        options.volume = self.flags.options()?;
        let key = options.volume.key.as_ref();
        options.share = self.sharing.options(pairs.len(), key, self.insecure)?;
        (pairs.iter()).try_for_each(|(source, _)| options.check(source))?;
        if pairs
            .iter()
            .any(|(source, _)| matches!(source, SourceName::Bucket(_)))
        {
            let s3 = options.s3.insert(match self.anonymous {
                true => S3Options::anonymous_from_env()?,
                false => S3Options::from_env()?,
            });
            s3.timeout = options.volume.timeout;
            s3.wait_for_server = options.volume.start_timeout.is_some();
        }
        Ok(options)
    }

    async fn serve(
        self,
        pairs: Vec<(SourceName, PathBuf)>,
        daemon: Option<Daemon>,
    ) -> anyhow::Result<ExitCode> {
        let stop = CancellationToken::new();
        let (signal, signalled) = (jbod_cli::stop_signal()?, stop.clone());
        tokio::spawn(async move {
            signal.await;
            signalled.cancel();
        });
        let mounter = Mounter::new(self.options(&pairs)?);
        if let Some(address) = &self.metrics {
            let way_out = (!self.insecure_metrics && !self.insecure)
                .then_some("use a loopback address, or add --insecure-metrics");
            let listener = listen::bind(listen::resolve(address, METRICS_PORT)?, way_out)?;
            tokio::spawn(mounter.clone().serve_metrics(listener));
        }

        let mut serving = JoinSet::new();
        let starting = async {
            for (source, point) in &pairs {
                if stop.is_cancelled() {
                    bail!("interrupted before {source} was mounted");
                }
                let given_up = async {
                    stop.cancelled().await;
                    tokio::time::sleep(START_GRACE).await;
                };
                let mount = tokio::select! {
                    mount = mounter.mount(source, point) => mount.map_err(|it| advise(it, source, &self.sharing))?,
                    () = given_up => bail!("interrupted while waiting for {source}"),
                };
                serving.spawn(mount.serve_until(stop.clone().cancelled_owned()));
                if daemon.is_none() {
                    daemon::tell(&format!(
                        "{source} is mounted on {}; Ctrl-C unmounts it",
                        point.display()
                    ));
                }
            }
            Ok(daemon.map(Daemon::ready).transpose()?)
        };
        let mut code = ExitCode::SUCCESS;
        let mut failed = |error: anyhow::Error| {
            crate::complain(&error);
            code = ExitCode::FAILURE;
        };
        if let Err(error) = starting.await {
            failed(error);
            stop.cancel();
        }
        while let Some(ended) = serving.join_next().await {
            if let Err(error) = ended? {
                failed(error.into());
            }
        }
        mounter.close().await;
        Ok(code)
    }
}
