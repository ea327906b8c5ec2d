//! Measures the longest stall of a mirror's I/O when a member is killed, and when it goes silent.
//!
//! `cargo run --release --example failover` starts real servers with default settings. The load is
//! 64 KiB writes and reads at random addresses, with a flush after every sixteen.

use std::env;
use std::process::{Command, exit};
use std::time::{Duration, Instant};

use bytes::Bytes;
use jbod_tests::{Server, Signal, noise, repository, succeeds};
use mdadm_client::array::Health;
use mdadm_client::volume::{self, Options, VolumeName};
use mdadm_client::{Address, Result};
use tempfile::TempDir;

const ROUNDS: usize = 5;
const BLOCK: usize = 64 << 10;
const WARM_UP: Duration = Duration::from_secs(1);

/// The longest that any call took, from the signal until a second after the member was dropped.
async fn stall(signal: Signal, victim: usize) -> Result<Duration> {
    let scratch = TempDir::new().unwrap();
    let mut servers = ["a", "b"].map(|name| {
        let data = scratch.path().join(name);
        Server::start(["--data", data.to_str().unwrap(), "--disk-size", "16M"])
    });
    let name = format!("mirror:{},{}", servers[0].url(), servers[1].url());
    let (name, options): (VolumeName, _) = (name.parse().unwrap(), Options::default());
    let blocks = volume::create(&name, None, false, &options).await? / BLOCK as u64;
    let volume = volume::open(&name, &options).await?;
    let (device, data) = (volume.device(), Bytes::from(noise(0, BLOCK)));

    let mut calls = 0;
    let mut work = async |time: Duration| {
        let (start, mut longest) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < time {
            let (at, begun) = (
                Address(fastrand::u64(..blocks) * BLOCK as u64),
                Instant::now(),
            );
            calls += 1;
            match calls % 17 {
                0 => device.flush().await?,
                n if n % 2 == 0 => device.write(at, data.clone()).await?,
                _ => device.read(at, BLOCK).await.map(drop)?,
            }
            longest = longest.max(begun.elapsed());
        }
        Result::<Duration>::Ok(longest)
    };
    work(WARM_UP).await?;
    servers[victim].process.signal(signal);
    let mut longest = Duration::ZERO;
    while volume.monitor().status().health == Health::Healthy {
        longest = longest.max(work(WARM_UP).await?);
    }
    longest = longest.max(work(WARM_UP).await?);
    device.close().await.map(|()| longest)
}

/// Builds the server, and runs this program again with the folder that holds it.
fn with_a_server_built() -> ! {
    let this = env::current_exe().unwrap();
    let build = ["build", "--release", "--bin", "jbod_server"];
    succeeds(
        Command::new(env!("CARGO"))
            .args(build)
            .current_dir(repository()),
    );
    let folder = this.ancestors().nth(3).unwrap().join("release");
    let status = Command::new(&this).env("JBOD_BIN_DIR", folder).status();
    exit(status.unwrap().code().unwrap_or(1))
}

#[tokio::main]
async fn main() -> Result<()> {
    if env::var_os("JBOD_BIN_DIR").is_none() {
        with_a_server_built();
    }
    for (what, signal) in [("killed", Signal::KILL), ("silent", Signal::STOP)] {
        let mut stalls = Vec::new();
        for round in 0..ROUNDS {
            stalls.push(stall(signal, round % 2).await?);
        }
        stalls.sort();
        let (median, worst) = (stalls[ROUNDS / 2], stalls[ROUNDS - 1]);
        println!("member {what}: median {median:.2?}, worst of {ROUNDS} {worst:.2?}");
    }
    Ok(())
}
