//! A mount that outlasts its source's absence: `--offline` and `--write-later`.
//!
//! Its stack, from the top, is the file cache, the write-later source with its store, the
//! reconnecting source, and the directory or the bucket.

mod opening;
mod refusal;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jbod_enclosure::format_size;
use jbod_reconnect::Monitor;
use jbod_source::Caller;
use jbod_write_later::Error::{Away, Refused};
use jbod_write_later::{Progress, WriteLater};
pub(crate) use opening::{disk_cache_size, open};
pub(crate) use refusal::{check_options, refuse_if_unsent, store_name};
use rustix::process::{getegid, geteuid};
use tokio::time::timeout;

use crate::stats::{Conflict, OfflineStats, RefusedChange};

pub(crate) struct Offline {
    pub source: WriteLater,
    monitor: Arc<Monitor>,
    writes_later: bool,
    timeout: Duration,
    /// What to run to send what this mount leaves unsent.
    sending_command: String,
}

impl Offline {
    /// A source that has just come back need not wait for its next probe.
    pub async fn look_for_source(&self) {
        if self.monitor.cause().is_some() {
            let _ = self.monitor.check().await;
        }
    }

    /// Returns once the source has all changes made so far.
    pub async fn send(&self, progress: &Progress) -> Result<(), String> {
        let sent = self.source.sync(progress).await;
        sent.map_err(|error| self.explain(&error))
    }

    pub async fn pin(&self, path: &Path, progress: &Progress) -> Result<(), String> {
        self.look_for_source().await;
        let pinned = self.source.pin(path, progress).await;
        pinned.map_err(|error| match error {
            Away if self
                .source
                .status()
                .pins
                .iter()
                .any(|it| path == Path::new(it)) =>
            {
                format!(
                    "{}. The pin stays, and is fetched then",
                    self.explain(&error)
                )
            }
            error => self.explain(&error),
        })
    }

    pub async fn unpin(&self, path: &Path) -> Result<(), String> {
        self.source.unpin(path).await.map_err(|it| it.to_string())
    }

    pub async fn discard(&self, path: &Path) -> Result<(), String> {
        self.source.discard(path).await.map_err(|it| it.to_string())
    }

    fn explain(&self, error: &jbod_write_later::Error) -> String {
        match (error, self.monitor.cause()) {
            (Away, Some(cause)) => format!("its source is away: {cause}"),
            (Refused { count, first }, _) => {
                let example = first
                    .first()
                    .map(|it| format!(", such as {:?}: {}", it.path, it.cause));
                format!(
                    "its source refuses {count} change(s){}; mend that and sync again, or give them up with `cachefs discard`",
                    example.unwrap_or_default()
                )
            }
            _ => error.to_string(),
        }
    }

    /// Sends for one timeout at most, before the source is closed. Tells the user what is left.
    pub async fn finish(&self) -> Option<String> {
        if self.source.status().unsent_changes == 0 {
            return None;
        }
        let sent = timeout(self.timeout, async {
            self.look_for_source().await;
            self.send(&Progress::default()).await
        });
        let why = match (sent.await, self.monitor.cause()) {
            (Ok(Ok(())), _) => return None,
            (_, Some(_)) => "the source is away",
            (Ok(Err(_)), None) => "the source did not take them",
            (Err(_), None) => "sending takes longer than --timeout",
        };
        let left = self.source.status();
        let (count, size) = (left.unsent_changes, format_size(left.unsent_bytes));
        let notice = format!(
            "{count} change(s), {size}, stay unsent in the cache directory, because {why}; to send them, run `{}`",
            self.sending_command
        );
        tracing::warn!("{notice}");
        Some(notice)
    }

    pub fn stats(&self) -> OfflineStats {
        let status = self.source.status();
        let refused = status.refused.into_iter().map(|it| RefusedChange {
            path: it.path,
            cause: it.cause,
        });
        let conflicts = status.conflicts.into_iter().map(|it| Conflict {
            path: it.path,
            kept_as: it.kept_as,
            what: it.what,
            time: it.time,
        });
        OfflineStats {
            away: self.monitor.cause(),
            writes_later: self.writes_later,
            unsent_changes: status.unsent_changes,
            unsent_bytes: status.unsent_bytes,
            unsent_limit_bytes: status.share,
            sent_changes: status.sent_changes,
            sent_bytes: status.sent_bytes,
            pins: status.pins,
            pinned_files: status.pinned_files,
            pinned_bytes: status.pinned_bytes,
            pinned_files_to_fetch: status.pins_to_fetch,
            refused_count: status.refused_changes,
            refused: refused.collect(),
            conflict_count: status.conflict_count,
            conflicts: conflicts.collect(),
        }
    }
}

/// This process, as the maker of a call.
pub(crate) fn own_caller() -> Caller {
    Caller {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        pid: 0,
        umasked: 0,
    }
}
