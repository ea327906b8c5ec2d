//! Arrays over simulated servers, on tokio's paused clock.

mod faults;
mod growth;
mod health;
mod members;
mod races;
mod readers;
mod refusals;
mod rig;
mod samples;
mod server;
mod simulation;
