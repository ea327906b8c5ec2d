//! The operations. `items` and `extents` are what they are all made of.

pub mod acl;
mod attributes;
mod directory;
mod extents;
mod fallocate;
mod items;
mod read;
mod reclaim;
mod rename;
mod trim;
mod write;
mod xattr;
