//! The log: `RUST_LOG` chooses its lines, and a reader that has left is no failure.

use std::io::{self, Write};

use tracing_subscriber::EnvFilter;

/// How a program logs. Filters are written as in `RUST_LOG`.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Log {
    usual: &'static str,
    forced: Option<&'static str>,
    bare: bool,
}

impl Log {
    /// A log of what `usual` lets through, unless `RUST_LOG` has a filter.
    pub fn new(usual: &'static str) -> Self {
        Self {
            usual,
            forced: None,
            bare: false,
        }
    }

    /// Also logs what `filter` lets through, whatever `RUST_LOG` says.
    pub fn also(mut self, filter: Option<&'static str>) -> Self {
        self.forced = filter;
        self
    }

    /// Leaves out each line's time and level.
    pub fn bare(mut self) -> Self {
        self.bare = true;
        self
    }

    /// Logs to standard error from now on.
    pub fn start(self) {
        self.start_with(io::stderr);
    }

    /// Logs from now on, each line in one write to a new `writer`.
    pub fn start_with<W: Write + 'static>(self, writer: fn() -> W) {
        let wanted = std::env::var("RUST_LOG").unwrap_or_default();
        let log = tracing_subscriber::fmt()
            .with_env_filter(self.filter(&wanted))
            .with_writer(writer)
            .with_target(false)
            // It would report a closed standard error on standard error, and panic.
            .log_internal_errors(false);
        match self.bare {
            true => log.without_time().with_level(false).init(),
            false => log.init(),
        }
    }

    fn filter(self, wanted: &str) -> EnvFilter {
        let is_filter = !wanted.trim().is_empty() && EnvFilter::try_new(wanted).is_ok();
        let chosen = if is_filter { wanted } else { self.usual };
        EnvFilter::new(format!("{chosen},{}", self.forced.unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rust_log_replaces_the_usual_filter_unless_it_is_empty_or_wrong() {
        for (wanted, forced, filter) in [
            ("", None, "warn"),
            ("disk=loud", None, "warn"),
            ("debug", None, "debug"),
            ("error", Some("server=debug"), "server=debug,error"),
        ] {
            let log = Log::new("warn").also(forced);
            assert_eq!(log.filter(wanted).to_string(), filter, "{wanted}");
        }
    }
}
