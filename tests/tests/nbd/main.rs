//! `jbodadm nbd` and `nbd://` volumes, as whole programs.

mod memory;
mod overwriting;
mod takeover;
mod timeouts;

use std::path::Path;

use jbod_tests::{Process, program, succeeds};

/// Makes a `local:` volume of 32 MiB in `directory`, and returns its name.
fn create(directory: &Path) -> String {
    let volume = format!("local:{}", directory.join("volume").display());
    succeeds(program("jbodadm").args(["create", &volume, "--size", "32M"]));
    volume
}

/// A running `jbodadm nbd`.
struct Export {
    process: Process,
    address: String,
}

impl Export {
    fn start(volume: &str, flags: &[&str]) -> Self {
        let mut command = program("jbodadm");
        command.args(["nbd", volume, "--listen", "127.0.0.1:0"]);
        Self::serving(Process::start(command.args(flags)))
    }

    fn serving(mut process: Process) -> Self {
        let address = |process: &Process| {
            let log = process.log();
            let (address, _) = log.split_once(" at nbd://")?.1.split_once('\n')?;
            Some(address.to_owned())
        };
        process.wait_for("it serves", |process| address(process).is_some());
        let address = address(&process).unwrap();
        Self { process, address }
    }

    fn url(&self) -> String {
        format!("nbd://{}", self.address)
    }
}
