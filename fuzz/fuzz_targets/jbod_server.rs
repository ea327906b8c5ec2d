//! Any bytes from a client of the JBOD server, in any edition or in the extension.
#![no_main]

use jbod_enclosure::{Enclosure, Geometry};
use jbod_extension::{Greeting, Outbox, Request, Tag};
use jbod_fuzz::{edition, listen, run, script, tell};
use jbod_protocol::classic::{Command, Edition, Operation, Packet};

libfuzzer_sys::fuzz_target!(|input: (Option<u8>, &[u8])| {
    let mut options = jbod_server::Options::default();
    options.edition = input.0.map_or(Edition::A, edition);
    run(async {
        let (mut opener, mut acquire, mut outbox) = (Vec::new(), Vec::new(), Outbox::default());
        Greeting::opener().put(&mut opener);
        let (resume, holder) = (None, "fuzz".into());
        outbox.push_request(Tag(1), &Request::Acquire { resume, holder });
        outbox.send(&mut acquire).await.unwrap();
        let classic = |operation: Operation| {
            let (edition, mut wire) = (options.edition, Vec::new());
            if let Some(opcode) = edition.opcode(operation, Default::default(), Default::default())
            {
                edition.put(&Packet::request(opcode), &mut wire);
            }
            wire
        };
        let good = match input.0 {
            None => [opener, acquire],
            Some(_) => [Command::Mount.into(), Operation::Grant].map(classic),
        };
        let bytes = script(&good, input.1).concat();
        let (listener, address) = listen(0);
        let disks = Enclosure::scratch(Geometry::CLASSIC);
        jbod_server::run(listener, disks, options, tell(address, &bytes)).await;
    });
});
