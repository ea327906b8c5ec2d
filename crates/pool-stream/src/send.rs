//! Writes a snapshot as a stream.

use std::io::Write;

use jbod_device::Address;
use jbod_pool::{Sealer, Tuning};

use crate::frames::Encoder;
use crate::message::Message;
use crate::{Error, Result, Volume, changes};

/// Writes `snapshot`, or what differs from the snapshot `since`, and returns the stream's length.
/// It is sealed if the pool has a passphrase. After a failure it has no end, so nobody takes it.
pub async fn send(
    volume: Volume<'_>,
    snapshot: &str,
    since: Option<&str>,
    output: impl Write + Send + 'static,
) -> Result<u64> {
    let snapshots = volume.pool.volume(volume.name).await?.snapshots;
    let find = |name: &str| {
        let missing = || Error::NoSnapshot {
            volume: volume.to_string(),
            snapshot: name.to_owned(),
        };
        snapshots
            .iter()
            .find(|it| it.name == name)
            .ok_or_else(missing)
    };
    let header = changes::header(find(snapshot)?, since.map(find).transpose()?);

    let (sender, mut batches) = changes::channel();
    let (passphrase, first) = (volume.pool.passphrase(), Message::Header(header.clone()));
    let written = blocking(move || {
        let key = passphrase.map(|it| Sealer::create(&it, Tuning::default().passphrase_kib));
        let mut encoder = Encoder::new(output, key)?;
        encoder.write(&first)?;
        while let Some(batch) = batches.blocking_recv() {
            match batch {
                Some(changes) => encoder.write(&Message::Batch(changes))?,
                None => return encoder.finish(),
            }
        }
        Err(Error::Write(std::io::ErrorKind::Interrupted.into()))
    });
    let (read, written) = tokio::join!(changes::read(volume, &header, Address(0), sender), written);
    read.and(written)
}

/// Runs `work` on a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) => std::panic::resume_unwind(error.into_panic()),
    }
}
