//! The stored samples of a file system and of a disk cache over it, through the programs.

use std::fs;

use jbod_tests::*;

use crate::*;

#[test]
fn the_sample_cache_serves_the_sample_volume_without_a_fetch() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let image = repository().join("crates/blockfs/tests/samples/v1-clean.img");
    succeeds(program("jbodadm").args(["create", &volume.name(), "--size", "1M"]));
    succeeds(
        program("jbodadm")
            .args(["import", &volume.name()])
            .arg(image),
    );
    let cache = TempDir::new().unwrap();
    for name in ["cachefs.index", "cachefs.image"] {
        let sample = repository()
            .join("crates/file-cache/tests/samples/v1")
            .join(name);
        fs::copy(sample, cache.path().join(name)).unwrap();
    }
    let place = format!("--cache-dir={}", cache.path().display());
    let mount = Mount::start(
        volume.name(),
        &[&place, "--cache-dir-size=192K", "--block-size=16K"],
    );
    let data = (0..40_000).map(|offset| (offset % 251) as u8);
    assert!(fs::read(mount.path("data")).unwrap().into_iter().eq(data));
    assert_eq!(
        fs::read(mount.path("inline")).unwrap(),
        b"kept in the tree\n"
    );
    assert_eq!(mount.fetched(), 0);
    assert_eq!(fs::read(mount.path("many/file-007")).unwrap(), b"7");
    assert_eq!(mount.fetched(), 1);
}
