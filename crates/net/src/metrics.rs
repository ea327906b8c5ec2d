//! Counters in Prometheus's text format, and just enough HTTP to be scraped.
//!
//! ```
//! use jbod_net::metrics::{Kind, Page};
//!
//! let mut page = Page::default();
//! page.family("cache_hits_total", Kind::Counter, "Look-ups that hit.")
//!     .sample(&[("source", "a\"b")], 3.0);
//! assert!(page.into_text().ends_with("cache_hits_total{source=\"a\\\"b\"} 3\n"));
//! ```

use std::collections::VecDeque;
use std::convert::Infallible;
use std::fmt::Write;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

const MOST_CONNECTIONS: usize = 32;
const LONGEST_REQUEST: u64 = 8 << 10;
const DEADLINE: Duration = Duration::from_secs(10);

/// How the values of a metric behave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// They only grow. The name ends in `_total`.
    Counter,
    /// They rise and fall.
    Gauge,
    /// They are counts of observations up to each of several bounds.
    Histogram,
}

/// The answer to one scrape. Only label values can come from outside, and they are escaped.
#[derive(Debug, Default)]
pub struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    /// Starts a metric, to which the samples that follow belong.
    pub fn family(&mut self, name: &'static str, kind: Kind, help: &'static str) -> &mut Self {
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self.family = name;
        self
    }

    /// Adds one value.
    pub fn sample(&mut self, labels: &[(&'static str, &str)], value: f64) -> &mut Self {
        self.line("", labels, value)
    }

    /// Adds one histogram. `within` has each bound, and how many of `count` were at most that.
    pub fn histogram(
        &mut self,
        labels: &[(&'static str, &str)],
        within: &[(f64, u64)],
        count: u64,
        sum: f64,
    ) -> &mut Self {
        let buckets = within
            .iter()
            .map(|&(bound, count)| (bound.to_string(), count));
        for (bound, count) in buckets.chain([("+Inf".into(), count)]) {
            self.line(
                "_bucket",
                &[labels, &[("le", &bound)]].concat(),
                count as f64,
            );
        }
        self.line("_sum", labels, sum)
            .line("_count", labels, count as f64)
    }

    fn line(&mut self, suffix: &str, labels: &[(&'static str, &str)], value: f64) -> &mut Self {
        let pair = |(name, value): &(&str, &str)| {
            let value = value
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            format!("{name}=\"{value}\"")
        };
        let labels = labels.iter().map(pair).collect::<Vec<_>>().join(",");
        let (open, close) = if labels.is_empty() {
            ("", "")
        } else {
            ("{", "}")
        };
        let _ = writeln!(
            self.text,
            "{}{suffix}{open}{labels}{close} {value}",
            self.family
        );
        self
    }

    /// The page as it is served.
    pub fn into_text(self) -> String {
        self.text
    }
}

/// Answers `GET /metrics` with a page from `render`, until the future is dropped.
///
/// A request has 8 KiB and 10 seconds. Past 32 connections, the oldest is closed.
pub async fn serve(
    listener: TcpListener,
    render: impl Fn() -> Page + Send + Sync + 'static,
) -> Infallible {
    let (render, mut open) = (Arc::new(render), VecDeque::<AbortOnDropHandle<_>>::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() == MOST_CONNECTIONS {
            open.pop_front();
        }
        let task = tokio::spawn(timeout(DEADLINE, answer(stream, render.clone())));
        open.push_back(AbortOnDropHandle::new(task));
    }
}

async fn answer(mut stream: TcpStream, render: Arc<impl Fn() -> Page>) -> io::Result<()> {
    let (mut request, mut limited) = (Vec::new(), (&mut stream).take(LONGEST_REQUEST));
    while !request.ends_with(b"\r\n\r\n") && !request.ends_with(b"\n\n") {
        if limited.read_buf(&mut request).await? == 0 {
            return Ok(());
        }
    }
    let mut words = request.split(|byte| b" ?".contains(byte));
    let (method, path) = (
        words.next().unwrap_or_default(),
        words.next().unwrap_or_default(),
    );
    let (status, body) = match (method, path) {
        (b"GET" | b"HEAD", b"/metrics" | b"/") => ("200 OK", render().into_text()),
        _ => ("404 Not Found", "only GET /metrics is served here\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == b"HEAD" { "" } else { &body }
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}
