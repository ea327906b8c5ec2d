//! `--snapshots`, on the command line and in fstab. The policy has tests of its own.

use crate::*;

#[test]
fn a_schedule_takes_a_snapshot_when_one_is_due_and_leaves_others_alone() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    machine.cachefs(&["mkfs", HOME]);
    machine.snapshot("auto-mine");
    let mount = machine.mount(HOME, &["--snapshots", "yearly=1"]);
    let taken = || names(mount.path(".snapshots"));
    wait_until("it has taken one", || taken().len() == 2);
    let taken = taken();
    assert!(taken[0].starts_with("auto-2") && taken[1] == "auto-mine");
    let schedule = &source_stats(&mount)["schedule"];
    assert!(schedule["rules"] == "yearly=1" && schedule["failures"] == 0);
    mount.unmount();
    machine.cachefs(&["fsck", &format!("{HOME}@{}", taken[0])]);
}

#[test]
fn a_schedule_is_refused_where_it_cannot_work_before_anything_is_made() {
    let machine = Machine::new();
    for (sources, reason) in [
        (&["local:volume", "mnt"][..], "only a volume of a pool"),
        (&["config", "mnt"], "only a volume of a pool"),
        (
            &[HOME, "mnt", "local:volume", "b"],
            "only a volume of a pool",
        ),
        (&[HOME, "mnt", "--read-only"], "read-only"),
        (&["pool:tank/home@a", "mnt"], "a snapshot itself"),
    ] {
        let message = machine.refusal(&[&["mount", "--snapshots=daily=7"], sources].concat());
        assert!(message.contains(reason), "{message}");
    }
    let message = machine.refusal(&["mount", HOME, "mnt", "--snapshots", "dayly=7"]);
    assert!(message.contains("hourly=24,daily=7"), "{message}");
    assert_eq!(names(&machine.0), ["config"]);
}

#[test]
fn fstab_takes_a_schedule_with_its_commas_and_makes_no_volume_unless_it_says_so() {
    let Some(machine) = Machine::with_pool().filter(|_| is_root()) else {
        return;
    };
    let (point, fstab) = (MountPoint::create(), machine.path("fstab"));
    let path = point.path().to_str().unwrap();
    fs::write(&fstab, format!("{HOME} {path} cachefs defaults 0 0\n")).unwrap();
    let programs = PathBuf::from(program("cachefs").get_program());
    let search = format!("{}:/usr/bin:/bin", programs.parent().unwrap().display());
    let mount = |options: &str| {
        let mut helper = Command::new(repository().join("packaging/files/usr/sbin/mount.cachefs"));
        helper.env("PATH", &search).env("LIBMOUNT_FSTAB", &fstab);
        helper.env("LIBMOUNT_UTAB", machine.path("utab"));
        helper.env("JBOD_CONFIG_DIR", machine.path("config"));
        helper.args([HOME, path, "-o", options]);
        helper
    };
    fails(&mut mount("rw"));
    assert!(!machine.jbodadm(&["list", "pool:tank"]).contains("home"));
    for options in [
        "create,snapshots=hourly=24,daily=7,weekly=4,noexec",
        "snapshots=\"hourly=24,daily=7,weekly=4\",nofail",
        "snapshots=weekly=4,cache_size=8M,snapshots=daily=7,hourly=24",
    ] {
        succeeds(&mut mount(options));
        let stats: Value = machine.cachefs(&["stats", "--json", path]).parse().unwrap();
        let rules = &stats["sources"][0]["schedule"]["rules"];
        assert_eq!(rules, "hourly=24,daily=7,weekly=4");
        wait_until("it unmounts", || {
            let mut unmount = machine.command("cachefs", &["unmount", path]);
            unmount.output().unwrap().status.success()
        });
    }
}
