//! Lays statistics out as tables, 80 columns wide, for `stats` and `top`.

mod share;

use std::time::Duration;

use cachefs::{OperationStats, SourceStats, Stats, TierStats};
use jbod_array::{Health, MemberState, PoolStatus, Status};
use jbod_enclosure::format_size;

use self::share::{connection_rows, owner_rows};

const NAME_WIDTH: usize = 56;
const BAR_WIDTH: usize = 40;

/// How much a line should stand out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Title,
    Heading,
    Plain,
    Trouble,
}

pub type Line = (Tone, String);

pub fn text(lines: &[Line]) -> String {
    lines
        .iter()
        .map(|(_, line)| line.as_str())
        .collect::<Vec<_>>()
        .join("\n")
}

/// Counts cover the time since `earlier`, or since the start.
pub fn lines(now: &Stats, earlier: Option<&Stats>) -> Vec<Line> {
    let seconds = now.uptime_seconds - earlier.map_or(0.0, |earlier| earlier.uptime_seconds);
    let summary = format!(
        "up {}, memory cache {} of {} ({})",
        humantime::format_duration(Duration::from_secs(now.uptime_seconds as u64)),
        format_size(now.memory.used_bytes),
        format_size(now.memory.budget_bytes),
        now.memory.policy,
    );
    let mut lines = vec![(Tone::Plain, summary)];
    for source in &now.sources {
        let same = |old: &&SourceStats| old.mount_point == source.mount_point;
        let old = earlier.and_then(|earlier| earlier.sources.iter().find(same));
        lines.push((Tone::Plain, String::new()));
        lines.push((
            Tone::Title,
            format!("{} on {}", source.source, source.mount_point),
        ));
        lines.push((
            Tone::Heading,
            row([
                "CACHE",
                "HIT RATIO",
                "HELD",
                "DIRTY",
                "LOADS",
                "WRITE-BACKS",
                "EVICTIONS",
            ]),
        ));
        for (index, tier) in source.tiers.iter().enumerate() {
            lines.push((
                Tone::Plain,
                tier_row(tier, old.and_then(|old| old.tiers.get(index))),
            ));
        }
        lines.push((
            Tone::Heading,
            row([
                "OPERATION",
                "CALLS",
                "BYTES",
                "A SECOND",
                "MEAN",
                "99% WITHIN",
                "ERRORS",
            ]),
        ));
        for (index, operation) in source.operations.iter().enumerate() {
            lines.push(operation_row(
                operation,
                old.and_then(|old| old.operations.get(index)),
                seconds,
            ));
        }
        lines.extend(source.offline.iter().flat_map(crate::offline::rows));
        if let Some(share) = &source.share {
            lines.extend(owner_rows(share, old.and_then(|old| old.share.as_ref())));
        }
        if let Some(connection) = &source.connection {
            let old = old.and_then(|old| old.connection.as_ref());
            lines.extend(connection_rows(connection, old));
        }
        if let Some(schedule) = &source.schedule {
            lines.push((Tone::Plain, format!("snapshots: {}", schedule.rules)));
            let problem = schedule.problem.iter();
            lines.extend(problem.map(|it| (Tone::Trouble, format!("snapshots fail: {it}"))));
        }
        if let Some(volume) = &source.volume {
            if let Some(pool) = &volume.pool {
                let old = old.and_then(|old| old.volume.as_ref()?.pool.as_ref());
                lines.extend(pool_rows(pool, old));
            }
            lines.extend(member_rows(volume));
            if volume.pool.is_none() && volume.name != source.source {
                lines.push((
                    Tone::Plain,
                    format!("next time, mount it as {}", volume.name),
                ));
            }
        }
    }
    // Names come from users and peers, and must not steer the terminal.
    let printable = |line: String| line.replace(char::is_control, "\u{fffd}");
    lines
        .into_iter()
        .map(|(tone, line)| (tone, printable(line)))
        .collect()
}

fn row<T: AsRef<str>>(cells: [T; 7]) -> String {
    let [name, a, b, c, d, e, f] = cells.each_ref().map(AsRef::as_ref);
    format!("{name:<10}{a:>11}{b:>12}{c:>12}{d:>11}{e:>13}{f:>11}")
}

fn tier_row(now: &TierStats, old: Option<&TierStats>) -> String {
    let since = |count: fn(&TierStats) -> u64| count(now).saturating_sub(old.map_or(0, count));
    let (hits, misses) = (since(|tier| tier.hits), since(|tier| tier.misses));
    row([
        now.tier.clone(),
        match hits + misses {
            0 => "-".into(),
            lookups => format!("{:.1}%", 100.0 * hits as f64 / lookups as f64),
        },
        format_size(now.held_bytes),
        format_size(now.dirty_bytes),
        since(|tier| tier.loads).to_string(),
        since(|tier| tier.write_backs).to_string(),
        since(|tier| tier.evictions).to_string(),
    ])
}

