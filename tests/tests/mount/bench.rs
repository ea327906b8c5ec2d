//! `jbodadm bench` on a volume that holds data.

use std::fs;

use jbod_tests::*;

use crate::*;

#[test]
fn measuring_a_volume_changes_none_of_its_bytes_and_leaves_its_holes() {
    let volume = Local::new();
    let (name, image) = (volume.name(), volume.0.path().join("image"));
    let content = noise(1, 3_000_000);
    fs::write(&image, &content).unwrap();
    succeeds(program("jbodadm").args(["create", &name, "--size", "32M"]));
    succeeds(program("jbodadm").args(["import", &name]).arg(&image));
    fs::remove_file(&image).unwrap();
    let table = succeeds(program("jbodadm").args(["bench", &name, "--time", "100ms"]));
    assert_eq!(table.matches(" µs").count(), 7, "{table}");
    assert!(bytes_on_disk(volume.0.path()) < 5 << 20);
    succeeds(program("jbodadm").args(["export", &name]).arg(&image));
    let mut expected = content;
    expected.resize(32 << 20, 0);
    assert!(fs::read(&image).unwrap() == expected);
}
