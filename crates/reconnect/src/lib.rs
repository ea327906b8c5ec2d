//! A directory or a bucket as a source that may be away, from the start or at any time.
//!
//! [`Reconnecting`] fails with `ENETDOWN` for, and only for, what cannot be reached: at once while
//! that is known, and never with `ENOENT` or an empty listing. A change that fails so may have been
//! made. Nothing is probed while calls succeed in good time.
//!
//! `monitor` decides whether the source is away, `calls` puts each call under it, and `directory`
//! and `bucket` are the two kinds of [`Remote`].

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod bucket;
mod calls;
mod directory;
mod monitor;
mod origin;

use std::sync::Arc;

use async_trait::async_trait;
pub use calls::Reconnecting;
pub use directory::RemoteDirectory;
use jbod_source::{Behaviour, Source};
pub use monitor::Monitor;
pub use origin::OriginStore;

/// Storage that can be asked whether it is there.
#[async_trait]
pub trait Remote: Send + Sync + 'static {
    fn traits(&self) -> Traits;

    /// Asks it now. The error says why it cannot be reached, for people. It may never return.
    async fn probe(&self) -> Result<(), String>;

    /// Always the same, and there once a probe has succeeded.
    fn source(&self) -> Option<Arc<dyn Source>>;
}

/// What must be known of a [`Source`] before it has been reached. See the methods of these names.
#[derive(Debug, Clone, Copy)]
pub struct Traits {
    pub behaviour: Behaviour,
    pub bypasses_page_cache: bool,
    pub has_acls: bool,
    pub puts_whole_files: bool,
    /// It ends its own calls, and can tell slow progress from none.
    pub has_timeouts: bool,
    /// A refusal may come from something on the way, such as a proxy.
    pub has_intermediaries: bool,
}
