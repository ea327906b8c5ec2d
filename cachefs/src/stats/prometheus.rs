//! A snapshot in Prometheus's text format.

use jbod_array::{Health, MemberState, MemberStatus, PoolJob, PoolStatus, Status};
use jbod_file_cache::{OperationStats, TierStats};
use jbod_net::metrics::{Kind, Page};

use super::{
    ClientStats, ConnectionStats, MemoryStats, OfflineStats, ScheduleStats, ShareStats, Stats,
};

/// A metric's name, its help text, and its value for one `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

type Labels<'a> = Vec<(&'static str, &'a str)>;

#[rustfmt::skip]
const MEMORY: [Metric<MemoryStats>; 2] = [
    ("cachefs_memory_budget_bytes", "The most that the memory cache may take.", |m| m.budget_bytes),
    ("cachefs_memory_used_bytes", "What the memory cache takes.", |m| m.used_bytes),
];

#[rustfmt::skip]
const TIERS: [Metric<TierStats>; 7] = [
    ("cachefs_cache_hits_total", "Look-ups that found their block.", |t| t.hits),
    ("cachefs_cache_misses_total", "Look-ups that had to wait for their block.", |t| t.misses),
    ("cachefs_cache_loads_total", "Blocks that came in, read-ahead included.", |t| t.loads),
    ("cachefs_cache_write_backs_total", "Writes of dirty data to the source.", |t| t.write_backs),
    ("cachefs_cache_evictions_total", "Blocks that left to make room.", |t| t.evictions),
    ("cachefs_cache_held_bytes", "Clean bytes held.", |t| t.held_bytes),
    ("cachefs_cache_dirty_bytes", "Bytes not yet written to the source.", |t| t.dirty_bytes),
];

#[rustfmt::skip]
const OPERATIONS: [Metric<OperationStats>; 2] = [
    ("cachefs_operation_errors_total", "Calls that failed.", |o| o.errors),
    ("cachefs_operation_bytes_total", "Bytes that calls moved.", |o| o.bytes),
];

#[rustfmt::skip]
const VOLUMES: [Metric<Status>; 4] = [
    ("cachefs_volume_healthy", "1 if the volume works, with every member there and current.", |v| (v.health == Health::Healthy).into()),
    ("cachefs_volume_resync_remaining_bytes", "What the resync under way has yet to cover.", |v| {
        v.resync.map_or(0, |resync| resync.total.saturating_sub(resync.done))
    }),
    ("cachefs_volume_copied_bytes_total", "Bytes copied between members.", |v| v.copied_bytes),
    ("cachefs_volume_repaired_bytes_total", "Damaged bytes rewritten from a good copy.", |v| v.repaired_bytes),
];

#[rustfmt::skip]
const MEMBERS: [Metric<MemberStatus>; 3] = [
    ("cachefs_member_current", "1 if the member has every write.", |m| (m.state == MemberState::Current).into()),
    ("cachefs_member_resyncing", "1 while the member catches up.", |m| (m.state == MemberState::Resyncing).into()),
    ("cachefs_member_behind_bytes", "Bytes in which the member may differ.", |m| m.behind_bytes),
];

#[rustfmt::skip]
const POOLS: [Metric<PoolStatus>; 6] = [
    ("cachefs_pool_used_bytes", "Data in the pool, after compression and before parity.", |p| p.used_bytes),
    ("cachefs_pool_free_bytes", "Data that still fits, if it does not compress.", |p| p.free_bytes),
    ("cachefs_pool_degraded_bytes", "Data with less parity than the settings ask for.", |p| p.degraded_bytes),
    ("cachefs_pool_lost_bytes", "Data that no member can give.", |p| p.lost_bytes),
    ("cachefs_pool_written_bytes_total", "Bytes written to the pool's volumes.", |p| p.written_bytes),
    ("cachefs_pool_member_written_bytes_total", "Bytes written to its members.", |p| p.member_written_bytes),
];

#[rustfmt::skip]
const JOBS: [Metric<PoolJob>; 2] = [
    ("cachefs_pool_job_done_bytes", "What the work in the background has covered.", |j| j.done),
    ("cachefs_pool_job_remaining_bytes", "What it has yet to cover.", |j| j.total.saturating_sub(j.done)),
];

#[rustfmt::skip]
const REQUESTS: [Metric<u64>; 1] = [
    ("cachefs_pool_requests_total", "Requests to the pool's bucket.", |count| *count),
];

#[rustfmt::skip]
const TRANSFERS: [Metric<u64>; 1] = [
    ("cachefs_pool_request_bytes_total", "Bytes that those requests moved.", |bytes| *bytes),
];

#[rustfmt::skip]
const SCHEDULES: [Metric<ScheduleStats>; 1] = [
    ("cachefs_schedule_failures_total", "Failures to take or thin snapshots by the clock.", |s| s.failures),
];

#[rustfmt::skip]
const OFFLINE: [Metric<OfflineStats>; 10] = [
    ("cachefs_source_away", "1 while the source cannot be reached.", |o| o.away.is_some().into()),
    ("cachefs_unsent_changes", "Changes that the source does not have.", |o| o.unsent_changes),
    ("cachefs_unsent_bytes", "Their content.", |o| o.unsent_bytes),
    ("cachefs_unsent_limit_bytes", "The most that their content may take.", |o| o.unsent_limit_bytes),
    ("cachefs_sent_changes_total", "Changes that were sent.", |o| o.sent_changes),
    ("cachefs_sent_bytes_total", "Their content.", |o| o.sent_bytes),
    ("cachefs_refused_changes", "Changes that the source will not take.", |o| o.refused_count),
    ("cachefs_conflicts", "Files that someone else changed too, and that have not been seen to.", |o| o.conflict_count),
    ("cachefs_pinned_bytes", "The content of pinned files.", |o| o.pinned_bytes),
    ("cachefs_pinned_files_to_fetch", "Pinned files that are not whole yet.", |o| o.pinned_files_to_fetch),
];

