//! Hard links on a source that shows them as separate files.

use std::time::SystemTime;

use jbod_tests::Signal;

use crate::*;

fn overwrite(path: &Path, content: &[u8]) {
    open_for_writing(path).write_all_at(content, 0).unwrap();
}

fn truncate_and_write(path: &Path, content: &[u8]) {
    fs::write(path, content).unwrap();
}

fn overwrite_at_another_time(path: &Path, content: &[u8]) {
    let file = open_for_writing(path);
    let modified = file.metadata().unwrap().modified().unwrap();
    file.set_modified(SystemTime::now()).unwrap();
    overwrite(path, content);
    file.set_modified(modified).unwrap();
}

#[test]
fn a_change_through_one_link_shows_through_the_other_and_spares_other_files() {
    let Some(site) = Site::new() else { return };
    let first = noise(0, 2 * BLOCK);
    let _remote = remote::mount(&site.real(""), "host:", &first);
    let mount = site.mount_with_disk(&[FOR_EVER]);
    assert_reads(&mount, "b", &first);
    assert_reads(&mount, "other", &first);
    for (seed, change) in (1..).zip([overwrite, truncate_and_write, overwrite_at_another_time]) {
        let content = noise(seed, first.len());
        change(&mount.path("a"), &content);
        assert_reads(&mount, "b", &content);
    }
    let fetched = mount.fetched();
    assert_reads(&mount, "other", &first);
    assert_eq!(mount.fetched(), fetched);
}

#[test]
fn a_link_that_is_only_on_the_cache_disk_is_dropped_for_good() {
    let Some(site) = Site::new() else { return };
    let mut content = noise(0, BLOCK);
    let _remote = remote::mount(&site.real(""), "host:", &content);
    for seed in 1..=3 {
        let mount = site.mount_with_disk(&[]);
        assert_reads(&mount, "b", &content);
        mount.unmount();
        let mut mount = site.mount_with_disk(&[]);
        content = noise(seed, BLOCK);
        overwrite(&mount.path("a"), &content);
        mount.process.stop(Signal::KILL);
    }
}
