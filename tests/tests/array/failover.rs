//! Servers are killed and stopped under a writer, which sees no error and loses no byte.

use std::fs;
use std::time::Duration;

use jbod_tests::{Mount, Signal, fails, has_fuse, noise, succeeds, wait_until};
use mdadm_client::array::{Health, MemberState};
use mdadm_client::{Address, Device};
use tokio::io::copy_bidirectional;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::sleep;

use crate::{MIB, Site, open};

/// Writes fresh noise to a mebibyte of both the device and its model.
async fn write(device: &Device, model: &mut [u8], mebibyte: usize, seed: u64) {
    let (at, bytes) = (mebibyte * MIB, noise(seed, MIB));
    model[at..at + MIB].copy_from_slice(&bytes);
    device
        .write(Address(at as u64), bytes.into())
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_and_a_silent_member_are_dropped_and_come_back() {
    let mut site = Site::start(3, "8M", &[]);
    let name = site.create_mirror(&[0, 1, 2]);
    let (volume, mut model) = (open(&name).await, vec![0; 4 * MIB]);
    let device = volume.device();
    write(&device, &mut model, 0, 1).await;
    site.servers[0].kill();
    write(&device, &mut model, 1, 2).await;
    site.servers[1].process.signal(Signal::STOP);
    write(&device, &mut model, 2, 3).await;
    device.flush().await.unwrap();
    assert!(device.read(Address(0), 4 * MIB).await.unwrap() == model);
    let members = volume.monitor().status().members;
    let states: Vec<_> = members.iter().map(|member| member.state).collect();
    use MemberState::{Current, Missing};
    assert_eq!(states, [Missing, Missing, Current]);

    site.servers[0].restart();
    site.servers[1].process.signal(Signal::CONT);
    write(&device, &mut model, 0, 4).await;
    wait_until("it heals", || site.status(&name).health == Health::Healthy);
    device.close().await.unwrap();
    (0..3).for_each(|server| site.assert_holds(&site.mirror(&[server]), &model));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_waits_out_the_restart_of_all_members() {
    let mut site = Site::start(2, "8M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let (device, mut model) = (open(&name).await.device(), vec![0; 2 * MIB]);
    write(&device, &mut model, 0, 1).await;
    site.servers.iter_mut().for_each(|server| server.kill());
    let flushing = device.clone();
    let flush = tokio::spawn(async move { flushing.flush().await });
    site.servers.iter_mut().for_each(|server| server.restart());
    flush.await.unwrap().unwrap();
    write(&device, &mut model, 1, 2).await;
    device.close().await.unwrap();
    site.assert_holds(&name, &model);
}

#[tokio::test]
async fn a_volume_opens_though_its_server_listens_only_a_moment_later() {
    let site = Site::start(3, "1M", &[]);
    site.create_mirror(&[0, 1]);
    for (name, late) in [(format!("mirror:{},", site.url(0)), 1), (String::new(), 2)] {
        // A port that refuses at first, and then leads to the server.
        let (socket, server) = (TcpSocket::new_v4().unwrap(), site.servers[late].address);
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let name = format!("{name}jbod://{}", socket.local_addr().unwrap());
        tokio::spawn(async move {
            sleep(Duration::from_millis(100)).await;
            let listener = socket.listen(8).unwrap();
            while let Ok((mut near, _)) = listener.accept().await {
                let mut far = TcpStream::connect(server).await.unwrap();
                tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
            }
        });
        let volume = open(&name).await;
        assert_eq!(volume.monitor().status().health, Health::Healthy);
        volume.device().close().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_missed_mebibytes_of_sixteen_gibibytes_cost_eight_to_resync() {
    let mut site = Site::start(2, "1G", &[]);
    let name = site.create_mirror(&[0, 1]);
    let mut model = noise(0, 24 * MIB);
    site.import(&name, &model);
    let device = open(&name).await.device();
    site.servers[1].kill();
    for mebibyte in 7..15 {
        write(&device, &mut model, mebibyte, mebibyte as u64).await;
    }
    device.close().await.unwrap();

    site.servers[1].restart();
    let stale = &site.status(&name).members[1];
    assert_eq!(
        (stale.state, stale.behind_bytes),
        (MemberState::Stale, 8 << 20)
    );
    let refusal = fails(&mut site.jbodadm(["export", &site.mirror(&[1]), "out.img"]));
    assert!(refusal.contains("--degraded"), "{refusal}");

    let device = open(&name).await.device();
    wait_until("it heals", || site.status(&name).health == Health::Healthy);
    assert_eq!(site.status(&name).copied_bytes, 8 << 20);
    device.close().await.unwrap();
    site.assert_holds(&site.mirror(&[1]), &model);
}

#[test]
fn a_mounted_mirror_is_scrubbed_and_has_a_dead_member_replaced() {
    if !has_fuse() {
        return;
    }
    let mut site = Site::start(3, "8M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let (mount, bytes) = (Mount::start(&name, &[]), noise(1, 3 * MIB));
    fs::write(mount.path("before"), &bytes).unwrap();
    assert!(succeeds(&mut site.jbodadm(["scrub", &name])).contains("repaired 0 B"));
    site.servers[0].kill();
    fs::write(mount.path("after"), &bytes).unwrap();
    let said = succeeds(&mut site.jbodadm(["replace", &name, &site.url(0), &site.url(2)]));
    assert!(said.contains(&site.mirror(&[1, 2])), "{said}");
    assert_eq!(site.status(&site.mirror(&[2, 1])).health, Health::Healthy);
    mount.unmount();

    let mount = Mount::start(site.mirror(&[2]), &["--degraded", "--read-only"]);
    for file in ["before", "after"] {
        assert!(fs::read(mount.path(file)).unwrap() == bytes);
    }
    mount.unmount();
}

#[test]
fn a_paused_mount_that_has_been_replaced_cannot_write_and_says_so() {
    if !has_fuse() {
        return;
    }
    let site = Site::start(2, "8M", &["--lease", "1s"]);
    let name = site.create_mirror(&[0, 1]);
    let mut mount = Mount::start(&name, &[]);
    let bytes = noise(1, MIB);
    fs::write(site.path("in.img"), &bytes).unwrap();
    mount.process.signal(Signal::STOP);
    wait_until("the lease runs out", || {
        let import = site.jbodadm(["import", &name, "in.img"]).output();
        import.unwrap().status.success()
    });
    mount.process.signal(Signal::CONT);
    let late = fs::File::create(mount.path("late")).and_then(|file| file.sync_all());
    assert!(late.is_err());
    mount.process.wait_for_log("another writer has taken over");
    site.assert_holds(&name, &bytes);
}
