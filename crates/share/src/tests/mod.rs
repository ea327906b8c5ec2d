//! An owner and its clients in one process, on paused time.

mod abuse;
mod faults;
mod heap;
mod history;
mod kernel;
mod leases;
mod locks;
mod memory;
mod model;
mod network;
mod private;
mod raw;
mod real;
mod restarts;
mod rig;

pub use network::Freezer;
