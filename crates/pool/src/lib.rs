//! A copy-on-write pool of block devices.
