//! What the server counts, and the page that shows it. No label comes from a client.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jbod_enclosure::Enclosure;
use jbod_net::metrics::{Kind, Page};
use parking_lot::Mutex;

/// The vendor's name for every command that it does not define.
pub(crate) const UNKNOWN: &str = "unknown command";

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) accepted: Counter,
    pub(crate) dropped: Counter,
    pub(crate) read_bytes: Counter,
    pub(crate) written_bytes: Counter,
    pub(crate) checksum_failures: Counter,
    /// By command, and whether they failed.
    requests: Mutex<BTreeMap<(&'static str, bool), u64>>,
}

impl Counters {
    pub(crate) fn request(&self, command: &'static str, failed: bool) {
        *self.requests.lock().entry((command, failed)).or_default() += 1;
    }

    pub(crate) fn page(&self, enclosure: &Enclosure, connections: usize) -> Page {
        let (status, mut page) = (enclosure.status(), Page::default());
        for (name, help, counter) in [
            (
                "jbod_connections_total",
                "Connections accepted.",
                &self.accepted,
            ),
            (
                "jbod_dropped_connections_total",
                "Connections closed for a fault or a limit.",
                &self.dropped,
            ),
            (
                "jbod_read_bytes_total",
                "Bytes read for clients.",
                &self.read_bytes,
            ),
            (
                "jbod_written_bytes_total",
                "Bytes written for clients.",
                &self.written_bytes,
            ),
            (
                "jbod_checksum_failures_total",
                "Extended requests that met a damaged page.",
                &self.checksum_failures,
            ),
        ] {
            page.family(name, Kind::Counter, help)
                .sample(&[], counter.0.load(Relaxed) as f64);
        }
        for (name, help, value) in [
            (
                "jbod_open_connections",
                "Connections open now.",
                connections as u64,
            ),
            (
                "jbod_size_bytes",
                "The size of all disks together.",
                enclosure.geometry().size(),
            ),
            (
                "jbod_writer_generation",
                "The newest generation granted.",
                status.generation,
            ),
            (
                "jbod_writer_present",
                "1 while a writer holds the disks.",
                status.writer.is_some().into(),
            ),
        ] {
            page.family(name, Kind::Gauge, help)
                .sample(&[], value as f64);
        }
        page.family("jbod_requests_total", Kind::Counter, "Requests answered.");
        for (&(command, failed), &count) in self.requests.lock().iter() {
            let (command, result) = (
                command.trim_start_matches("JBOD_").to_lowercase(),
                if failed { "error" } else { "ok" },
            );
            page.sample(&[("command", &command), ("result", result)], count as f64);
        }
        page
    }
}
