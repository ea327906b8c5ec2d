//! A directory of another file system as a source, written through.
//!
//! Each call finds the directory by its path, and a node in it by its names and never through a
//! symbolic link. So no descriptor is kept for long, and no path leads out. A call runs on a
//! thread of the source's own, with the rights of its caller, and fails with the directory's errno.

mod ages;
mod ahead;
mod aliases;
mod attributes;
mod beneath;
mod calls;
mod changes;
mod devices;
mod entries;
mod error;
mod file;
mod handles;
mod just_opened;
mod kernel_size;
mod listing;
mod location;
mod mounts;
mod names;
mod nodes;
mod opening;
mod origin;
mod retries;
mod root;
mod shared;
mod status;
mod unsynced;
mod walk;
mod workers;

pub use calls::DirectorySource;
pub use error::DirectoryError;
pub use location::{leads_through, refuse_inside, resolve};
pub use origin::{Origin, OriginGuard};
pub use shared::{DEFAULT_BLOCK_SIZE, DirectoryOptions};
