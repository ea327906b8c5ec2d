//! Bytes rot in a server's files, and members are wiped or diverge.

use std::fs;

use jbod_array::ScrubReport;
use jbod_tests::{Signal, fails, noise, succeeds};
use mdadm_client::Address;
use mdadm_client::array::{Health, MemberState};

use crate::{MIB, Site, flip, open};

#[tokio::test(flavor = "multi_thread")]
async fn flipped_bytes_never_reach_a_reader_and_scrub_reports_and_repairs_them() {
    let mut site = Site::start(2, "8M", &[]);
    let (name, bytes) = (site.create_mirror(&[0, 1]), noise(1, 4 * MIB));
    site.import(&name, &bytes);
    site.servers[0].process.stop(Signal::TERM);
    // One copy of the label, and two pages of data.
    for address in [40, MIB + 5, 3 * MIB + 70_000] {
        flip(&site.path("server0"), address);
    }
    site.servers[0].restart();
    site.assert_holds(&name, &bytes);

    let scrub = || -> ScrubReport {
        serde_json::from_str(&succeeds(&mut site.jbodadm(["scrub", &name, "--json"]))).unwrap()
    };
    let repairs = scrub().repairs;
    assert_eq!(repairs.len(), 1);
    assert_eq!(
        (&repairs[0].member, repairs[0].damaged_bytes),
        (&site.url(0), 3 * 4096)
    );
    assert_eq!(scrub().repairs, []);
    site.assert_holds(&site.mirror(&[0]), &bytes);

    let device = open(&name).await.device();
    flip(&site.path("server0"), 2 * MIB);
    flip(&site.path("server1"), 4 * MIB);
    assert!(device.read(Address(0), 2 * MIB).await.unwrap() == bytes[..2 * MIB]);
    let said = succeeds(&mut site.jbodadm(["scrub", &name]));
    assert!(
        said.contains(&format!("{}: repaired 4 KiB", site.url(1))),
        "{said}"
    );
    assert_eq!(site.status(&name).repaired_bytes, 2 * 4096);
}

#[test]
fn with_no_mirror_a_flipped_byte_fails_the_read_and_the_scrub() {
    let site = Site::start(1, "1M", &[]);
    let (name, mut bytes) = (site.url(0), noise(1, MIB));
    site.import(&name, &bytes);
    fs::write(site.path("out.img"), "an earlier backup").unwrap();
    flip(&site.path("server0"), 9000);
    let refusal = fails(&mut site.jbodadm(["export", &name, "out.img"]));
    assert!(refusal.contains("checksum"), "{refusal}");
    assert_eq!(
        fs::read(site.path("out.img")).unwrap(),
        b"an earlier backup"
    );
    let refusal = fails(&mut site.jbodadm(["scrub", &name]));
    assert!(
        refusal.contains("4 KiB") && refusal.contains("--accept-loss"),
        "{refusal}"
    );

    let said = succeeds(&mut site.jbodadm(["scrub", &name, "--accept-loss"]));
    assert!(said.contains("4 KiB at address 8192"), "{said}");
    bytes[8192..12288].fill(0);
    site.assert_holds(&name, &bytes);
}

#[test]
fn the_command_that_a_wiped_member_is_refused_with_rebuilds_it() {
    let mut site = Site::start(2, "1M", &[]);
    let (name, bytes) = (site.create_mirror(&[0, 1]), noise(1, MIB));
    site.import(&name, &bytes);
    site.servers[1].kill();
    fs::remove_dir_all(site.path("server1")).unwrap();
    site.servers[1].restart();
    assert_eq!(site.status(&name).members[1].state, MemberState::Wiped);

    let refusal = fails(&mut site.jbodadm(["import", &name, "in.img"]));
    let advice = refusal.split('`').nth(1).unwrap();
    succeeds(&mut site.jbodadm(advice.split(' ').skip(1)));
    assert_eq!(site.status(&name).health, Health::Healthy);
    site.assert_holds(&site.mirror(&[1]), &bytes);
}

#[test]
fn of_members_that_diverged_the_user_picks_the_one_to_keep() {
    let site = Site::start(2, "1M", &[]);
    let name = site.create_mirror(&[0, 1]);
    for server in [0, 1] {
        fs::write(site.path("in.img"), noise(server as u64, MIB)).unwrap();
        succeeds(&mut site.jbodadm(["import", &site.mirror(&[server]), "in.img", "--degraded"]));
    }
    for command in ["status", "scrub"] {
        let refusal = fails(&mut site.jbodadm([command, &name, "--degraded"]));
        assert!(
            refusal.contains("diverged") && refusal.contains("replace"),
            "{refusal}"
        );
    }
    let loser = site.url(0);
    assert!(fails(&mut site.jbodadm(["replace", &name, &loser, &loser])).contains("--force"));
    succeeds(&mut site.jbodadm(["replace", &name, &loser, &loser, "--force"]));
    site.assert_holds(&site.mirror(&[0]), &noise(1, MIB));
}
