//! Tests of the file system through its public API. `JBOD_TEST_SCALE=N` makes the seeded ones do N
//! times as much.

mod acls;
mod concurrency;
mod copy_on_write;
mod corruption;
mod crash;
mod damage;
mod faults;
mod format;
mod full_disk;
mod growth;
mod model;
mod random;
mod rig;
mod samples;
mod scale;
mod semantics;
mod space;
mod spare;
mod syncs;
mod window;
mod workload;

/// Asserts that a call fails with an error of this pattern.
#[macro_export]
macro_rules! assert_fails {
    ($call:expr, $error:pat) => {
        match $call.await {
            Err($error) => {}
            other => panic!("expected {}, got {other:?}", stringify!($error)),
        }
    };
}
