//! Replays a trace with the commands of many lines in flight, and blames a failure on its own line.

use std::io::{Read, Write};

use super::{Line, Lines, Step, TraceError};
use crate::classic::{ClassicError, MAX_TRANSFER, Mdadm};

/// The most lines that may wait for their replies.
const WINDOW: usize = 256;

/// Runs every line of a trace, and writes the signatures that it asks for to `output`.
///
/// It stops at the first line that fails. It then unmounts if it can, since the vendor's server
/// would otherwise refuse every later client. Reading the trace and writing `output` block the
/// calling thread.
pub async fn replay(
    lines: Lines<impl Read>,
    mdadm: &mut Mdadm,
    output: &mut impl Write,
) -> Result<(), TraceError> {
    let mut replay = Replay {
        mdadm,
        in_flight: Vec::new(),
    };
    let Err(error) = replay.run(lines, output).await else {
        return Ok(());
    };
    // A line before the one that stopped the run may have failed unnoticed so far.
    let earlier = replay.mdadm.drain().await;
    replay.blame(earlier)?;
    // This fails if nothing is mounted, and the first error is the one to report anyway.
    let _ = replay.mdadm.unmount().await;
    Err(error)
}

struct Replay<'a> {
    mdadm: &'a mut Mdadm,
    /// The current line, after those whose commands may be unanswered.
    in_flight: Vec<Line>,
}

impl Replay<'_> {
    async fn run(
        &mut self,
        lines: Lines<impl Read>,
        output: &mut impl Write,
    ) -> Result<(), TraceError> {
        for line in lines {
            let line = line?;
            let step = line.step()?;
            if self.in_flight.len() == WINDOW {
                let drained = self.mdadm.drain().await;
                self.blame(drained)?;
                self.in_flight.clear();
            }
            self.mdadm.set_tag(line.number);
            self.in_flight.push(line);
            let outcome = self.perform(step).await;
            if let Some(signatures) = self.blame(outcome)? {
                let written = output.write_all(&signatures).and_then(|()| output.flush());
                written.map_err(TraceError::Output)?;
            }
        }
        let flushed = self.mdadm.flush().await;
        self.blame(flushed)
    }

    /// Returns what the step prints.
    async fn perform(&mut self, step: Step) -> Result<Option<Vec<u8>>, ClassicError> {
        let mdadm = &mut *self.mdadm;
        match step {
            Step::Mount => mdadm.mount().await?,
            Step::Unmount => mdadm.unmount().await?,
            Step::Read { at, len } => mdadm.queue_read(at, len)?,
            Step::Write { at, len, byte } => {
                mdadm.check_transfer(at, len)?;
                mdadm.queue_write(at, &[byte; MAX_TRANSFER][..len]).await?;
            }
            Step::SignAll => return mdadm.sign_all().await.map(Some),
            Step::WritePermit => mdadm.permit_writes(true),
            Step::WritePermitRevoke => mdadm.permit_writes(false),
        }
        Ok(None)
    }

    fn blame<T>(&self, result: Result<T, ClassicError>) -> Result<T, TraceError> {
        result.map_err(|cause| {
            let failed_tag = self.mdadm.failed_tag();
            let line = self.in_flight.iter().find(|l| Some(l.number) == failed_tag);
            // With no line in flight, the client had failed before the trace began.
            let line = line.or(self.in_flight.last()).cloned().unwrap_or_default();
            TraceError::Failed { line, cause }
        })
    }
}
