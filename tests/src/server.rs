//! A `jbod_server` on loopback that can be killed and started again at the same address.

use std::ffi::{OsStr, OsString};
use std::net::{Ipv4Addr, SocketAddr};

use crate::{Process, Signal, program};

/// A running `jbod_server`.
pub struct Server {
    /// The program itself.
    pub process: Process,
    /// Where it listens.
    pub address: SocketAddr,
    arguments: Vec<OsString>,
}

impl Server {
    /// Starts a server with these arguments, and returns once it listens.
    pub fn start(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        // Linux answers on all of 127/8. With an address of its own, nothing takes the server's
        // port while it is down.
        let host = if cfg!(target_os = "linux") {
            Ipv4Addr::new(
                127,
                fastrand::u8(1..),
                fastrand::u8(..),
                fastrand::u8(1..255),
            )
        } else {
            Ipv4Addr::LOCALHOST
        };
        let arguments = arguments.into_iter().map(|a| a.as_ref().to_owned());
        Self::listen((host, 0).into(), arguments.collect())
    }

    /// Its name as a volume.
    pub fn url(&self) -> String {
        format!("jbod://{}", self.address)
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        self.process.stop(Signal::KILL);
    }

    /// Kills it if it still runs, and starts it again with the same address and arguments.
    pub fn restart(&mut self) {
        self.kill();
        *self = Self::listen(self.address, self.arguments.clone());
    }

    fn listen(mut address: SocketAddr, arguments: Vec<OsString>) -> Self {
        let mut command = program("jbod_server");
        command.args([
            "--listen",
            &address.ip().to_string(),
            "-p",
            &address.port().to_string(),
        ]);
        let mut process = Process::start(command.args(&arguments));
        process.wait_for("the server listens", |process| {
            port_in(&process.log())
                .map(|port| address.set_port(port))
                .is_some()
        });
        Self {
            process,
            address,
            arguments,
        }
    }
}

fn port_in(log: &str) -> Option<u16> {
    let (_, rest) = log.split_once("JBOD server listening on port ")?;
    rest.split_once("...")?.0.parse().ok()
}
