//! Pools beyond one machine, through the programs: streams, backups, and a pool in a bucket.

mod bucket;
mod machine;
mod store;
mod streams;
