//! Checks every lane of every record against what its items say that it should be. It only marks
//! segments: the mover stores them afresh.

use futures_util::future::join_all;
use jbod_device::Result;
use tokio::time::{Instant, sleep};

use super::Engine;
use crate::segment::{PAGE, Standing};
use crate::store::{Failure, Walk};
use crate::{Job, JobKind, ScrubReport};

/// Takes the scrub out of the status, however it ends.
struct Running<'a>(&'a Engine);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.state.lock().scrub = None;
    }
}

impl Engine {
    pub async fn scrub(&self) -> Result<ScrubReport> {
        let _alone = self.scrubbing.lock().await;
        self.store.flush().await?;
        self.cycle().await?;
        let standings: Vec<_> = {
            let store = self.store.state.lock();
            let flushed = |it: &Standing| Standing {
                height: store.flushed_height(it),
                ..it.clone()
            };
            store.segments.values().map(flushed).collect()
        };
        let total = standings.iter().map(|it| it.segment.holds(it.height)).sum();
        let (running, mut job) = (
            Running(self),
            Job {
                kind: JobKind::Scrub,
                done: 0,
                total,
            },
        );
        let mut report = ScrubReport::default();
        for standing in standings {
            self.scrub_segment(&standing, job, &mut report).await?;
            job.done += standing.segment.holds(standing.height);
            let store = self.store.state.lock();
            let absent = store
                .members
                .values()
                .filter(|member| !member.is_attached());
            report
                .unchecked
                .extend(absent.map(|member| member.address.clone()));
        }
        drop(running);
        // Both copies of every label are written afresh, rather than checked.
        self.store.publish().await?;
        self.wait_idle().await?;
        let absent: Vec<_> = self
            .status()
            .members
            .into_iter()
            .filter(|it| it.problem.is_some())
            .collect();
        report
            .unchecked
            .extend(absent.into_iter().map(|member| member.name));
        report.unchecked.sort();
        report.unchecked.dedup();
        (report.lost_bytes, report.lost) = self.losses().await?;
        Ok(report)
    }

    async fn scrub_segment(
        &self,
        standing: &Standing,
        job: Job,
        report: &mut ScrubReport,
    ) -> Result<()> {
        let (store, segment) = (&*self.store, &standing.segment);
        let mut walk = Walk::new(store, segment.clone(), 0);
        while walk.row < standing.height {
            let (start, pin, calls) = {
                let state = &mut *self.state.lock();
                state.scrub = Some(Job {
                    done: job.done + segment.holds(walk.row),
                    ..job
                });
                (Instant::now(), state.pin(), state.calls)
            };
            let is_needed = {
                let state = store.state.lock();
                state
                    .segments
                    .get(&segment.id)
                    .is_some_and(|it| state.is_needed(it))
            };
            if store.stop.is_cancelled() {
                return Err(store.closed());
            }
            let rebuilt = async {
                let record = walk.next().await?;
                Ok((record.rebuild(store).await?, record.stub.rows))
            };
            let (expected, rows) = match is_needed {
                false => return Ok(()),
                true => match rebuilt.await {
                    Ok(rebuilt) => rebuilt,
                    Err(Failure::Away { is_reported: false }) => return Ok(()),
                    Err(_) => {
                        store.mark_damaged(segment.id, 0);
                        return Ok(());
                    }
                },
            };
            let unfit = store.unfit_lanes(segment);
            let lanes: Vec<_> = (0..expected.len())
                .filter(|lane| !unfit.contains(*lane))
                .collect();
            let reads = join_all(
                lanes
                    .iter()
                    .map(|lane| store.read_lane(segment, *lane, rows.clone()))
                    .collect::<Vec<_>>(),
            );
            for (lane, read) in lanes.iter().zip(reads.await) {
                let pages = expected[*lane].chunks(PAGE as usize);
                let wrong = match read {
                    Ok(found) => pages
                        .zip(found.chunks(PAGE as usize))
                        .filter(|(a, b)| a != b)
                        .count(),
                    Err(Failure::Away { .. }) => continue,
                    Err(_) => 1,
                } as u64;
                report.checked_bytes += rows.len() as u64;
                report.repaired_bytes += wrong * u64::from(PAGE);
                if wrong > 0 {
                    // Reading the items has counted what was wrong in them.
                    let is_parity = *lane >= segment.shape.data();
                    store.mark_damaged(
                        segment.id,
                        if is_parity {
                            wrong * u64::from(PAGE)
                        } else {
                            0
                        },
                    );
                }
            }
            drop(pin);
            if self.state.lock().calls != calls {
                sleep(start.elapsed()).await;
            }
        }
        Ok(())
    }
}
