//! Members come, go, fail and are damaged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use jbod_tests::{Signal, noise, wait_until};
use mdadm_client::array::{Health, MemberState};

use crate::{MIB, Machine};

#[test]
fn with_nothing_mounted_add_set_and_remove_finish_their_work_and_keep_the_file_current() {
    let machine = Machine::with_pool();
    let data = noise(1, 6 * MIB);
    machine.store("pool:tank/a", &data);
    machine.refused("pool set tank --redundancy 1+1", &["needs 2 members"]);
    machine.refused("pool add tank local:a", &["already"]);
    machine.refused("pool add tank local:b --size 1M", &["128 MiB"]);
    assert!(!machine.path("b").exists());
    machine.run("pool add tank local:b --size 128M");
    machine.run("pool set tank --redundancy 1+1 --compress zstd");
    let pool = machine.status("pool:tank").pool.unwrap();
    assert_eq!(
        (&*pool.redundancy, &*pool.compression, pool.degraded_bytes),
        ("1+1", "zstd", 0)
    );

    fs::remove_dir_all(machine.path("a")).unwrap();
    assert_eq!(machine.status("pool:tank").health, Health::Degraded);
    machine.assert_holds("pool:tank/a", &data);
    machine.run("pool add tank local:c --size 128M");
    machine.run("pool remove tank local:a");
    machine.refused("pool remove tank local:a", &["no member"]);
    let text = fs::read_to_string(machine.path("config/tank")).unwrap();
    assert_eq!(
        ["/a\n", "/b\n", "/c\n"].map(|end| text.contains(end)),
        [false, true, true]
    );
    assert_eq!(machine.status("pool:tank").health, Health::Healthy);
    fs::remove_dir_all(machine.path("b")).unwrap();
    machine.assert_holds("pool:tank/a", &data);
}

#[test]
fn a_pool_in_use_rides_out_a_killed_server_heals_and_swaps_another() {
    let machine = Machine::new();
    let (mut servers, urls) = machine.servers(4, &[]);
    machine.run(&format!(
        "pool create tank {}",
        urls.rsplit_once(' ').unwrap().0
    ));
    machine.store("pool:tank/a", &noise(1, 4 * MIB));
    let (mut export, url) = machine.serve("pool:tank/a");
    servers[0].kill();
    let data = noise(2, 4 * MIB);
    machine.import(&url, &data);
    let status = machine.status("pool:tank");
    assert_eq!(
        (status.health, status.members[0].state),
        (Health::Degraded, MemberState::Missing)
    );
    servers[0].restart();
    wait_until("the pool has healed", || {
        machine.status("pool:tank").health == Health::Healthy
    });

    let said = machine.run(&format!("pool add tank {}", servers[3].url()));
    assert!(machine.follow(&said, ("?", "")).contains("healthy"));
    servers[1].kill();
    machine.run(&format!("pool remove tank {}", servers[1].url()));
    servers[2].kill();
    assert!(export.stop(Signal::TERM).success());
    machine.assert_holds("pool:tank/a", &data);

    servers[3].kill();
    let away = [&*servers[2].url(), &servers[3].url()];
    machine.refused("list pool:tank", &away);
    machine.refused("status pool:tank", &away);
}

/// Spoils every copy of `bytes` on a member, behind its back. Returns whether there was one.
fn spoil(machine: &Machine, member: &str, bytes: &[u8]) -> bool {
    let file = File::options()
        .read(true)
        .write(true)
        .open(machine.path(member).join("data-000"))
        .unwrap();
    let (mut chunk, mut found) = (vec![0; MIB], false);
    for start in (0..file.metadata().unwrap().len()).step_by(MIB) {
        let len = file.read_at(&mut chunk, start).unwrap();
        if chunk[..len] == vec![0; len] {
            continue;
        }
        if let Some(at) = chunk[..len].windows(bytes.len()).position(|it| it == bytes) {
            file.write_all_at(&[!bytes[0]], start + at as u64).unwrap();
            found = true;
        }
    }
    found
}

#[test]
fn scrub_repairs_one_bad_copy_and_names_what_has_none_left() {
    let machine = Machine::new();
    machine.run("pool create tank local:a local:b --size 128M");
    let data = noise(1, MIB);
    machine.store("pool:tank/v", &data);
    machine.run("pool wait tank");
    assert!(spoil(&machine, "a", &data[70_000..70_016]));
    let report: serde_json::Value =
        serde_json::from_str(&machine.run("scrub pool:tank --json")).unwrap();
    assert!(
        report["repaired_bytes"].as_u64() > Some(0) && report["lost_bytes"] == 0,
        "{report}"
    );
    assert!(
        machine
            .run("scrub pool:tank")
            .contains("repaired 0 B, lost 0 B")
    );

    machine.run("snapshot pool:tank/v@s");
    assert!(
        ["a", "b"]
            .iter()
            .all(|member| spoil(&machine, member, &data[500_000..500_016]))
    );
    machine.refused("export pool:tank/v out.img", &["checksum"]);
    machine.refused("scrub pool:tank", &["beyond repair", "--accept-loss"]);
    machine.follow(
        &machine.refused("scrub pool:tank --accept-loss", &["v@s"]),
        ("?", ""),
    );
    machine.run("scrub pool:tank");
    machine.run("export pool:tank/v out.img");
    machine.assert_holds("pool:tank/v", &data[..400_000]);
}
