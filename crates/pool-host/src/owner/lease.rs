//! Who has which volume open. The pool opens each once; here it gets one writer or any number of
//! readers that keep writers off, and observers beside either.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result, Space, Stage};
use jbod_pool::Guid;
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::timeout;

use super::Owner;
use super::requests::{DRAIN_TIMEOUT, split_note, when_free};
use crate::request::{Access, Opening, Request, Ticket};

pub(super) type Table = Mutex<HashMap<String, Weak<Opened>>>;

/// A device of the pool, for as long as anybody has a lease on it.
pub(super) struct Opened {
    device: Device,
    gate: Arc<RwLock<()>>,
    /// The last to pass the gate.
    holder: Mutex<String>,
}

/// What a lease gives up when it is closed. A call keeps it until it has ended.
struct Held {
    opened: Arc<Opened>,
    _pass: Box<dyn Send + Sync>,
}

struct Lease {
    owner: Arc<Owner>,
    held: Mutex<Option<Arc<Held>>>,
    /// As it was when it was closed.
    last_size: Mutex<u64>,
    /// The volume's name in the pool, if this may write.
    writes: Option<String>,
    name: String,
}

impl Opened {
    fn new(device: Device) -> Arc<Self> {
        let (gate, holder) = Default::default();
        Arc::new(Self {
            device,
            gate,
            holder,
        })
    }

    async fn pass(&self, opening: &Opening) -> Result<Box<dyn Send + Sync>> {
        let gate = self.gate.clone();
        let pass = async {
            match opening.access {
                Access::Write => Box::new(gate.write_owned().await) as Box<dyn Send + Sync>,
                _ => Box::new(gate.read_owned().await),
            }
        };
        let pass = timeout(DRAIN_TIMEOUT, pass)
            .await
            .map_err(|_| Error::Busy {
                device: self.device.to_string(),
                holder: self.holder.lock().clone(),
            })?;
        self.holder.lock().clone_from(&opening.holder);
        Ok(pass)
    }
}

impl Owner {
    /// Opens a volume or a snapshot. One that is resumed must be as its user left it.
    pub async fn open(self: &Arc<Self>, opening: &Opening) -> Result<(Device, Ticket)> {
        let (name, snapshot) = (&opening.name, opening.snapshot.as_ref());
        let opened = match snapshot {
            Some(snapshot) => Opened::new(self.pool.open_snapshot(name, snapshot)?),
            None => when_free(|| async { self.opened(name) }).await?,
        };
        let access = snapshot.map_or(opening.access, |_| Access::Observe);
        let _pass = match access {
            Access::Observe => Box::new(()),
            _ => opened.pass(opening).await?,
        };
        if access == Access::Write && opening.resumes.is_none() {
            self.store_note(name, Some(Guid::random()), None).await?;
        }
        let volume = self.pool.volume(name)?;
        let found = volume
            .snapshots
            .iter()
            .find(|it| Some(&it.name) == snapshot);
        let ticket = Ticket {
            history: found.map_or(volume.history, |it| it.guid),
            writer: split_note(&volume.note)
                .0
                .filter(|_| access != Access::Observe),
        };
        let device = opened.device.to_string();
        if opening.resumes.is_some_and(|earlier| earlier != ticket) {
            return Err(Error::Fenced { device });
        }
        let lease = Lease {
            owner: self.clone(),
            held: Mutex::new(Some(Arc::new(Held { opened, _pass }))),
            last_size: Mutex::new(0),
            writes: (access == Access::Write).then(|| name.clone()),
            name: device,
        };
        Ok((Arc::new(lease), ticket))
    }

    fn opened(&self, name: &str) -> Result<Arc<Opened>> {
        let mut table = self.volumes.lock();
        table.retain(|_, opened| opened.strong_count() > 0);
        if let Some(opened) = table.get(name).and_then(Weak::upgrade) {
            return Ok(opened);
        }
        let opened = Opened::new(self.pool.open_volume(name)?);
        table.insert(name.into(), Arc::downgrade(&opened));
        Ok(opened)
    }
}

impl Lease {
    fn held(&self) -> Result<Arc<Held>> {
        self.held.lock().clone().ok_or_else(|| Error::Closed {
            device: self.to_string(),
        })
    }

    fn volume_to_write(&self) -> Result<&String> {
        self.writes.as_ref().ok_or_else(|| Error::ReadOnly {
            device: self.to_string(),
        })
    }

    fn held_to_write(&self) -> Result<Arc<Held>> {
        self.volume_to_write().and_then(|_| self.held())
    }
}

#[async_trait]
impl BlockDevice for Lease {
    fn size(&self) -> u64 {
        match &*self.held.lock() {
            Some(held) => held.opened.device.size(),
            None => *self.last_size.lock(),
        }
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.held()?.opened.device.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.held_to_write()?.opened.device.write(at, data).await
    }

    fn is_copy_on_write(&self) -> bool {
        true
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.held_to_write()?
            .opened
            .device
            .write_from_reserve(at, data)
            .await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.held_to_write()?.opened.device.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        let held = self.held()?;
        match self.writes {
            Some(_) => held.opened.device.flush().await,
            None => Ok(()),
        }
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        self.held_to_write()?
            .opened
            .device
            .write_in_stages(stages)
            .await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        if size <= self.size() {
            return Ok(());
        }
        let (name, _held) = (self.volume_to_write()?.clone(), self.held()?);
        self.owner
            .carry_out(&Request::Resize { name, size })
            .await
            .map(drop)
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.held()?.opened.device.next_data(within).await
    }

    async fn space(&self) -> Option<Space> {
        self.held().ok()?.opened.device.space().await
    }

    async fn close(&self) -> Result<()> {
        let (flushed, size) = (self.flush().await, self.size());
        *self.last_size.lock() = size;
        self.held.lock().take();
        flushed
    }
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
