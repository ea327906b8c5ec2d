//! Any bytes as a stream of `jbodadm send`, and as a message that has passed its checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| jbod_pool_stream::fuzz(input));
