//! `cachefs top`: the tables of `stats`, for the last second, redrawn in the terminal, and
//! beneath them the curve of `--advise`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use cachefs::Stats;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::Paragraph;
use ratatui::{DefaultTerminal, Frame};

use crate::advice;
use crate::report::{self, Tone};

const INTERVAL: Duration = Duration::from_secs(1);
/// With fewer rows to spare, the curve is shown only when asked for.
const CHART_ROWS: u16 = 8;

struct Screen {
    latest: Stats,
    previous: Option<Stats>,
    totals: bool,
    only_chart: bool,
    scroll: usize,
}

pub fn run(point: &Path) -> anyhow::Result<()> {
    let latest = Stats::of_mount(point)?;
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; use `cachefs stats` in a pipe or a script"
    );
    let mut terminal = ratatui::try_init()?;
    let result = Screen {
        latest,
        previous: None,
        totals: false,
        only_chart: false,
        scroll: 0,
    }
    .watch(point, &mut terminal);
    ratatui::restore();
    result
}

impl Screen {
    fn watch(mut self, point: &Path, terminal: &mut DefaultTerminal) -> anyhow::Result<()> {
        let mut due = Instant::now() + INTERVAL;
        loop {
            terminal.draw(|frame| self.draw(frame))?;
            if !event::poll(due.saturating_duration_since(Instant::now()))? {
                self.previous = Some(std::mem::replace(&mut self.latest, Stats::of_mount(point)?));
                due = Instant::now() + INTERVAL;
            } else if let Event::Key(key) = event::read()? {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    KeyCode::Char('t') => self.totals = !self.totals,
                    KeyCode::Char('c') => self.only_chart = !self.only_chart,
                    KeyCode::Up | KeyCode::Char('k') => self.scroll = self.scroll.saturating_sub(1),
                    KeyCode::Down | KeyCode::Char('j') => self.scroll += 1,
                    _ => {}
                }
            }
        }
    }

    fn draw(&mut self, frame: &mut Frame) {
        let [body, footer] =
            Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
        let earlier = self.previous.as_ref().filter(|_| !self.totals);
        let mut lines = Vec::new();
        for (tone, text) in report::lines(&self.latest, earlier) {
            let parts = wrap(&text, body.width.into()).into_iter();
            lines.extend(parts.map(|part| Line::styled(part, style(tone))));
        }
        if self.only_chart {
            lines.clear();
        }
        let tables = Constraint::Length(lines.len().try_into().unwrap_or(u16::MAX));
        let [_, spare] = Layout::vertical([tables, Constraint::Fill(1)]).areas(body);
        if self.only_chart || spare.height >= CHART_ROWS {
            advice::draw(frame, spare, &self.latest.memory);
        }
        let hidden = lines.len().saturating_sub(body.height.into());
        self.scroll = self.scroll.min(hidden);
        let more = match hidden - self.scroll {
            0 => String::new(),
            below => format!("  ({below} more below)"),
        };
        frame.render_widget(Paragraph::new(lines.split_off(self.scroll)), body);
        let period = if earlier.is_some() {
            "The last second"
        } else {
            "Since the start"
        };
        frame.render_widget(
            Line::from(format!(
                "{period}.  t: totals  c: curve  ↑↓: scroll  q: quit{more}"
            ))
            .reversed(),
            footer,
        );
    }
}

/// Breaks `text` into lines of at most `width` columns, at spaces where it can.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let fits = |line: &str| Line::raw(line.trim_end()).width() <= width;
    let (mut lines, mut line) = (Vec::new(), String::new());
    for word in text.split_inclusive(' ') {
        if fits(word) && !fits(&format!("{line}{word}")) {
            lines.push(std::mem::take(&mut line));
        }
        for character in word.chars() {
            if !character.is_whitespace() && !fits(&format!("{line}{character}")) {
                lines.push(std::mem::take(&mut line));
            }
            line.push(character);
        }
    }
    lines.push(line);
    lines
}

fn style(tone: Tone) -> Style {
    match tone {
        Tone::Title => Style::new().bold().cyan(),
        Tone::Heading => Style::new().bold(),
        Tone::Plain => Style::new(),
        Tone::Trouble => Style::new().red(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_is_broken_and_loses_nothing() {
        assert_eq!(wrap("", 8), [""]);
        assert_eq!(wrap("a      b", 8), ["a      b"]);
        assert_eq!(wrap("degraded: one two", 9), ["degraded: ", "one two"]);
        assert_eq!(
            wrap("on /very/long/path", 8),
            ["on /very", "/long/pa", "th"]
        );
        assert_eq!(wrap("写真写真写", 8), ["写真写真", "写"]);
    }
}
