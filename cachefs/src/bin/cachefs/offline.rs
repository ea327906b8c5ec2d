//! `cachefs sync`, `pin`, `unpin` and `discard`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use cachefs::requests::{self, Counts, RequestError};
use cachefs::{Conflict, OfflineStats, Stats};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jbod_cli::daemon::tell;
use jbod_cli::{one_line, say};
use jbod_enclosure::format_size;

use crate::report::{Line, Tone};

/// Off a terminal, progress is a line this often.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cachefs sync ./mnt")]
pub struct Sync {
    /// The folder that `cachefs mount` was given
    #[arg(value_name = "MOUNTPOINT")]
    point: PathBuf,
}

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  cachefs pin ./mnt/thesis ./mnt/notes.txt\n  cachefs pin --list ./mnt"
)]
pub struct Pin {
    /// Files or folders in a mount that has --offline or --write-later
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Pin nothing, and print what is pinned at, under or above each PATH
    #[arg(long)]
    list: bool,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cachefs unpin ./mnt/thesis")]
pub struct Unpin {
    /// What `cachefs pin` was given
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cp ./mnt/theirs/report ~ && cachefs discard ./mnt/theirs/report"
)]
pub struct Discard {
    /// A refused file, as `cachefs stats` names it, or a folder above it
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Sync {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let conflicts = || {
            let offline = offline_stats(&self.point).ok().flatten();
            offline.map(|it| (it.conflict_count, it.conflicts))
        };
        let (known_count, known) = conflicts().unwrap_or_default();
        let synced = requests::sync(&self.point, meter("sending", "change"));
        let (count, conflicts) = conflicts().unwrap_or_default();
        let new = Vec::from_iter(conflicts.iter().filter(|it| !known.contains(it)));
        new.iter().for_each(|it| tell(&conflict(it)));
        if let more @ 1.. = count.saturating_sub(known_count + new.len() as u64) {
            tell(&format!("{more} more conflict(s); look for *.conflict-*"));
        }
        let counts = synced?;
        if counts.files > 0 {
            tell(&format!(
                "sent {}",
                amount(counts.files, "change", counts.bytes)
            ));
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Pin {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        if self.list {
            self.paths.iter().try_for_each(|path| list(path))?;
            return Ok(ExitCode::SUCCESS);
        }
        Ok(each(&self.paths, |path| {
            let counts = requests::pin(path, meter("fetching", "file"))?;
            let amount = amount(counts.files, "file", counts.bytes);
            tell(&format!("pinned {}: {amount}", path.display()));
            Ok(())
        }))
    }
}

impl Unpin {
    pub fn run(self) -> ExitCode {
        each(&self.paths, requests::unpin)
    }
}

impl Discard {
    pub fn run(self) -> ExitCode {
        each(&self.paths, requests::discard)
    }
}

/// One that fails does not keep the others from their turn.
fn each(paths: &[PathBuf], ask: impl Fn(&Path) -> Result<(), RequestError>) -> ExitCode {
    let mut code = ExitCode::SUCCESS;
    for error in paths.iter().filter_map(|path| ask(path).err()) {
        crate::complain(&error.into());
        code = ExitCode::FAILURE;
    }
    code
}

fn offline_stats(path: &Path) -> anyhow::Result<Option<OfflineStats>> {
    let (point, _) = requests::locate(path)?;
    let mut sources = Stats::of_mount(&point)?.sources.into_iter();
    let source = sources.find(|it| it.mount_point == point.to_string_lossy());
    Ok(source.and_then(|it| it.offline))
}

fn list(path: &Path) -> anyhow::Result<()> {
    let (point, within) = requests::locate(path)?;
    for pin in offline_stats(path)?.map(|it| it.pins).unwrap_or_default() {
        let (pin, asked) = (point.join(pin), point.join(&within));
        if pin.starts_with(&asked) || asked.starts_with(&pin) {
            say(one_line(PathBuf::from_iter(&pin).display()))?;
        }
    }
    Ok(())
}

/// What `stats` and `top` show.
pub fn rows(stats: &OfflineStats) -> Vec<Line> {
    let mut lines = vec![match &stats.away {
        Some(cause) => (Tone::Trouble, format!("the source is away: {cause}")),
        None => (Tone::Plain, "the source answered when last asked".into()),
    }];
    if stats.writes_later {
        let unsent = amount(stats.unsent_changes, "change", stats.unsent_bytes);
        let sent = amount(stats.sent_changes, "change", stats.sent_bytes);
        let limit = format_size(stats.unsent_limit_bytes);
        lines.push((
            Tone::Plain,
            format!("unsent: {unsent} of {limit}; sent: {sent}"),
        ));
    }
    if !stats.pins.is_empty() {
        let pinned = amount(stats.pinned_files, "file", stats.pinned_bytes);
        lines.push(match stats.pinned_files_to_fetch {
            0 => (Tone::Plain, format!("pinned: {pinned}")),
            count => (
                Tone::Trouble,
                format!("pinned: {pinned}; {count} still to fetch"),
            ),
        });
    }
    let more = |count: u64, shown: usize, what: &str| {
        let more = count.saturating_sub(shown as u64);
        (more > 0).then(|| format!("and {more} more {what}"))
    };
    let refused = (stats.refused.iter()).map(|it| format!("refused: {}: {}", it.path, it.cause));
    let trouble = refused
        .chain(more(stats.refused_count, stats.refused.len(), "refused"))
        .chain(stats.conflicts.iter().map(conflict))
        .chain(more(
            stats.conflict_count,
            stats.conflicts.len(),
            "conflicts",
        ));
    lines.extend(trouble.map(|line| (Tone::Trouble, line)));
    lines
}

fn conflict(
    Conflict {
        path,
        what,
        kept_as,
        ..
    }: &Conflict,
) -> String {
    match kept_as {
        Some(copy) => format!("conflict: {path}: {what}; ours is {copy}"),
        None => format!("conflict: {path}: {what}"),
    }
}

fn amount(count: u64, of: &str, bytes: u64) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {of}{plural}, {}", format_size(bytes))
}

/// Shows progress on standard error. On a terminal that is a bar, which leaves nothing behind.
fn meter(doing: &'static str, unit: &'static str) -> impl FnMut(Counts) {
    let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {msg}");
    let bar = ProgressBar::no_length()
        .with_style(style.expect("the template is valid").progress_chars("=> "))
        .with_prefix(doing)
        .with_finish(ProgressFinish::AndClear);
    let mut told = Instant::now();
    move |counts| {
        let (done, total) = (format_size(counts.bytes), format_size(counts.total_bytes));
        let text = match counts.total_files {
            0 => "waiting for the source".to_owned(),
            all => format!("{} of {all} {unit}s, {done} of {total}", counts.files),
        };
        if io::stderr().is_terminal() {
            // A file costs a round trip, however small it is.
            bar.set_length(counts.total_bytes + (counts.total_files << 16));
            bar.set_position(counts.bytes + (counts.files << 16));
            bar.set_message(text);
        } else if told.elapsed() >= LINE_INTERVAL {
            told = Instant::now();
            tell(&format!("{doing}: {text}"));
        }
    }
}
