//! What an export keeps of writes that no client has flushed.

use jbod_tests::{Server, noise};
use mdadm_client::Address;
use mdadm_client::volume::{self, Options};

use crate::Export;

#[tokio::test(flavor = "multi_thread")]
async fn unflushed_writes_are_kept_within_the_cache_size() {
    let data = tempfile::TempDir::new().unwrap();
    let disks = ["--data", data.path().to_str().unwrap(), "--disk-size", "4M"];
    let server = Server::start(disks);
    let export = Export::start(&server.url(), &["--cache-size", "16M"]);
    let name = export.url().parse().unwrap();
    let device = (volume::open(&name, &Options::default()).await.unwrap()).device();
    let (before, part) = (export.process.peak_memory(), noise(1, 1 << 20));
    for mebibyte in 0..64 {
        let written = device.write(Address(mebibyte << 20), part.clone().into());
        written.await.unwrap();
    }
    let grown = (export.process.peak_memory() - before) >> 20;
    println!("it grew by {grown} MiB");
    assert!(grown < 26, "{grown} MiB");
    device.close().await.unwrap();
}