#[rustfmt::skip]
const SHARES: [Metric<ShareStats>; 3] = [
    ("cachefs_share_clients", "Other machines that have the source mounted.", |s| s.clients.len() as u64),
    ("cachefs_share_recalls_total", "Leases taken back for another machine.", |s| s.recalls),
    ("cachefs_share_evictions_total", "Clients that lost their leases and locks.", |s| s.evictions),
];

#[rustfmt::skip]
const CLIENTS: [Metric<ClientStats>; 6] = [
    ("cachefs_share_client_connected", "1 while the client has a connection.", |c| c.connected.into()),
    ("cachefs_share_client_requests_total", "Its requests.", |c| c.requests),
    ("cachefs_share_client_read_bytes_total", "Content that it has read.", |c| c.read_bytes),
    ("cachefs_share_client_written_bytes_total", "Content that it has written.", |c| c.written_bytes),
    ("cachefs_share_client_leases", "Files and directories that it may cache.", |c| c.leases),
    ("cachefs_share_client_locks", "Locks that it holds.", |c| c.locks),
];

#[rustfmt::skip]
const CONNECTIONS: [Metric<ConnectionStats>; 6] = [
    ("cachefs_connection_up", "1 while the share's owner can be reached.", |c| c.connected.into()),
    ("cachefs_connection_reconnects_total", "Connections that were made again.", |c| c.reconnects),
    ("cachefs_connection_round_trips_total", "Requests that waited for the owner.", |c| c.round_trips),
    ("cachefs_connection_recalls_total", "Leases that the owner took back.", |c| c.recalls),
    ("cachefs_connection_leases", "Files and directories that may be cached.", |c| c.leases),
    ("cachefs_connection_unconfirmed_bytes", "Writes kept in case the owner loses them.", |c| c.unconfirmed_bytes),
];

impl Stats {
    pub(crate) fn to_page(&self) -> Page {
        let (mut tiers, mut operations) = (Vec::new(), Vec::new());
        let (mut volumes, mut members) = (Vec::new(), Vec::new());
        let (mut pools, mut jobs, mut schedules) = (Vec::new(), Vec::new(), Vec::new());
        let (mut requests, mut transfers) = (Vec::new(), Vec::new());
        let mut offline = Vec::new();
        let (mut shares, mut clients, mut connections) = (Vec::new(), Vec::new(), Vec::new());
        for source in &self.sources {
            let mount: Labels = vec![
                ("source", &source.source),
                ("mount_point", &source.mount_point),
            ];
            let with = |name, value| [&mount[..], &[(name, value)]].concat();
            tiers.extend(source.tiers.iter().map(|t| (with("tier", &*t.tier), t)));
            operations.extend(
                source
                    .operations
                    .iter()
                    .map(|o| (with("operation", &o.operation), o)),
            );
            offline.extend(source.offline.iter().map(|o| (mount.clone(), o)));
            schedules.extend(source.schedule.iter().map(|s| (mount.clone(), s)));
            connections.extend(source.connection.iter().map(|c| (mount.clone(), c)));
            if let Some(share) = &source.share {
                clients.extend(
                    share
                        .clients
                        .iter()
                        .map(|c| (with("client", &c.address), c)),
                );
                shares.push((mount.clone(), share));
            }
            if let Some(pool) = source.volume.as_ref().and_then(|it| it.pool.as_ref()) {
                pools.push((mount.clone(), pool));
                jobs.extend(pool.job.iter().map(|j| (with("kind", &j.kind), j)));
                for (name, count) in &pool.requests {
                    match name.strip_suffix("_bytes") {
                        Some(direction) => transfers.push((with("direction", direction), count)),
                        None => requests.push((with("request", name), count)),
                    }
                }
            }
            if let Some(volume) = &source.volume {
                members.extend(volume.members.iter().map(|m| (with("member", &m.name), m)));
                volumes.push((mount, volume));
            }
        }
        let mut page = Page::default();
        families(&mut page, &MEMORY, &[(Vec::new(), &self.memory)]);
        families(&mut page, &TIERS, &tiers);
        families(&mut page, &OPERATIONS, &operations);
        page.family(
            "cachefs_operation_duration_seconds",
            Kind::Histogram,
            "How long calls took.",
        );
        for (labels, row) in &operations {
            page.histogram(labels, &row.within_seconds, row.calls, row.seconds);
        }
        families(&mut page, &VOLUMES, &volumes);
        families(&mut page, &MEMBERS, &members);
        families(&mut page, &POOLS, &pools);
        families(&mut page, &JOBS, &jobs);
        families(&mut page, &REQUESTS, &requests);
        families(&mut page, &TRANSFERS, &transfers);
        families(&mut page, &SCHEDULES, &schedules);
        families(&mut page, &OFFLINE, &offline);
        families(&mut page, &SHARES, &shares);
        families(&mut page, &CLIENTS, &clients);
        families(&mut page, &CONNECTIONS, &connections);
        page
    }
}

fn families<T>(page: &mut Page, metrics: &[Metric<T>], rows: &[(Labels, &T)]) {
    for (name, help, value) in metrics.iter().filter(|_| !rows.is_empty()) {
        page.family(
            name,
            if name.ends_with("_total") {
                Kind::Counter
            } else {
                Kind::Gauge
            },
            help,
        );
        for (labels, row) in rows {
            page.sample(labels, value(row) as f64);
        }
    }
}
