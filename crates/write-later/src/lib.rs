//! A source over a far directory or bucket: it serves what it has seen while that is away, keeps
//! pinned trees, and with [`Mode::WriteLater`] takes changes into a store of its own.
//!
//! There is no log of operations. Each node knows its names and its version at the source, and
//! its names, attributes and written ranges here, and the sender makes the one like the other.
//!
//! | module | its job |
//! | --- | --- |
//! | `store` | Finding, making and checking the directory that has a source's rows and log |
//! | `tree` | Nodes and names in those rows, and every rule about them that needs no source |
//! | `remote`, `content` | Asking the source, and reading files from both places |
//! | `calls` | The [`Source`] that the mount sees |
//! | `send` | What to do next for each unsent node, doing it, and recovering from a crash |
//! | `pins`, `upkeep` | The other work in the background |

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod calls;
mod content;
mod error;
mod pins;
mod remote;
mod send;
mod shared;
mod status;
mod store;
#[cfg(test)]
mod tests;
mod tree;
mod upkeep;

use std::path::Path;
use std::sync::Arc;

pub use error::Error;
use jbod_source::{Errno, NodeId, Source};
pub use shared::Options;
use shared::Shared;
pub use status::{Conflict, Counts, Progress, Refusal, Status};
pub use store::{Mode, Store, unsent_in};
use tokio::sync::watch;

/// Paths are relative to the top of the source. Its commands may be cancelled by dropping them.
#[derive(Clone)]
pub struct WriteLater(Arc<Shared>);

impl WriteLater {
    /// `source` must answer `ENETDOWN` for as long as it cannot be reached, and `away` must say so.
    /// A new store needs it once.
    pub async fn start(
        store: Store,
        source: Arc<dyn Source>,
        away: watch::Receiver<bool>,
        options: Options,
    ) -> Result<Self, Error> {
        let is_new = store.is_new();
        let shared = Arc::new(Shared::new(store, source, away, options));
        if is_new {
            let top = shared.source.attributes(shared.own, NodeId::ROOT).await;
            let top = top.map_err(|cause| match cause {
                Errno::NETDOWN => Error::Away,
                cause => Error::Path {
                    path: ".".into(),
                    cause,
                },
            })?;
            shared.run(move |tree| tree.add_root(&top)).await?;
            shared.db.commit().await?;
        }
        shared.update_lists().await?;
        let [upkeep, pins, sender] = [(); 3].map(|()| shared.clone());
        shared.spawn(async move { upkeep.keep_up().await });
        shared.spawn(async move { pins.keep_pins_current().await });
        if shared.mode == Mode::WriteLater {
            shared.spawn(send::keep_sending(sender));
        }
        Ok(Self(shared))
    }

    /// Keeps a file or a tree whole and current from now on, and returns once it is.
    pub async fn pin(&self, path: &Path, progress: &Progress) -> Result<(), Error> {
        self.0.pin(path, progress).await
    }

    /// Takes away the pins at and under `path`.
    pub async fn unpin(&self, path: &Path) -> Result<(), Error> {
        self.0.unpin(path).await
    }

    /// Returns once every change so far is durable at the source, or has been refused again.
    pub async fn sync(&self, progress: &Progress) -> Result<(), Error> {
        send::sync(&self.0, progress).await
    }

    /// Gives up the refused changes at and under `path`, which then shows what the source has.
    pub async fn discard(&self, path: &Path) -> Result<(), Error> {
        send::discard(&self.0, &pins::normal(path)?).await
    }

    pub fn status(&self) -> Status {
        self.0.status()
    }
}
