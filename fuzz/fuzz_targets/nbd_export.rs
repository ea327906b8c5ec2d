//! Any bytes from a client of the NBD export.
#![no_main]

use jbod_fuzz::{device_of, listen, run, script, tell};
use mdadm_client::nbd;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let good = [
        &b"\0\0\0\x03"[..],
        b"IHAVEOPT\0\0\0\x08\0\0\0\0",
        b"IHAVEOPT\0\0\0\x0a\0\0\0\x1b\0\0\0\0\0\0\0\x01\0\0\0\x0fbase:allocation",
        b"IHAVEOPT\0\0\0\x07\0\0\0\x06\0\0\0\0\0\0",
    ];
    let bytes = script(&good.map(<[u8]>::to_vec), input).concat();
    run(async {
        let (listener, address) = listen(0);
        let disk = device_of(vec![1; 5000], 3 << 20).await;
        let client = tell(address, &bytes);
        nbd::run(listener, disk, nbd::Options::default(), client)
            .await
            .unwrap();
    });
});
