//! Which blocks are read, kept and listed.

use rustix::fs::{CWD, RenameFlags};

use crate::*;

#[test]
fn every_read_refers_to_its_blocks_in_order_and_none_past_the_end() {
    let Some(mount) = Classic::with(&[("music/a b", 3 * block() + 1), ("empty", 0)]) else {
        return;
    };
    assert_eq!(mount.read("music/a b", 3 * block() + 1, 10), b"");
    assert_eq!(mount.read("empty", 0, 10), b"");
    assert_eq!(mount.dump(), [""; 0]);
    mount.read("music/a b", block() - 1, 9 * block());
    // No page cache hides these, and the second finds its block in the new section.
    mount.read("music/a b", 0, 1);
    mount.read("music/a b", 0, 1);
    let expected = ["2 1", "3 1", "4 1", "1 2"].map(|rest| format!("music/a b {rest}"));
    assert_eq!(mount.dump(), expected);
    assert_eq!(mount.dump_through("empty"), expected);
    assert_eq!(mount.dump_through("music"), expected);
}

#[test]
fn counts_never_age() {
    let Some(mount) = Classic::start(&[("f", 2 * block())], ["2", "0.5", "0.5"]) else {
        return;
    };
    for _ in 0..100 {
        mount.read("f", 0, 2 * block());
    }
    assert_eq!(mount.dump(), ["f 1 100", "f 2 100"]);
}

#[test]
fn only_missing_blocks_are_read_and_past_the_page_cache() {
    let Some(mount) = Classic::with(&[("f", 8 * block())]) else {
        return;
    };
    let file = File::open(mount.path("f")).unwrap();
    let mut wanted = OFlags::SYNC;
    if rustix::fs::open(mount.real("f"), OFlags::DIRECT, 0.into()).is_ok() {
        wanted |= OFlags::DIRECT;
    }
    let flags = mount.open_flags("f");
    let is_right = |it: &OFlags| it.contains(wanted) && !it.intersects(OFlags::RWMODE);
    assert!(flags.iter().any(is_right), "{flags:?}");

    let Ok(_) = fs::read(mount.server().unwrap().join("io")) else {
        return;
    };
    let blocks_read = || {
        let counters = fs::read_to_string(mount.server().unwrap().join("io")).unwrap();
        let bytes = counters.lines().find_map(|it| it.strip_prefix("rchar: "));
        bytes.unwrap().parse::<f64>().unwrap() / block() as f64
    };
    let cost = |offset: usize, len| {
        let before = blocks_read();
        file.read_at(&mut vec![0; len], offset as u64).unwrap();
        (blocks_read() - before).round()
    };
    assert_eq!(cost(block() + 5, 1), 1.0);
    assert_eq!(cost(block(), block()), 0.0);
    assert_eq!(cost(1, 3 * block()), 3.0);
}

#[test]
fn a_rename_keeps_blocks_and_drops_those_of_the_file_it_replaces() {
    let files = [("d/a", 1), ("b", 1), ("c", 1), ("dd", 1)];
    let Some(mount) = Classic::with(&files) else {
        return;
    };
    for name in ["d/a", "b", "c", "dd", "d/a"] {
        mount.read(name, 0, 1);
    }
    let _still_open = File::open(mount.path("c")).unwrap();
    fs::rename(mount.path("d"), mount.path("e")).unwrap();
    fs::rename(mount.path("b"), mount.path("c")).unwrap();
    assert_eq!(mount.dump(), ["c 1 1", "dd 1 1", "e/a 1 2"]);
    let (c, e) = (mount.path("c"), mount.path("e"));
    rustix::fs::renameat_with(CWD, c, CWD, e, RenameFlags::EXCHANGE).unwrap();
    assert_eq!(mount.dump(), ["e 1 1", "dd 1 1", "c/a 1 2"]);
    assert_eq!(fs::read(mount.real("e")).unwrap(), noise(1, 1));
}

#[test]
fn a_file_that_has_lost_its_name_reads_past_the_cache() {
    let files = [("a", 1), ("b", 2 * block()), ("c", 1)];
    let Some(mount) = Classic::start(&files, ["2", "0.5", "0.5"]) else {
        return;
    };
    let replaced = File::open(mount.path("b")).unwrap();
    mount.read("c", 0, 1);
    mount.read("a", 0, 1);
    fs::rename(mount.path("a"), mount.path("b")).unwrap();
    assert!(
        std::io::Read::bytes(std::io::BufReader::new(replaced))
            .flatten()
            .eq(noise(1, 2 * block()))
    );
    assert_eq!(mount.dump(), ["c 1 1", "b 1 1"]);
}

#[test]
fn a_path_never_lists_the_blocks_of_two_files() {
    let Some(mount) = Classic::with(&[("f", 2 * block()), ("new", 1)]) else {
        return;
    };
    mount.read("f", 0, 2 * block());
    fs::rename(mount.real("new"), mount.real("f")).unwrap();
    assert_eq!(mount.read("f", 0, 1), noise(1, 1));
    assert_eq!(mount.dump(), ["f 1 1"]);
}
