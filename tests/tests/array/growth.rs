//! `jbodadm resize` on plain volumes and mirrors.

use jbod_tests::{fails, noise, succeeds};
use mdadm_client::Address;

use crate::{MIB, Site, open};

#[test]
fn every_kind_that_can_grow_keeps_its_bytes_and_its_size_when_its_servers_restart() {
    let mut site = Site::start(2, "128K", &[]);
    let mirror = format!("mirror:{},local:half", site.url(1));
    succeeds(&mut site.jbodadm(["create", "local:plain", "--size", "2M"]));
    succeeds(&mut site.jbodadm(["create", &mirror, "--size", "2M"]));
    let bytes = noise(1, MIB);
    for volume in ["local:plain", &site.url(0), &mirror] {
        site.import(volume, &bytes);
        for _ in 0..2 {
            let said = succeeds(&mut site.jbodadm(["resize", volume, "3G"]));
            assert!(said.contains("3 GiB"), "{said}");
        }
        let refusal = fails(&mut site.jbodadm(["resize", volume, "1G"]));
        assert!(refusal.contains("give a larger size"), "{refusal}");
        let refusal = fails(&mut site.jbodadm(["resize", volume, "300T"]));
        assert!(refusal.contains("at most 256 TiB"), "{refusal}");
        site.servers.iter_mut().for_each(|server| server.restart());
        assert_eq!(site.status(volume).size, 3 << 30);
        site.assert_holds(volume, &bytes);
    }
}

#[test]
fn what_cannot_grow_is_refused_with_the_way_out() {
    let site = Site::start(0, "", &[]);
    succeeds(&mut site.jbodadm(["create", "linear:local:a,local:b", "--size", "1M"]));
    for (volume, advice) in [
        ("linear:local:a,local:b", "jbodadm export"),
        ("local:a", "member of an array"),
        ("local:missing", "jbodadm create"),
    ] {
        let refusal = fails(&mut site.jbodadm(["resize", volume, "1G"]));
        assert!(refusal.contains(advice), "{refusal}");
    }
    assert!(!site.path("missing").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_has_grown_its_server_replays_into_the_new_room_after_a_restart() {
    let mut site = Site::start(1, "64K", &[]);
    let volume = open(&site.url(0)).await;
    let (device, far) = (volume.device(), Address(1 << 29));
    device.grow(1 << 30).await.unwrap();
    device.write(far, "unflushed".into()).await.unwrap();
    site.servers[0].restart();
    device.flush().await.unwrap();
    assert_eq!(device.read(far, 9).await.unwrap(), "unflushed");
    assert_eq!(volume.monitor().status().size, 1 << 30);
}
