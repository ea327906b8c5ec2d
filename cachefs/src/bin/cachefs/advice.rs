//! What other sizes and policies would gain: a table and a recommendation for `stats`, and a chart
//! for `top`.

use anyhow::{Context, ensure};
use cachefs::{Advice, Estimate, MemoryStats};
use jbod_enclosure::format_size;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType};
use serde_json::json;

/// With fewer accesses there is nothing to go by.
const FEWEST_ACCESSES: u64 = 1000;
/// A smaller difference in the hit ratio may be the sample's.
const NOISE: f64 = 0.03;
/// What more memory must gain to be worth recommending.
const WORTH_MEMORY: f64 = 0.05;
/// What less memory may lose. Near a ratio of 1, that is already many more misses.
const NEGLIGIBLE: f64 = 0.005;

const COLOURS: [Color; 5] = [
    Color::Cyan,
    Color::Yellow,
    Color::Green,
    Color::Magenta,
    Color::Blue,
];

/// The estimates, with those of one size in each row, and the present policy first.
struct Curves<'a> {
    rows: Vec<&'a [Estimate]>,
    present: &'a Estimate,
}

fn percent(ratio: f64) -> String {
    format!("{:.0}%", 100.0 * ratio)
}

/// As `--cache-size` takes it, and no less than `bytes`.
fn size_flag(bytes: u64) -> String {
    match bytes.div_ceil(1 << 10) {
        kib if kib.is_multiple_of(1 << 20) => format!("{}G", kib >> 20),
        kib if kib.is_multiple_of(1 << 10) => format!("{}M", kib >> 10),
        kib => format!("{kib}K"),
    }
}

impl<'a> Curves<'a> {
    fn of(memory: &'a MemoryStats) -> Option<Self> {
        let estimates = &memory.advice.as_ref()?.estimates;
        let rows = Vec::from_iter(estimates.chunk_by(|a, b| a.size_bytes == b.size_bytes));
        let firsts = rows.iter().map(|row| &row[0]);
        let present = firsts.min_by_key(|it| it.size_bytes.abs_diff(memory.budget_bytes))?;
        Some(Self { rows, present })
    }

    /// The least memory that gets about all there is to get, with another policy only if that helps.
    fn best(&self) -> &'a Estimate {
        let now = self.present.hit_ratio;
        let choices = Vec::from_iter(self.rows.iter().map(|row| {
            let best = row
                .iter()
                .max_by(|a, b| a.hit_ratio.total_cmp(&b.hit_ratio));
            (best.filter(|it| it.hit_ratio >= row[0].hit_ratio + NOISE)).unwrap_or(&row[0])
        }));
        let at_present_size = (choices.iter()).find(|it| it.size_bytes == self.present.size_bytes);
        let free = at_present_size.map_or(now, |it| it.hit_ratio);
        let most = choices.iter().map(|it| it.hit_ratio).fold(free, f64::max);
        let enough = match most >= free + WORTH_MEMORY {
            true => most - NOISE,
            false => free - NEGLIGIBLE,
        };
        let mut good = choices.into_iter().filter(|it| it.hit_ratio >= enough);
        good.next().unwrap_or(self.present)
    }

    fn recommend(&self) -> String {
        let (present, best) = (self.present, self.best());
        let mut flags = Vec::new();
        if best.size_bytes != present.size_bytes {
            flags.push(format!("--cache-size {}", size_flag(best.size_bytes)));
        }
        if best.policy != present.policy {
            flags.push(format!("--policy {}", best.policy));
        }
        let (flags, then, now) = (
            flags.join(" "),
            percent(best.hit_ratio),
            percent(present.hit_ratio),
        );
        if flags.is_empty() {
            "Keep these settings: nothing that was tried would do much better.".into()
        } else if best.hit_ratio >= present.hit_ratio + NOISE {
            format!("Mount with {flags}: about {then} would hit, against {now} now.")
        } else {
            format!("Less memory would do: with {flags}, about {then} would still hit.")
        }
    }
}

fn recommendation(memory: &MemoryStats, advice: &Advice) -> String {
    match Curves::of(memory) {
        Some(curves) if advice.accesses >= FEWEST_ACCESSES => curves.recommend(),
        _ => "Too little has been read to tell. Run your usual work, and ask again.".into(),
    }
}

/// What `cachefs stats --advise` prints.
pub fn report(memory: &MemoryStats, as_json: bool) -> anyhow::Result<String> {
    let advice = (memory.advice.as_ref())
        .context("that mount's program is older, and gives no advice; mount it again")?;
    ensure!(
        memory.budget_bytes > 0,
        "the memory cache is off, so there is no size to compare with; mount with a --cache-size"
    );
    let recommendation = recommendation(memory, advice);
    if as_json {
        return Ok(serde_json::to_string_pretty(&json!({
            "accesses": advice.accesses,
            "estimates": advice.estimates,
            "recommendation": recommendation,
        }))?);
    }
    let Some(curves) = Curves::of(memory) else {
        return Ok(recommendation);
    };
    let width = |it: &Estimate| 2 + it.policy.len().max(8);
    let names = curves.rows[0]
        .iter()
        .map(|it| format!("{:>1$}", it.policy, width(it)));
    let mut lines = vec![
        format!(
            "Hit ratios without read-ahead, estimated from {} reads of blocks",
            advice.accesses
        ),
        format!("{:<10}{}", "SIZE", String::from_iter(names)),
    ];
    for row in &curves.rows {
        let cells = row
            .iter()
            .map(|it| format!("{:>1$.1}%", 100.0 * it.hit_ratio, width(it) - 1));
        let is_present = row[0].size_bytes == curves.present.size_bytes;
        let mark = if is_present {
            format!("  <- now, with {}", memory.policy)
        } else {
            String::new()
        };
        lines.push(format!(
            "{:<10}{}{mark}",
            format_size(row[0].size_bytes),
            String::from_iter(cells)
        ));
    }
    lines.push(recommendation);
    Ok(lines.join("\n"))
}

