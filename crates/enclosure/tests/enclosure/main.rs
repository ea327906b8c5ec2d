//! The enclosure through its public interface, on real files and in memory.

mod damage;
mod directory;
mod disks;
mod growth;
mod lease;
mod samples;

use std::path::Path;

use jbod_enclosure::{Enclosure, Error, Geometry, OpenOptions, Writer};

async fn create(directory: &Path, disks: u32, disk_size: u64) -> Result<Enclosure, Error> {
    let mut options = OpenOptions::default();
    options.create = Some(Geometry::new(disks, disk_size)?);
    Enclosure::open(directory, &options).await
}

async fn reopen(directory: &Path) -> Result<Enclosure, Error> {
    Enclosure::open(directory, &OpenOptions::default()).await
}

async fn writer(enclosure: &Enclosure) -> Writer {
    enclosure.acquire("the test", None).await.unwrap()
}

/// Overwrites bytes of one of the enclosure's files behind its back.
fn patch(directory: &Path, name: &str, at: u64, bytes: &[u8]) {
    let file = std::fs::File::options()
        .write(true)
        .open(directory.join(name))
        .unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, bytes, at).unwrap();
}
