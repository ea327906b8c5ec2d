//! `cachefs top`: the tables of `stats`, for the last second, redrawn in the terminal.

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

use crate::report::{self, Tone};

const INTERVAL: Duration = Duration::from_secs(1);

struct Screen {
    latest: Stats,
    previous: Option<Stats>,
    totals: bool,
    scroll: u16,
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
        let lines = report::lines(&self.latest, earlier);
        self.scroll = self
            .scroll
            .min((lines.len() as u16).saturating_sub(body.height));
        let styled = lines
            .into_iter()
            .map(|(tone, text)| Line::styled(text, style(tone)));
        frame.render_widget(
            Paragraph::new(styled.collect::<Vec<_>>()).scroll((self.scroll, 0)),
            body,
        );
        let period = if earlier.is_some() {
            "The last second"
        } else {
            "Since the start"
        };
        frame.render_widget(
            Line::from(format!("{period}.  t: totals  ↑↓: scroll  q: quit")).reversed(),
            footer,
        );
    }
}

fn style(tone: Tone) -> Style {
    match tone {
        Tone::Title => Style::new().bold().cyan(),
        Tone::Heading => Style::new().bold(),
        Tone::Plain => Style::new(),
        Tone::Trouble => Style::new().red(),
    }
}