/// Draws the hit ratio against the size, with a line for each policy.
pub fn draw(frame: &mut Frame, area: Rect, memory: &MemoryStats) {
    let (Some(curves), Some(advice)) = (Curves::of(memory), &memory.advice) else {
        return frame.render_widget(
            "No curve yet: nothing has been read through the memory cache.",
            area,
        );
    };
    let points = Vec::from_iter((0..curves.rows[0].len()).map(|column| {
        let point = |(x, row): (usize, &&[Estimate])| Some((x as f64, row.get(column)?.hit_ratio));
        Vec::from_iter(curves.rows.iter().enumerate().filter_map(point))
    }));
    // The present policy is drawn last, on top.
    let lines = points.iter().zip(COLOURS).rev().map(|(points, colour)| {
        let line = Dataset::default().graph_type(GraphType::Line);
        line.marker(Marker::Braille).data(points).fg(colour)
    });
    let legend = (curves.rows[0].iter().zip(COLOURS))
        .map(|(it, colour)| format!("  {}", it.policy).fg(colour));
    let title = [Span::from("HIT RATIO BY SIZE").bold()]
        .into_iter()
        .chain(legend);
    let sizes = curves.rows.iter().map(|row| match row[0].size_bytes {
        size if size == curves.present.size_bytes => format!("[{}]", size_flag(size)),
        size => size_flag(size),
    });
    let block = Block::new().title(Line::from_iter(title));
    let chart = Chart::new(lines.collect())
        .block(block.title_bottom(recommendation(memory, advice)))
        .x_axis(
            Axis::default()
                .bounds([0.0, curves.rows.len() as f64 - 1.0])
                .labels(sizes),
        )
        .y_axis(
            Axis::default()
                .bounds([0.0, 1.0])
                .labels(["0%", "50%", "100%"]),
        );
    frame.render_widget(chart, area);
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    /// A cache of 256 MiB under fbr.
    fn memory(accesses: u64, fbr: [f64; 6], s3_fifo: [f64; 6]) -> MemoryStats {
        let estimates = (0..6).flat_map(|n| {
            [("fbr", fbr), ("s3-fifo", s3_fifo)].map(|(policy, ratios)| {
                json!({"policy": policy, "size_bytes": 64u64 << 20 << n, "hit_ratio": ratios[n]})
            })
        });
        let advice = json!({"accesses": accesses, "estimates": Vec::from_iter(estimates)});
        let memory =
            json!({"policy": "fbr", "budget_bytes": 256 << 20, "used_bytes": 0, "advice": advice});
        serde_json::from_value(memory).unwrap()
    }

    #[test]
    fn it_recommends_the_least_memory_that_gets_about_all_there_is() {
        let rising = [0.2, 0.4, 0.6, 0.61, 0.62, 0.63];
        let cliff = [0.0, 0.0, 0.0, 0.0, 0.9, 0.9];
        for (accesses, fbr, s3_fifo, expected) in [
            (999, cliff, cliff, "Too little"),
            (5000, rising, rising.map(|it| it + 0.01), "Keep these"),
            (
                5000,
                cliff,
                cliff,
                "with --cache-size 1G: about 90% would hit, against 0%",
            ),
            (
                5000,
                rising,
                rising.map(|it| it + 0.1),
                "with --policy s3-fifo: about 70%",
            ),
            (
                5000,
                [0.0; 6],
                cliff,
                "with --cache-size 1G --policy s3-fifo:",
            ),
            (
                5000,
                [0.5, 0.9, 0.9, 0.9, 0.9, 0.9],
                rising,
                "would do: with --cache-size 128M,",
            ),
        ] {
            let said = report(&memory(accesses, fbr, s3_fifo), false).unwrap();
            assert!(said.contains(expected), "{said}");
        }
    }

    #[test]
    fn the_chart_rises_where_the_ratio_does_and_fits_any_terminal() {
        let cliff = [0.0, 0.0, 0.0, 1.0, 1.0, 1.0];
        let screen = |width, height| {
            let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
            let memory = memory(5000, cliff, cliff);
            terminal
                .draw(|frame| draw(frame, frame.area(), &memory))
                .unwrap();
            terminal.backend().to_string()
        };
        (1..6).for_each(|size| drop(screen(size, size)));
        let shown = screen(80, 12);
        let is_dot = |it: char| ('\u{2801}'..='\u{28ff}').contains(&it);
        let starts = |label| {
            let line = shown.lines().find(|line| line.contains(label)).unwrap();
            line.chars().position(is_dot).unwrap()
        };
        assert!(starts("100%│") > 40 && starts("\"0%") < 10, "{shown}");
        assert!(
            shown.contains("[256M]") && shown.contains("--cache-size 512M"),
            "{shown}"
        );
    }
}
