//! Any bytes as a frame's header, a greeting or a message of a share, from a client or an owner.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| jbod_share::fuzz(input));
