//! Lays statistics out as tables, 80 columns wide, for `stats` and `top`.

use std::time::Duration;

use cachefs::{OperationStats, SourceStats, Stats, TierStats};
use jbod_enclosure::format_size;
use mdadm_client::array::{Health, MemberState, Status};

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
        lines.extend(source.volume.iter().flat_map(member_rows));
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
        format_size(now.bytes_held),
        format_size(now.bytes_dirty),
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

fn member_rows(volume: &Status) -> Vec<Line> {
    let mut lines = Vec::new();
    if !volume.members.is_empty() {
        lines.push((
            Tone::Heading,
            format!("{:<56}{:>13}{:>11}", "MEMBER", "STATE", "BEHIND"),
        ));
    }
    for member in &volume.members {
        let tone = if member.state == MemberState::Current {
            Tone::Plain
        } else {
            Tone::Trouble
        };
        let behind = format_size(member.behind_bytes);
        lines.push((
            tone,
            format!("{:<56}{:>13}{behind:>11}", member.name, member.state),
        ));
    }
    if let Some(resync) = volume.resync {
        let filled =
            (resync.done.min(resync.total) as f64 / resync.total.max(1) as f64 * 40.0) as usize;
        let (done, total) = (format_size(resync.done), format_size(resync.total));
        lines.push((
            Tone::Plain,
            format!("resync [{:.<40}] {done} of {total}", "#".repeat(filled)),
        ));
    }
    if volume.health != Health::Healthy {
        let cause = volume
            .problem
            .iter()
            .chain(volume.members.iter().filter_map(|m| m.problem.as_ref()))
            .next();
        lines.push((
            Tone::Trouble,
            format!(
                "{}{}",
                volume.health,
                cause.map_or(String::new(), |cause| format!(": {cause}"))
            ),
        ));
    }
    lines
}
