//! Any bytes from a client of the JBOD server, classic or extended.
#![no_main]

use jbod_enclosure::{Enclosure, Geometry};
use jbod_fuzz::{listen, run, script, tell};
use jbod_protocol::extended::{Greeting, Outbox, Request, Tag};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    run(async {
        let (mut opener, mut acquire, mut outbox) = (Vec::new(), Vec::new(), Outbox::default());
        Greeting::opener().put(&mut opener);
        let (resume, holder) = (None, "fuzz".into());
        outbox.push_request(Tag(1), &Request::Acquire { resume, holder });
        outbox.send(&mut acquire).await.unwrap();
        let bytes = script(&[opener, acquire], input).concat();
        let (listener, address) = listen(0);
        let (disks, options) = (Enclosure::scratch(Geometry::CLASSIC), Default::default());
        jbod_server::run(listener, disks, options, tell(address, &bytes)).await;
    });
});
