//! A pool as one machine knows it, shared between that machine's processes.
//!
//! The first process to open a pool is its *owner*, and runs it. Later ones are *guests*, which the
//! owner serves over a control socket. When the owner ends or is killed, a guest takes its place, and
//! every guest writes its unflushed changes again.
//!
//! - [`SharedPool`]: the same calls for an owner and a guest. [`OpenVolume`] is a volume's device.
//! - [`create`], [`attach`] and [`look`]: what takes no open pool.
//! - [`PoolFile`]: the text file that leads from a pool's name to its members.
//! - [`holder`]: the socket on which the process that has a volume open is asked to commit or grow.
//! - [`passphrase`]: reading one from a file or a terminal.

mod error;
mod file;
mod folders;
mod guest;
mod handle;
pub mod holder;
mod machine;
mod options;
mod owner;
pub mod passphrase;
mod request;
mod seat;
mod setup;
mod volume;
mod wire;

pub use self::error::HostError;
pub use self::file::PoolFile;
pub use self::handle::SharedPool;
pub use self::holder::VolumeUser;
pub use self::options::{Members, Options};
pub use self::request::{Access, Report};
pub use self::setup::{attach, create, look};
pub use self::volume::OpenVolume;
