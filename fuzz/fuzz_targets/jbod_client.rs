//! Any bytes from a server of any edition to the `jbod://` client.
#![no_main]

use std::time::Duration;

use jbod_extension::Greeting;
use jbod_fuzz::{edition, probe_replies, script, talk_to};
use jbod_member::Member;
use jbod_protocol::classic::Edition;

libfuzzer_sys::fuzz_target!(|input: (bool, Option<u8>, &[u8])| {
    let greeting = Greeting {
        version: 1,
        persistent: true,
        disks: 16,
        disk_size: 1 << 16,
        identity: 1,
        lease: Duration::from_secs(10),
    };
    let [header, layout] = probe_replies(input.1.map_or(Edition::A, edition));
    let mut good = [Vec::new(), header, layout, Vec::new()];
    greeting
        .reply_to(Greeting::opener().opcode)
        .put(&mut good[3]);
    talk_to(input.0, script(&good, input.2), Member::remote);
});
