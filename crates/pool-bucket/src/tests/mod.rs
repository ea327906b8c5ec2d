//! The device over a store in memory, under a paused clock.

mod data;
mod lease;
mod memory;

use std::sync::Arc;

use bytes::Bytes;
use jbod_device::{Address, Device, Extent, Result};
use jbod_member::Role;

use crate::Bucket;
use crate::holder::Holder;
use crate::place::Place;
use memory::{Client, Objects};

const MIB: u64 = 1 << 20;

/// A machine with its own way to the store.
struct Machine {
    client: Arc<Client>,
    bucket: Bucket,
}

impl Machine {
    fn new(objects: &Arc<Objects>, name: &str) -> Self {
        Self::with_conditions(objects, name, true)
    }

    fn with_conditions(objects: &Arc<Objects>, name: &str, has_conditions: bool) -> Self {
        let client = Arc::new(Client::new(objects.clone()));
        let place = Arc::new(Place {
            name: "s3://b".into(),
            store: client.clone(),
            has_conditions,
        });
        let holder = Holder {
            name: name.into(),
            machine: name.into(),
            pid: 1,
        };
        Self {
            client,
            bucket: Bucket {
                place,
                degraded: false,
                holder,
            },
        }
    }

    async fn connect(&self) -> Result<Device> {
        self.bucket.connector(Role::Writer).connect().await
    }

    async fn refusal(&self) -> String {
        self.connect().await.err().expect("a refusal").to_string()
    }
}

async fn blank() -> (Arc<Objects>, Machine, Device) {
    let objects = Arc::default();
    let machine = Machine::new(&objects, "one");
    machine.bucket.prepare().await.unwrap();
    let device = machine.connect().await.unwrap();
    (objects, machine, device)
}

async fn fill(device: &Device, at: u64, len: u64, byte: u8) {
    device
        .write(Address(at), vec![byte; len as usize].into())
        .await
        .unwrap();
}

async fn discard(device: &Device, at: u64, len: u64) {
    device.discard(Extent::new(Address(at), len)).await.unwrap();
}

async fn read(device: &Device, at: u64, len: u64) -> Bytes {
    device.read(Address(at), len as usize).await.unwrap()
}
