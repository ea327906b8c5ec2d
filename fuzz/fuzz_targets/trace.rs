//! Any bytes as a trace, replayed on the embedded device in any edition.
#![no_main]

use mdadm_client::classic::{ClassicOptions, Mdadm};
use mdadm_client::tester::{Lines, replay};

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let mut options = ClassicOptions::default();
    options.edition = Some(jbod_fuzz::edition(input.0));
    jbod_fuzz::run(async {
        let mut mdadm = Mdadm::embedded(options).unwrap();
        let outcome =
            async { replay(Lines::new(input.1)?, &mut mdadm, &mut std::io::sink()).await };
        if let Err(error) = outcome.await {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
        }
    });
});