fn operation_row(now: &OperationStats, old: Option<&OperationStats>, seconds: f64) -> Line {
    let since = |count: fn(&OperationStats) -> u64| count(now).saturating_sub(old.map_or(0, count));
    let (calls, bytes, errors) = (since(|o| o.calls), since(|o| o.bytes), since(|o| o.errors));
    let (mut mean, mut nearly_all) = ("-".to_owned(), "-".to_owned());
    if calls > 0 {
        mean = duration((now.seconds - old.map_or(0.0, |old| old.seconds)) / calls as f64);
        let mut bounds = now.within_seconds.iter().enumerate();
        let covering = bounds.find(|&(index, &(_, within))| {
            let before = old
                .and_then(|old| old.within_seconds.get(index))
                .map_or(0, |old| old.1);
            within.saturating_sub(before) * 100 >= calls * 99
        });
        nearly_all = covering.map_or("very long".into(), |(_, &(bound, _))| duration(bound));
    }
    let rate = format_size((bytes as f64 / seconds) as u64);
    let cells = [
        now.operation.clone(),
        calls.to_string(),
        format_size(bytes),
        rate,
        mean,
        nearly_all,
        errors.to_string(),
    ];
    (
        if errors > 0 {
            Tone::Trouble
        } else {
            Tone::Plain
        },
        row(cells),
    )
}

fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{:.0} µs", seconds * 1e6),
        ..1.0 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}

fn progress_row(work: &str, done: u64, total: u64) -> Line {
    let share = done.min(total) as f64 / total.max(1) as f64;
    let bar = "#".repeat((share * BAR_WIDTH as f64) as usize);
    let (done, total) = (format_size(done), format_size(total));
    let line = format!("{work} [{bar:.<BAR_WIDTH$}] {done} of {total}");
    (Tone::Plain, line)
}

fn pool_rows(now: &PoolStatus, old: Option<&PoolStatus>) -> Vec<Line> {
    let since =
        |count: &dyn Fn(&PoolStatus) -> u64| count(now).saturating_sub(old.map_or(0, count));
    let heading = [
        "POOL",
        "USED",
        "FREE",
        "WRITTEN",
        "TO MEMBERS",
        "DEGRADED",
        "LOST",
    ];
    let cells = [
        now.redundancy.clone(),
        format_size(now.used_bytes),
        format_size(now.free_bytes),
        format_size(since(&|pool| pool.written_bytes)),
        format_size(since(&|pool| pool.member_written_bytes)),
        format_size(now.degraded_bytes),
        format_size(now.lost_bytes),
    ];
    let tone = match now.degraded_bytes | now.lost_bytes {
        0 => Tone::Plain,
        _ => Tone::Trouble,
    };
    let mut lines = vec![(Tone::Heading, row(heading)), (tone, row(cells))];
    let requests = now.requests.keys().map(|name| {
        let count = since(&|pool| pool.requests.get(name).copied().unwrap_or(0));
        match name.strip_suffix("_bytes") {
            Some(direction) => format!("{direction} {}", format_size(count)),
            None => format!("{name} {count}"),
        }
    });
    if !now.requests.is_empty() {
        let requests = Vec::from_iter(requests).join(", ");
        lines.push((Tone::Plain, format!("requests: {requests}")));
    }
    let job = now.job.iter();
    lines.extend(job.map(|job| progress_row(&job.kind, job.done, job.total)));
    lines
}

fn member_rows(volume: &Status) -> Vec<Line> {
    let row = |name: &str, state: &str, behind: &str| {
        // What a pool's member has missed is among the pool's degraded bytes.
        if volume.pool.is_some() {
            return format!("{name:<NAME_WIDTH$}{state:>24}");
        }
        format!("{name:<NAME_WIDTH$}{state:>13}{behind:>11}")
    };
    let mut lines = Vec::new();
    if !volume.members.is_empty() {
        lines.push((Tone::Heading, row("MEMBER", "STATE", "BEHIND")));
    }
    for member in &volume.members {
        let tone = match member.state {
            MemberState::Current => Tone::Plain,
            _ => Tone::Trouble,
        };
        let mut name = &*member.name;
        // Padding counts characters, so only in ASCII does it line the columns up.
        if name.len() > NAME_WIDTH || !name.is_ascii() {
            lines.push((tone, std::mem::take(&mut name).to_owned()));
        }
        let behind = format_size(member.behind_bytes);
        lines.push((tone, row(name, &member.state.to_string(), &behind)));
    }
    if let Some(resync) = volume.resync.filter(|_| volume.pool.is_none()) {
        lines.push(progress_row("resync", resync.done, resync.total));
    }
    if volume.health != Health::Healthy {
        let of_members = volume.members.iter().flat_map(|member| &member.problem);
        let mut causes = Vec::from_iter(volume.problem.iter().chain(of_members));
        causes.dedup();
        let told = causes
            .iter()
            .map(|cause| format!("{}: {cause}", volume.health));
        let untold = causes.is_empty().then(|| volume.health.to_string());
        lines.extend(told.chain(untold).map(|line| (Tone::Trouble, line)));
    }
    lines
}
