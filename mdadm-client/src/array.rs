//! Members joined end to end, or mirrored.
//!
//! Arrays are made and opened by name, through [`volume`](crate::volume). This module has what
//! they report: their [`Status`], or an [`ArrayError`].

pub use jbod_array::{
    Health, Kind, MemberState, MemberStatus, PoolJob, PoolStatus, Progress, Status,
};
pub use jbod_device::ArrayError;
