//! Any bytes from a server to the `jbod://` client.
#![no_main]

use std::time::Duration;

use jbod_fuzz::{script, talk_to};
use jbod_protocol::extended::Greeting;
use mdadm_client::member::Member;

libfuzzer_sys::fuzz_target!(|input: (bool, &[u8])| {
    let greeting = Greeting {
        version: 1,
        persistent: true,
        disks: 16,
        disk_size: 1 << 16,
        identity: 1,
        lease: Duration::from_secs(10),
    };
    let mut good = [Vec::new(), Vec::new()];
    greeting
        .reply_to(Greeting::opener().opcode)
        .put(&mut good[1]);
    talk_to(input.0, script(&good, input.1), Member::remote);
});
