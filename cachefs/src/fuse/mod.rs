//! The one FUSE adapter: turns the kernel's requests into calls on a source and its file cache.

mod dispatch;
mod handles;
mod replies;
mod requests;
mod tree;

pub(crate) use dispatch::Dispatcher;
pub(crate) use requests::Adapter;
pub(crate) use tree::Tree;
