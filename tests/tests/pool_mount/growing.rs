//! A mounted file system grows with its volume, of whatever kind.

use crate::*;

#[test]
fn each_kind_of_volume_grows_under_its_mount() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let data = machine.path("disks");
    let data = data.to_str().unwrap();
    let server = Server::start(["--data", data, "--disks", "2", "--disk-size", "4M"]);
    let made = [HOME, "local:plain", "mirror:local:a,local:b"];
    for volume in made {
        machine.jbodadm(&["create", volume, "--size", "8M"]);
    }
    let large = noise(1, 10 << 20);
    for volume in made.into_iter().chain([&*server.url()]) {
        let mount = machine.mount(volume, &[]);
        assert!(available(&mount) < 8 << 20, "{volume}");
        fs::write(mount.path("old"), "kept").unwrap();
        machine.jbodadm(&["resize", volume, "16M"]);
        assert!(available(&mount) > 12 << 20, "{volume}");
        fs::write(mount.path("large"), &large).unwrap();
        machine.jbodadm(&["resize", mount.root().to_str().unwrap(), "32M"]);
        assert!(available(&mount) > 16 << 20, "{volume}");
        mount.unmount();

        machine.cachefs(&["fsck", volume]);
        let mount = machine.mount(volume, &[]);
        assert_eq!(text(mount.path("old")), "kept");
        assert!(fs::read(mount.path("large")).unwrap() == large);
        mount.unmount();
    }
}
