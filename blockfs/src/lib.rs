//! A journaled file system on any block device.
