//! A pool whose only member is a bucket.

use std::fs::{self, File};

use jbod_tests::{Signal, has_fuse, noise, wait_until};

use crate::machine::contains;
use crate::store::Store;

#[test]
fn the_name_and_the_passphrase_lead_to_every_fsynced_byte_and_nothing_else_does() {
    if !has_fuse() {
        return;
    }
    let (store, content) = (Store::start(), noise(1, 300_000));
    let first = store.machine();
    first.run("pool create far s3://b/pool --passphrase-file secret");
    let mut mount = first.mount("pool:far/payroll");
    store.bucket().lost_answers = 3;
    fs::write(mount.path("salaries"), &content).unwrap();
    File::open(mount.path("salaries"))
        .unwrap()
        .sync_all()
        .unwrap();
    mount.process.stop(Signal::KILL);
    drop((mount, first));
    for (key, (_, data)) in &store.bucket().objects {
        let shown = [&b"payroll"[..], b"salaries", &content[..16]];
        assert!(
            key.starts_with("pool/") && !shown.iter().any(|it| contains(data, it)),
            "{key}"
        );
    }

    let second = store.machine();
    second.refuses(
        "pool attach far s3://b/pool --passphrase-file other",
        "another passphrase",
    );
    second.run("pool attach far s3://b/pool --passphrase-file secret");
    let mount = second.mount("pool:far/payroll");
    assert!(fs::read(mount.path("salaries")).unwrap() == content);
    mount.unmount();
}

#[test]
fn small_files_cost_few_requests_and_stats_counts_them() {
    if !has_fuse() {
        return;
    }
    let store = Store::start();
    let machine = store.machine();
    machine.run("pool create far s3://b");
    let mount = machine.mount("pool:far/tree");
    let (before, start) = (store.bucket().requests, std::time::Instant::now());
    for number in 0..300 {
        fs::write(mount.path(number.to_string()), noise(number, 3000)).unwrap();
    }
    File::open(mount.root()).unwrap().sync_all().unwrap();
    // However slow the machine is, the lease and the periodic commit cost under one a second.
    let made = store.bucket().requests - before;
    assert!(made < 15 + start.elapsed().as_secs(), "{made}");
    wait_until("stats shows the requests", || {
        mount.stats()["sources"][0]["volume"]["requests"]["put"].as_u64() > Some(2)
    });
    mount.unmount();
}

#[test]
fn destroying_a_volume_deletes_its_objects_also_one_by_one() {
    let store = Store::start();
    let machine = store.machine();
    store.bucket().lacks_batch_delete = true;
    fs::write(machine.path("image"), noise(1, 12 << 20)).unwrap();
    machine.run("pool create far s3://b");
    machine.run("create pool:far/disk --size 16M");
    machine.run("import pool:far/disk image");
    assert!(store.bytes() > 12 << 20);
    machine.run("destroy pool:far/disk");
    assert!(store.bytes() < 1 << 20, "{}", store.bytes());
}

#[test]
fn an_unfit_prefix_or_store_is_refused_untouched_and_the_advice_works() {
    let store = Store::start();
    let mut machine = store.machine();
    store
        .bucket()
        .objects
        .insert("photo".into(), ("\"0\"".into(), "mine".into()));
    machine.refuses(
        "pool create far s3://b",
        "name an empty prefix, as in s3://b/pool",
    );
    machine.refuses("pool attach far s3://b/pool", "holds no pool");
    store.bucket().ignores_conditions = true;
    machine.refuses(
        "pool create far s3://b/pool",
        "set AWS_CONDITIONAL_PUT=disabled",
    );
    assert_eq!(store.bucket().objects.keys().collect::<Vec<_>>(), ["photo"]);

    machine
        .variables
        .push(("AWS_CONDITIONAL_PUT", "disabled".into()));
    machine.run("pool create far s3://b/pool");
    machine.run("create pool:far/disk");
    assert!(machine.run("list pool:far").contains("disk"));
}
