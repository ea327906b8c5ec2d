//! The stored format, as `docs/formats/blockfs.md` gives it. Nothing here does I/O, and every
//! decoder takes any bytes without a panic.

pub mod bitmap;
pub mod block;
pub mod geometry;
pub mod inode;
pub mod item;
pub mod node;
pub mod record;
pub mod superblock;
