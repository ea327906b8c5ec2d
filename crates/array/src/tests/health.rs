//! The health of an open array follows what its calls meet.

use std::time::Duration;

use jbod_device::Address;
use tokio::time::sleep;

use super::rig::{MIB, Rig, filled};
use crate::{Health, Kind, PAGE, Survey, Trackers, start};

#[tokio::test(start_paused = true)]
async fn a_full_disk_shows_until_writes_have_worked_for_a_while() {
    for kind in [Kind::Linear, Kind::Mirror] {
        let rig = Rig::blank(kind, &[MIB; 2], 0);
        rig.create("ab", false).await.unwrap();
        let survey = Survey::observe(&rig.plan("ab", false, &Default::default())).await;
        let survey = survey.unwrap().acquire().await.unwrap();
        let status = survey.status().unwrap();
        let started = start(survey, &Default::default()).await.unwrap();
        let trackers = Trackers::new(&started.device, started.trackers);
        let health = || {
            let mut status = status.clone();
            trackers.apply_to(&mut status);
            status.health
        };
        let write = |at| started.device.write(Address(at), filled(1, PAGE));
        let fill = |from| (rig.servers.iter()).for_each(|server| server.state().full_from = from);

        fill(Some(MIB / 2));
        assert!(write(MIB / 2).await.is_err());
        sleep(Duration::from_secs(60)).await;
        assert_eq!(health(), Health::Degraded);
        // Deleting is a change too, and must stay possible.
        trackers.confirm().await.unwrap();
        assert!(write(MIB / 2).await.is_err());
        write(0).await.unwrap();
        assert_eq!(health(), Health::Degraded);
        fill(None);
        write(MIB / 2).await.unwrap();
        sleep(Duration::from_secs(11)).await;
        assert_eq!(health(), Health::Healthy);
    }
}
