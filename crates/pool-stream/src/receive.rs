//! Takes a snapshot from a stream.

use std::io::Read;

use jbod_pool::{Passphrase, SnapshotInfo};
use tokio::task::spawn_blocking;

use crate::frames::Decoder;
use crate::send::blocking;
use crate::staging::{Receiver, Staging};
use crate::{Result, Volume, changes};

/// A stream of which only the start has been read.
pub struct Incoming(Decoder<Box<dyn Read + Send>>);

impl Incoming {
    /// Fails unless `input` begins as a stream that this program can read. It blocks.
    pub fn open(input: impl Read + Send + 'static) -> Result<Self> {
        Decoder::new(Box::new(input) as _).map(Self)
    }

    /// Whether it must be unlocked.
    pub fn is_sealed(&self) -> bool {
        self.0.is_sealed()
    }

    /// Whether that is the passphrase which its pool had when it was sent. It blocks.
    pub fn unlock(&mut self, passphrase: &Passphrase) -> bool {
        self.0.unlock(passphrase)
    }

    /// Makes the stream's snapshot the newest of `volume`, and that volume's content. A stream of a
    /// whole snapshot creates the volume.
    pub async fn receive(self, volume: Volume<'_>) -> Result<SnapshotInfo> {
        let Self(mut decoder) = self;
        let receiver = Receiver::lock(volume)?;
        let (header, mut decoder) =
            blocking(move || decoder.header().map(|it| (it, decoder))).await?;
        let mut staging = Staging::begin(&receiver, &header).await?;

        let (sender, batches) = changes::channel();
        let decoding = spawn_blocking(move || {
            loop {
                let batch = decoder.batch()?;
                let is_last = batch.is_none();
                if sender.blocking_send(batch).is_err() || is_last {
                    return Ok(());
                }
            }
        });
        // If the pool fails, the thread is left to its input, which may never say more.
        let outcome = match staging.write(batches, &|_| ()).await {
            Ok(false) => decoding.await.expect("the decoder does not panic"),
            written => written.map(drop),
        };
        staging.end(outcome).await?;
        Ok(header.snapshot)
    }
}
