//! Objects and mounted buckets, against a real S3 server on loopback.
//!
//! `JBOD_BUCKET_FULL=1` runs the size tests with a 300 MiB file, 2,500 keys and a 64 MiB pool, and
//! also compares the tree through the `aws` program.

mod annex;
mod files;
mod fixture;
mod names;
mod objects;
mod offline;
mod other;
mod properties;
mod refusals;
mod retries;
mod server;
mod sizes;
mod unsaved;

const MIB: usize = 1 << 20;
/// The smallest object that is uploaded in parts.
const IN_PARTS: usize = 8 * MIB + 1;

fn is_full() -> bool {
    std::env::var_os("JBOD_BUCKET_FULL").is_some()
}
