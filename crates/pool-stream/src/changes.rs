//! Reads what differs between two snapshots, in batches of bounded size.

use std::collections::VecDeque;

use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_device::{Address, Device, Extent, closing};
use jbod_pool::SnapshotInfo;
use tokio::sync::mpsc;

use crate::message::{BATCH_BYTES, BATCH_CHANGES, Change, Header};
use crate::{Error, Result, Volume};

const LONGEST_READ: u64 = 1 << 20;
/// A run so short is read without first asking where its holes are.
const SHORT_RUN: u64 = 32 << 10;
const READS_AT_ONCE: usize = 16;

/// Batches, and then `None` if all of them have come. A channel that closes without it has failed.
pub type Batches = mpsc::Receiver<Option<Vec<Change>>>;
pub type BatchSender = mpsc::Sender<Option<Vec<Change>>>;

pub fn channel() -> (BatchSender, Batches) {
    mpsc::channel(2)
}

pub fn header(snapshot: &SnapshotInfo, base: Option<&SnapshotInfo>) -> Header {
    Header {
        snapshot: snapshot.clone(),
        base: base.map(|it| (it.guid, it.name.clone())),
    }
}

/// Feeds `batches` with the changes of `header` from `from` on, or until nobody takes them.
pub async fn read(
    volume: Volume<'_>,
    header: &Header,
    from: Address,
    batches: BatchSender,
) -> Result<()> {
    let read = async {
        let device = volume
            .pool
            .open_snapshot(volume.name, &header.snapshot.name)
            .await?;
        let mut reader = Reader {
            volume,
            header,
            device: device.clone(),
            runs: VecDeque::new(),
            next: from,
        };
        let fed = async {
            while let Some(batch) = reader.batch().await? {
                if batches.send(Some(batch)).await.is_err() {
                    break;
                }
            }
            Ok::<_, Error>(())
        };
        closing(&device, fed.await).await
    };
    let read = read.await;
    // Snapshots are asked for by name, and a name may have come to mean another one.
    let present = volume.pool.volume(volume.name).await?.snapshots;
    let ours = (header.snapshot.guid, header.snapshot.name.clone());
    for (guid, snapshot) in [ours].into_iter().chain(header.base.clone()) {
        if !present
            .iter()
            .any(|it| it.guid == guid && it.name == snapshot)
        {
            return Err(Error::Destroyed {
                volume: volume.to_string(),
                snapshot,
            });
        }
    }
    read?;
    drop(batches.send(None).await);
    Ok(())
}

struct Reader<'a> {
    volume: Volume<'a>,
    header: &'a Header,
    device: Device,
    /// The runs that may differ. What they have before `next` is done.
    runs: VecDeque<Extent>,
    next: Address,
}

impl Reader<'_> {
    async fn batch(&mut self) -> Result<Option<Vec<Change>>> {
        let (mut pieces, mut room) = (Vec::new(), BATCH_BYTES);
        while room > 0 && pieces.len() < BATCH_CHANGES {
            let Some((extent, has_data)) = self.piece(room.min(LONGEST_READ)).await? else {
                break;
            };
            self.next = extent.end();
            room -= if has_data { extent.len } else { 0 };
            pieces.push((extent, has_data));
        }
        if pieces.is_empty() {
            return Ok(None);
        }
        let device = &self.device;
        let read = |(extent, has_data): (Extent, bool)| async move {
            let data = match has_data {
                true => Some(device.read(extent.start, extent.len as usize).await?),
                false => None,
            };
            let data = data.filter(|data| data.iter().any(|&byte| byte != 0));
            Ok::<_, Error>(Change { extent, data })
        };
        let mut changes: Vec<_> = stream::iter(pieces)
            .map(read)
            .buffered(READS_AT_ONCE)
            .try_collect()
            .await?;
        changes.retain(|change| change.data.is_some() || self.header.base.is_some());
        Ok(Some(changes))
    }

    /// The next hole, or up to `most` bytes that may be data.
    async fn piece(&mut self, most: u64) -> Result<Option<(Extent, bool)>> {
        let Some(run) = self.run().await? else {
            return Ok(None);
        };
        let data = if run.len <= SHORT_RUN {
            Some(run)
        } else {
            self.device.next_data(run).await?
        };
        Ok(Some(match data {
            Some(data) if data.start == run.start => {
                (Extent::new(run.start, data.len.min(most)), true)
            }
            Some(data) => (Extent::new(run.start, data.start.0 - run.start.0), false),
            None => (run, false),
        }))
    }

    /// What is left of the present run, inside the snapshot's size.
    async fn run(&mut self) -> Result<Option<Extent>> {
        let size = Address(self.header.size());
        while self
            .runs
            .pop_front_if(|run| run.end() <= self.next)
            .is_some()
        {}
        if self.runs.is_empty() && self.next < size {
            let (Volume { pool, name }, snapshot) = (self.volume, &self.header.snapshot.name);
            let since = self.header.base.as_ref().map(|(_, name)| name.as_str());
            self.runs = pool
                .differences(name, snapshot, since, self.next)
                .await?
                .into();
        }
        let left = self
            .runs
            .front()
            .map(|run| (run.start.max(self.next), run.end().min(size)));
        Ok(left
            .filter(|(start, end)| start < end)
            .map(|(start, end)| Extent::new(start, end.0 - start.0)))
    }
}
