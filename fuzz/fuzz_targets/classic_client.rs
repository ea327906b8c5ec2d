//! Any bytes from a server of any edition to the classic client, which may identify it first.
#![no_main]

use jbod_fuzz::{answer, edition, probe_replies, run, script};
use jbod_protocol::classic::{Command, Packet};
use mdadm_client::Address;
use mdadm_client::classic::{ClassicError, ClassicOptions, Mdadm};

libfuzzer_sys::fuzz_target!(|input: (bool, u8, &[u8])| {
    let (identify, edition) = (input.0, edition(input.1));
    let mut options = ClassicOptions::default();
    (options.identify, options.edition) = (identify, Some(edition));
    let mut good = vec![Vec::new()];
    good.extend(probe_replies(edition).into_iter().filter(|_| identify));
    let mut mounted = Vec::new();
    edition.put(&Packet::request(Command::Mount), &mut mounted);
    good.push(mounted);
    let outcome: Result<(), ClassicError> = run(async {
        let server = answer(script(&good, input.2)).to_string();
        let mut mdadm = Mdadm::connect(&server, options).await?;
        mdadm.mount().await?;
        mdadm.write(Address(0), &[1; 256]).await?;
        mdadm.read(Address(65_530), &mut [0; 9]).await?;
        mdadm.permit_writes(false);
        mdadm.unmount().await
    });
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
});
