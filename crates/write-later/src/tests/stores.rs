//! The store in real files: what it keeps, what it refuses, and its sample.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::*;
use crate::unsent_in;

const NAME: &str = "/mnt/far";
const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v1");

fn files(top: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(top).unwrap().map(|it| it.unwrap().path()) {
        match path.is_dir() {
            true => found.extend(files(&path)),
            false => _ = found.insert(path.clone(), fs::read(path).unwrap()),
        }
    }
    found
}

/// Gives what a kill would leave, if `top` is in use.
fn copy(top: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for (path, bytes) in files(top) {
        let path = copy.path().join(path.strip_prefix(top).unwrap());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    copy
}

fn file_named(top: &Path, end: &str) -> PathBuf {
    files(top).into_keys().find(|it| it.ends_with(end)).unwrap()
}

async fn mount(directory: &Path) -> Rig {
    let store = Store::open(directory, NAME, Mode::WriteLater).unwrap();
    let options = Options {
        delay: NEVER,
        ..Options::default()
    };
    let rig = Rig::with(
        World::new(Flavour::Nfs, 1),
        Mode::WriteLater,
        options,
        Some(store),
    )
    .await;
    for (path, content) in [
        ("d/", ""),
        ("d/pinned", "kept"),
        ("gone", "x"),
        ("log", "one\n"),
    ] {
        rig.put_theirs(path, content);
    }
    rig
}

/// The sample was made so: some changes are committed, and the last are only in the journal.
async fn killed_with_changes() -> TempDir {
    let directory = TempDir::new().unwrap();
    let rig = mount(directory.path()).await;
    rig.mount.0.closing.cancel();
    rig.mount.0.tasks.close();
    rig.mount.0.tasks.wait().await;
    rig.pin("d").await.unwrap();
    rig.patch("log", 4, "two\n").await;
    rig.remove("gone").await.unwrap();
    rig.mount.0.db.commit().await.unwrap();
    rig.write("d/new", "unsent").await.unwrap();
    rig.make("link", NewNode::Symlink("d/new".as_ref()), 0o777)
        .await
        .unwrap();
    copy(directory.path())
}

async fn check_and_send(directory: &Path) {
    assert_eq!(unsent_in(directory).unwrap(), [NAME]);
    let refusal = Store::open(directory, NAME, Mode::Offline).err().unwrap();
    assert!(
        refusal
            .to_string()
            .contains("not been sent to /mnt/far; mount that with --write-later")
    );
    let rig = mount(directory).await;
    assert!(matches!(
        Store::open(directory, NAME, Mode::WriteLater),
        Err(Error::InUse(_))
    ));
    rig.set_away(true);
    assert_eq!(rig.read("d/pinned").await.unwrap(), "kept");
    assert_eq!(rig.list("").await.unwrap(), ["d", "link", "log"]);
    rig.set_away(false);
    rig.sync().await.unwrap();
    assert_eq!(
        rig.theirs(),
        [
            "d/",
            "d/new=unsent",
            "d/pinned=kept",
            "link=d/new",
            "log=one\ntwo\n"
        ]
    );
    rig.mount.close().await.unwrap();
    assert_eq!(unsent_in(directory).unwrap(), [""; 0]);
    assert!(
        !Store::open(directory, NAME, Mode::Offline)
            .unwrap()
            .is_new()
    );
}

#[tokio::test]
async fn a_killed_mount_leaves_all_its_changes_to_the_next() {
    let left = killed_with_changes().await;
    if let Some(sample) = std::env::var_os("JBOD_MAKE_SAMPLE") {
        return fs::rename(left.keep(), sample).unwrap();
    }
    check_and_send(left.path()).await;
}

#[tokio::test]
async fn the_sample_of_version_1_is_read_and_sent() {
    check_and_send(copy(SAMPLE.as_ref()).path()).await;
}

#[test]
fn a_damaged_or_newer_store_is_refused_by_name_and_left_as_it_is() {
    type Damage = fn(&mut Vec<u8>);
    let newer: Damage = |it| {
        it.truncate(it.len() - 4);
        it[8] = 2;
        it.extend(crc_fast::crc32_iscsi(it).to_le_bytes());
    };
    let rot: Damage = |it| {
        let places = Vec::from_iter((0..it.len()).filter(|&at| it[at..].starts_with(b"pinned")));
        places.into_iter().for_each(|at| it[at] ^= 1);
    };
    let damages: [(&str, Option<Damage>, &str); 10] = [
        ("header", Some(newer), "is of version 2"),
        ("header", Some(|it| it[14] ^= 1), "is damaged"),
        ("header", None, "is damaged"),
        ("rows.redb", None, "is damaged"),
        ("rows.redb", Some(Vec::clear), "is damaged"),
        ("rows.redb", Some(|it| it.truncate(5000)), "is damaged"),
        ("rows.redb", Some(|it| it[4096..].fill(0x5a)), "is damaged"),
        ("rows.redb", Some(rot), "is damaged"),
        ("000000000000", None, "is damaged"),
        ("000000000000", Some(|it| it.truncate(3)), "is damaged"),
    ];
    for (number, (name, damage, said)) in damages.into_iter().enumerate() {
        let directory = copy(SAMPLE.as_ref());
        let path = file_named(directory.path(), name);
        let mut bytes = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        if let Some(damage) = damage {
            damage(&mut bytes);
            fs::write(&path, bytes).unwrap();
        }
        let before = files(directory.path());
        let refusal = Store::open(directory.path(), NAME, Mode::WriteLater).err();
        let refusal = refusal.map(|it| it.to_string()).unwrap_or_default();
        assert!(
            refusal.starts_with(&format!("{} {said}", path.display())),
            "{number}: {refusal}"
        );
        let mut after = files(directory.path());
        if name != "rows.redb" {
            // A sound database has recovered from the kill by then.
            let rows = file_named(directory.path(), "rows.redb");
            after.insert(rows.clone(), before[&rows].clone());
        }
        assert!(after == before, "{number} is changed");
    }
}
