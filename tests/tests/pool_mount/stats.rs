//! What `cachefs stats` tells of a pool.

use std::fs::File;

use crate::*;

#[test]
fn the_room_and_a_lost_member_show_to_the_owner_and_to_a_second_process() {
    let Some(machine) = has_fuse().then(Machine::new) else {
        return;
    };
    let data = machine.path("disks");
    let data = data.to_str().unwrap();
    let mut server = Server::start(["--data", data, "--disks", "4", "--disk-size", "32M"]);
    let local = machine.member("local");
    machine.jbodadm(&["pool", "create", "tank", &local, &server.url()]);
    let mounts = [HOME, "pool:tank/other"].map(|name| machine.mount(name, &[]));
    let write = |name: &str| {
        fs::write(mounts[0].path(name), noise(1, 2 << 20)).unwrap();
        File::open(mounts[0].path(name))
            .unwrap()
            .sync_all()
            .unwrap();
    };
    let all_show = |what: &str, holds: &dyn Fn(&Value) -> bool| {
        for mount in &mounts {
            wait_until(what, || holds(&source_stats(mount)["volume"]));
        }
    };
    write("first");
    all_show("the data is counted", &|volume| {
        let bytes = |name: &str| volume[name].as_u64().unwrap();
        volume["health"] == "healthy"
            && bytes("used_bytes") >= 2 << 20
            && bytes("member_written_bytes") >= 4 << 20
    });

    server.kill();
    write("second");
    all_show("it is degraded", &|volume| volume["health"] == "degraded");
    let table = machine.cachefs(&["stats", mounts[1].root().to_str().unwrap()]);
    let row = |start: &str| table.lines().find(|line| line.starts_with(start));
    assert!(row("POOL").is_some() && row("1+1").is_some(), "{table}");
    assert!(row(&server.url()).unwrap().ends_with("missing"), "{table}");
    assert!(row("degraded").is_some() && row("next time").is_none());

    server.restart();
    all_show("it has its copies again", &|volume| {
        volume["health"] == "healthy" && volume["degraded_bytes"] == 0
    });
    mounts.into_iter().for_each(Mount::unmount);
}
