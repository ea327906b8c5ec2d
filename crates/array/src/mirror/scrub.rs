//! Reads every copy of everything, labels included, and repairs each from a good one.

use jbod_device::{Error, Result};
use tokio_util::sync::CancellationToken;

use super::fan_out::on_all;
use super::reconcile::{Cause, Loss};
use super::state::SessionId;
use super::{Mirror, POLL};
use crate::pages::{extent, read_pages};
use crate::{PAGE, Progress, ScrubReport, Watcher, store};

impl Mirror {
    /// Scrubs while the mirror is in use, and waits for members that are behind to catch up.
    /// Cancelling `abandoned` ends it early, at a safe point.
    pub async fn scrub(
        &self,
        accept_loss: bool,
        watcher: Watcher<'_>,
        abandoned: &CancellationToken,
    ) -> Result<ScrubReport> {
        self.begin_command()?;
        let mut report = ScrubReport {
            loss_accepted: accept_loss,
            ..ScrubReport::default()
        };
        let mut at = 0;
        loop {
            let session = self.wait_available(self.plan.timeout).await?;
            match self
                .scrub_from(session, &mut at, &mut report, watcher, abandoned)
                .await
            {
                Ok(()) => break,
                Err(Error::Disconnected { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        (self.state.lock().replicas.iter_mut()).for_each(|replica| replica.stuck = false);
        self.work.notify_one();
        loop {
            {
                let state = self.state.lock();
                let is_due = state.replicas.iter().any(|s| s.is_resyncing() && !s.stuck);
                state.end.clone().map_or(Ok(()), Err)?;
                if abandoned.is_cancelled() || (!is_due && state.resync.is_none()) {
                    return Ok(report);
                }
                state.resync.into_iter().for_each(watcher);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn scrub_from(
        &self,
        session: SessionId,
        at: &mut u64,
        report: &mut ScrubReport,
        watcher: Watcher<'_>,
        abandoned: &CancellationToken,
    ) -> Result<()> {
        let total = self.layout().size;
        let loss = match report.loss_accepted {
            true => Loss::Accept,
            false => Loss::Keep,
        };
        self.scrub_labels(session, report).await?;
        loop {
            let next = self.next_chunk(session, *at..total).await?;
            self.note_absent(report);
            let Some(chunk) = next.filter(|_| !abandoned.is_cancelled()) else {
                return self.flush(session).await;
            };
            let guard = self.locks.lock(chunk.clone()).await;
            let outcome = (self.reconcile(session, &chunk, loss).await?).or_unwritten()?;
            drop(guard);
            self.note_absent(report);
            outcome
                .lost
                .iter()
                .for_each(|&page| report.add_loss(page, PAGE));
            for (member, cause) in outcome.rewritten {
                match cause {
                    Cause::Damaged => report.repair_of(&member).damaged_bytes += PAGE,
                    Cause::Differing => report.repair_of(&member).differing_bytes += PAGE,
                    Cause::Expected => {}
                }
            }
            report.checked_bytes += chunk.end - chunk.start;
            *at = chunk.end;
            watcher(Progress { done: *at, total });
        }
    }

    fn note_absent(&self, report: &mut ScrubReport) {
        for replica in &self.state.lock().replicas {
            if replica.connection.is_none()
                && !replica.retired
                && !report.unchecked.contains(&replica.entry.name)
            {
                report.unchecked.push(replica.entry.name.clone());
            }
        }
    }

    async fn scrub_labels(&self, session: SessionId, report: &mut ScrubReport) -> Result<()> {
        let label_lock = self.label_lock.lock().await;
        let connections = self.state.lock().connections();
        let (flaws, failures) = on_all(&connections, async |connection| {
            let copies = store::read_copies(&connection.device).await?;
            let pages = read_pages(&*connection.device, 0..self.layout().origin()).await?;
            let bad_copies = copies.iter().filter(|copy| copy.is_err()).count();
            Ok(bad_copies.max(pages.iter().filter(|page| page.is_none()).count()) as u64)
        })
        .await;
        drop(label_lock);
        self.handle_failures(session, &failures)?;
        if flaws.iter().all(|&(_, pages)| pages == 0) {
            return Ok(());
        }
        self.record(session).await?;

        // Both copies have been rewritten, so whatever is still damaged is not in use.
        let _label_lock = self.label_lock.lock().await;
        let (_, failures) = on_all(&connections, async |connection| {
            let pages = read_pages(&*connection.device, 0..self.layout().origin()).await?;
            for (page, _) in (0..).zip(pages).filter(|(_, bytes)| bytes.is_none()) {
                let unused = page * PAGE..(page + 1) * PAGE;
                connection.device.discard(extent(&unused)).await?;
            }
            connection.device.flush().await
        })
        .await;
        for (connection, pages) in flaws.into_iter().filter(|&(_, pages)| pages > 0) {
            report.repair_of(&connection.name).damaged_bytes += pages * PAGE;
        }
        self.handle_failures(session, &failures)
    }
}
