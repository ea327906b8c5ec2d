//! Any bytes from a server to the `nbd://` client.
#![no_main]

use jbod_fuzz::{script, talk_to};
use mdadm_client::Address;

fn reply(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let words = [0x0003_e889, 0x0455_65a9, option, kind, data.len() as u32];
    [words.map(u32::to_be_bytes).as_flattened(), data].concat()
}

libfuzzer_sys::fuzz_target!(|input: (bool, &[u8])| {
    let good = [
        b"NBDMAGICIHAVEOPT\0\x03".to_vec(),
        reply(8, 1, b""),
        [reply(10, 4, b"\0\0\0\0base:allocation"), reply(10, 1, b"")].concat(),
        [
            reply(7, 3, b"\0\0\0\0\0\0\0\x10\0\x01\0\x6d"),
            reply(7, 1, b""),
        ]
        .concat(),
    ];
    talk_to(input.0, script(&good, input.1), |name, options| {
        jbod_nbd::Remote::new(name, options, |head| {
            (head[0] != 0).then_some(Address(4096))
        })
    });
});
