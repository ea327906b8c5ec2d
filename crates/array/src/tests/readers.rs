//! What a reader makes of labels that another reader, or a writer, is rewriting.

use super::rig::{KIB, MIB, Rig};
use crate::{Health, Kind};

#[tokio::test(start_paused = true)]
async fn no_moment_of_a_readers_resync_looks_like_a_writer_and_one_write_does() {
    for seed in 0..40 {
        let rig = Rig::blank(Kind::Mirror, &[MIB; 2], seed << 8);
        rig.create("ab", false).await.unwrap();
        rig.server('b').kill();
        let writer = rig.open_degraded("ab").await;
        // With zeros there is nothing to copy, so the member is current in its first new epoch.
        writer.store(0, 4 * KIB, (seed % 2) as u8).await;
        writer.close().await;
        rig.server('b').start();

        let survey = async || rig.survey("ab", true).await.unwrap();
        let baseline = survey().await.baseline().unwrap();
        let leased = survey().await.acquire().await.unwrap().for_reader();
        let reader = crate::start(leased, &Default::default()).await.unwrap();
        let watch = async |_| {
            while survey().await.status().unwrap().health != Health::Healthy {
                let holds = baseline.holds_in(&survey().await);
                assert!(!matches!(holds, Ok(false)), "seed {seed}");
            }
        };
        futures_util::future::join_all((0..8).map(watch)).await;
        reader.device.close().await.unwrap();
        assert!(baseline.holds_in(&survey().await).unwrap());

        let writer = rig.open("ab").await;
        writer.write(0, 4 * KIB, 2).await;
        assert!(!baseline.holds_in(&survey().await).unwrap());
    }
}
