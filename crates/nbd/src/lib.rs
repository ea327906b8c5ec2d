//! The Network Block Device protocol, in both directions.
//!
//! [`run`] serves any device as an export, and [`Remote`] is an export as a member.

mod claim;
mod export;
mod remote;
#[cfg(test)]
mod tests;
mod wire;

pub use export::{Certificates, ExportError, Options, run};
pub use remote::Remote;
pub use wire::DEFAULT_PORT;
