//! Several processes on one pool.

mod handover;
mod rig;
mod volumes;
