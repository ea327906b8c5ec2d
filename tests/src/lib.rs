//! Runs the programs whole, over real sockets and real mounts.
//!
//! Whatever a test starts through this crate is stopped, and whatever it mounts is unmounted, when
//! its handle is dropped. Every function panics on failure, with the program's log.

mod content;
mod mount;
mod needs;
mod process;
mod programs;
mod server;
mod wait;

pub use content::{assert_same_tree, bytes_on_disk, errno, noise};
pub use mount::{Mount, MountPoint};
pub use needs::{cannot_run, has_fuse, reference_dir};
pub use process::Process;
pub use programs::{closed_pipe, fails, program, repository, succeeds};
pub use rustix::process::Signal;
pub use server::Server;
pub use wait::wait_until;
