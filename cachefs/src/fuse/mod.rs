//! The one FUSE adapter: turns the kernel's requests into calls on a source and its file cache.

mod attributes;
mod dispatch;
mod effect;
mod handles;
mod handshake;
mod inodes;
mod listing;
mod poller;
mod process;
mod recent;
mod replies;
mod requests;
mod scan;
mod server;
mod shared;
#[cfg(test)]
mod tests;
mod tree;
mod watchdog;
mod writeback;

pub(crate) use requests::Adapter;
pub(crate) use server::Server;
pub(crate) use tree::Tree;
pub(crate) use watchdog::Timeout;
