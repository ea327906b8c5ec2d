//! `jbodadm nbd`: a volume as a disk for qemu, nbd-client and libnbd, until a signal stops it.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use buffer_cache::{Budget, Policy, Pool};
use jbod_enclosure::{format_size, parse_size};
use jbod_net::listen;
use jbod_pool::UNLIMITED_SIZE;
use jbod_volume::{Flags, admin};
use mdadm_client::cached::{CacheOptions, CachedDevice};
use mdadm_client::nbd::{self, Certificates};
use mdadm_client::volume::VolumeName;
use mdadm_client::{Device, volume};

use crate::{overwrite, target};

const EXAMPLES: &str = "\
If the volume holds a cachefs file system, it asks first on a terminal, and elsewhere warns and goes on.

Examples:
  jbodadm create local:./disk --size 64G && jbodadm nbd local:./disk
  qemu-img convert -n -O raw disk.qcow2 nbd://127.0.0.1    # in another terminal

  jbodadm nbd mirror:jbod://one,jbod://two --listen 0.0.0.0 --tls-certificates /etc/pki/qemu";

/// Serve a volume as a network block device
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The volume to serve
    #[arg(value_parser = target::parse_volume)]
    volume: VolumeName,
    /// Where to listen; any address but loopback needs --tls-certificates or --insecure
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:10809")]
    listen: String,
    /// Memory for a write-through cache; 0 leaves caching to the clients
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    cache_size: u64,
    /// Refuse writes, and take no lease: the disk holds still only while nobody else writes it
    #[arg(long)]
    read_only: bool,
    /// The export's name; a client that gives none gets it too
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Require TLS and a client certificate; DIR has ca-cert.pem, server-cert.pem, server-key.pem
    #[arg(long, value_name = "DIR")]
    tls_certificates: Option<PathBuf>,
    /// Let anyone who can reach the address read and write the volume
    #[arg(long, conflicts_with = "tls_certificates")]
    insecure: bool,
    /// Let clients write over a cachefs file system, with no question and no warning
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut export = nbd::Options::default();
    export.name = args.name.unwrap_or_default();
    let is_snapshot = args.volume.pool().is_some_and(|it| it.snapshot.is_some());
    export.read_only = args.read_only || is_snapshot;
    export.tls = args.tls_certificates.map(Certificates::load).transpose()?;
    export.insecure = args.insecure;
    let address = listen::resolve(&args.listen, nbd::DEFAULT_PORT)?;
    export.check(address)?;
    let mut options = args.flags.options()?;
    options.read_only = args.read_only;
    options.for_export = true;
    let buffer_cache =
        (args.cache_size > 0).then(|| Pool::new(Budget::Bytes(args.cache_size), Policy::default()));
    if let Some(buffer_cache) = &buffer_cache {
        options.share_memory_with(buffer_cache);
    }

    let mut stop = std::pin::pin!(jbod_cli::stop_signal()?);
    let listener = listen::bind(address, None)?;
    let address = listener.local_addr()?;
    let opened = tokio::select! {
        () = &mut stop => return Ok(()),
        volume = volume::open(&args.volume, &options) => volume?,
    };
    let mut device = opened.device();
    if !export.read_only && !args.force {
        let agreed = tokio::select! {
            () = &mut stop => return Ok(device.close().await?),
            agreed = may_serve(&args.volume, &device) => agreed,
        };
        if !agreed {
            device.close().await?;
            anyhow::bail!(
                "{} was not served; add --read-only, or serve a new volume",
                args.volume
            );
        }
    }
    if let Some(buffer_cache) = buffer_cache {
        device = CachedDevice::new(device, &buffer_cache, CacheOptions::default()).metadata();
    }
    let _user = opened.set_user(Arc::new(device.clone()));
    if opened.pool().is_some() && device.size() == UNLIMITED_SIZE {
        let warning = format_args!(
            "warning: {} has no size, so clients see a disk of 1 PiB; for one with a size, serve a volume from `jbodadm create pool:POOL/NAME --size SIZE`",
            args.volume
        );
        jbod_cli::complain("jbodadm", warning);
    }
    let scheme = if export.tls.is_some() { "nbds" } else { "nbd" };
    let (volume, size) = (&args.volume, format_size(device.size()));
    let _ = writeln!(
        io::stderr(),
        "serving {volume} ({size}) at {scheme}://{address}"
    );
    let served = nbd::run(listener, device.clone(), export, stop).await;
    let closed = device.close().await;
    served?;
    Ok(closed?)
}

/// Other content is a client's own disk, which it is served again and again.
async fn may_serve(volume: &VolumeName, device: &Device) -> bool {
    let risk = format!("{volume} holds a cachefs file system, which any NBD client can overwrite");
    !admin::holds_file_system(device).await || overwrite::confirm(risk, "Serve it?", false).await
}
