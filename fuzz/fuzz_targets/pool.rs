//! Any bytes for each decoder of a pool's format.
#![no_main]

use jbod_pool::fuzz;

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let decoders = [fuzz::label, fuzz::record, fuzz::node, fuzz::checkpoint];
    decoders[usize::from(input.0) % decoders.len()](input.1);
});
