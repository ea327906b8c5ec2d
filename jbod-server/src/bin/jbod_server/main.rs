//! `jbod_server`: opens the disks, serves them, and on SIGINT or SIGTERM flushes and exits 0.

mod arguments;

use std::process::ExitCode;

use anyhow::Context;
use jbod_enclosure::{Enclosure, Geometry, OpenOptions};
use jbod_net::listen;
use jbod_net::tls::Key;
use jbod_protocol::DEFAULT_PORT;
use jbod_protocol::classic::Edition;
use tokio::signal::unix::{SignalKind, signal};

use crate::arguments::Arguments;

const DEFAULT_METRICS_PORT: u16 = 9333;
/// Threads that wait for the disk. More would only queue in the kernel.
const DISK_THREADS: usize = 64;

fn main() -> ExitCode {
    let arguments: Arguments = jbod_cli::parse();
    // Lines are bare, as the vendor's are: people's scripts read them.
    let verbose = arguments.verbose.then_some("jbod_server=debug");
    jbod_cli::Log::new("info").also(verbose).bare().start();
    let runtime = jbod_cli::serving_runtime()
        .max_blocking_threads(DISK_THREADS)
        .build();
    match runtime
        .context("cannot start")
        .and_then(|runtime| runtime.block_on(serve(arguments)))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            jbod_cli::complain("jbod_server", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

async fn serve(arguments: Arguments) -> anyhow::Result<()> {
    let stop = jbod_cli::stop_signal()?;
    // A write past `ulimit -f` then fails, and does not kill the server.
    let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;

    let mut options = jbod_server::Options::default();
    options.edition = arguments.edition;
    options.max_connections = listen::room_for_connections(options.max_connections);
    let address = listen::resolve(&arguments.listen, arguments.port.unwrap_or(DEFAULT_PORT))?;
    let one_port = arguments.port.is_none_or(|port| port == address.port());
    anyhow::ensure!(one_port, "--listen and -p name two ports; give one");
    let refusal =
        "add --key FILE (made by `jbodadm keygen FILE`), or --insecure on a trusted network";
    options.key = arguments.key.as_ref().map(Key::load).transpose()?;
    let allowed = arguments.insecure || options.key.is_some();
    let listener = listen::bind(address, (!allowed).then_some(refusal))?;
    if let Some(address) = &arguments.metrics {
        let address = listen::resolve(address, DEFAULT_METRICS_PORT)?;
        let refusal = "metrics have no TLS, so keep them on 127.0.0.1 or add --insecure-metrics";
        let allowed = arguments.insecure || arguments.insecure_metrics;
        options.metrics = Some(listen::bind(address, (!allowed).then_some(refusal))?);
    }

    let enclosure = open(&arguments).await?;
    if options.edition != Edition::A && enclosure.geometry() != Geometry::CLASSIC {
        tracing::warn!(
            "no client can use these disks, as edition {} needs {}; leave out --edition",
            options.edition,
            Geometry::CLASSIC
        );
    }
    if let Some(metrics) = &options.metrics {
        tracing::info!("metrics are at http://{}/metrics", metrics.local_addr()?);
    }
    tracing::info!(
        "JBOD server listening on port {}...",
        listener.local_addr()?.port()
    );
    jbod_cli::report_readiness();
    jbod_server::run(listener, enclosure.clone(), options, stop).await;
    enclosure
        .close()
        .await
        .context("the disks could not be flushed")?;
    tracing::info!("JBOD server stopped");
    Ok(())
}

async fn open(arguments: &Arguments) -> anyhow::Result<Enclosure> {
    let geometry = Geometry::new(
        arguments.disks.unwrap_or(Geometry::CLASSIC.disks()),
        arguments.disk_size.unwrap_or(Geometry::CLASSIC.disk_size()),
    );
    let mut enclosure = if let Some(directory) = &arguments.data {
        let mut options = OpenOptions::default();
        (options.disks, options.disk_size) = (arguments.disks, arguments.disk_size);
        // One flag alone may fit the stored disks and not the default for the other.
        options.create = geometry.as_ref().ok().copied();
        let enclosure = match Enclosure::open(directory, &options).await {
            Err(missing @ jbod_enclosure::Error::Missing) => Err(geometry.err().unwrap_or(missing)),
            opened => opened,
        };
        let enclosure = enclosure.with_context(|| directory.display().to_string())?;
        tracing::info!(
            "serving {} from {}",
            enclosure.geometry(),
            jbod_cli::one_line(directory.display())
        );
        let is_new = enclosure.status().generation == 0;
        let holds_files = arguments.edition == Edition::A;
        if is_new
            && holds_files
            && arguments.disk_size.is_none()
            && enclosure.geometry() == Geometry::CLASSIC
        {
            tracing::warn!(
                "these disks hold only 1 MiB; for files, start in a new directory \
                 with --disk-size, such as 4G, or enlarge them with `jbodadm resize`"
            );
        }
        enclosure
    } else {
        let geometry = geometry?;
        tracing::info!(
            "serving {geometry} of scratch memory, which every classic MOUNT erases; \
             use --data DIR to keep data"
        );
        Enclosure::scratch(geometry)
    };
    if let Some(lease) = arguments.lease {
        enclosure = enclosure.with_lease(lease);
    }
    if let Some(latency) = arguments.latency {
        enclosure = enclosure.with_latency(latency);
    }
    Ok(enclosure)
}
