//! What `jbodadm` does to a volume, besides making it and asking how it is.

mod dispatch;
mod export;
mod image;
mod import;
mod members;
mod resize;
mod scrub;

pub(super) use self::dispatch::carry_out;
pub use self::export::export;
pub use self::image::TransferError;
pub use self::import::import;
pub use self::members::{add, remove, replace};
pub use self::resize::resize;
pub use self::scrub::scrub;
pub use super::contents::holds_file_system;
pub use super::name::MemberName;
