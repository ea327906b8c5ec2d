//! Simulated servers named by letters, and arrays over them. `"ab"` names the members a and b; a
//! capital letter is a second name for the same server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use jbod_device::{Address, Device, Result};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::server::{Client, Server};
use crate::{Health, Kind, Mirror, Plan, ScrubReport, Status, Survey, Tuning};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

#[derive(Clone)]
pub struct Rig {
    pub servers: Vec<Arc<Server>>,
    pub kind: Kind,
    pub tuning: Tuning,
    pub timeout: Duration,
}

/// A mirror that one client has open.
#[derive(Clone)]
pub struct Open {
    pub device: Device,
    pub mirror: Arc<Mirror>,
    pub client: Arc<Client>,
}

impl Rig {
    pub fn blank(kind: Kind, sizes: &[u64], seed: u64) -> Self {
        let server = |(seed, &size)| Server::new(size, seed);
        Self {
            servers: (seed..).zip(sizes).map(server).collect(),
            kind,
            tuning: Tuning::default(),
            timeout: Duration::from_secs(60),
        }
    }

    /// Four servers of one size, with a mirror over those named.
    pub async fn mirror(names: &str, size: u64) -> Self {
        let rig = Self::blank(Kind::Mirror, &[size; 4], 0);
        rig.create(names, false).await.unwrap();
        rig
    }

    pub fn server(&self, name: char) -> &Arc<Server> {
        &self.servers[name.to_ascii_lowercase() as usize - 'a' as usize]
    }

    pub fn plan(&self, names: &str, degraded: bool, client: &Arc<Client>) -> Plan {
        let place = |name: char| self.server(name).place(&name.to_string(), client);
        Plan {
            kind: self.kind,
            places: names.chars().map(place).collect(),
            degraded,
            timeout: self.timeout,
            tuning: self.tuning,
        }
    }

    pub async fn create(&self, names: &str, force: bool) -> Result<u64> {
        crate::create(&self.plan(names, false, &Arc::default()), force).await
    }

    pub async fn survey(&self, names: &str, degraded: bool) -> Result<Survey> {
        Survey::observe(&self.plan(names, degraded, &Arc::default())).await
    }

    /// Opens either kind of array for reading.
    pub async fn observe(&self, names: &str, degraded: bool) -> Result<Device> {
        Ok(
            crate::start(self.survey(names, degraded).await?, &Default::default())
                .await?
                .device,
        )
    }

    pub async fn try_open(
        &self,
        names: &str,
        degraded: bool,
        give_up: Option<char>,
    ) -> Result<Open> {
        let client = Arc::default();
        let mut survey = Survey::observe(&self.plan(names, degraded, &client)).await?;
        give_up.inspect(|name| survey.give_up(&name.to_string()));
        Self::start(survey, client).await
    }

    pub async fn open_to_add(&self, names: &str, new: char) -> Open {
        let client = Arc::default();
        let mut survey = Survey::observe(&self.plan(names, false, &client))
            .await
            .unwrap();
        survey.set_aside(&new.to_string());
        Self::start(survey, client).await.unwrap()
    }

    async fn start(survey: Survey, client: Arc<Client>) -> Result<Open> {
        let started = crate::start(survey.acquire().await?, &Default::default()).await?;
        Ok(Open {
            device: started.device,
            mirror: started.mirror.unwrap(),
            client,
        })
    }

    pub async fn open(&self, names: &str) -> Open {
        self.try_open(names, false, None).await.unwrap()
    }

    pub async fn open_degraded(&self, names: &str) -> Open {
        self.try_open(names, true, None).await.unwrap()
    }

    pub async fn replace(&self, open: &Open, old: char, new: char, force: bool) -> Result<()> {
        let new = self.server(new).place(&new.to_string(), &open.client);
        open.mirror
            .add(Some(&old.to_string()), new, force, &|_| {})
            .await
    }

    pub async fn add(&self, open: &Open, new: char, force: bool) -> Result<()> {
        let new = self.server(new).place(&new.to_string(), &open.client);
        open.mirror.add(None, new, force, &|_| {}).await
    }

    /// What a member serves when it is opened alone.
    pub async fn read_alone(&self, name: char, at: u64, len: u64) -> Bytes {
        let device = self.observe(&name.to_string(), true).await.unwrap();
        device.read(Address(at), len as usize).await.unwrap()
    }
}

pub fn filled(byte: u8, len: u64) -> Bytes {
    vec![byte; len as usize].into()
}

impl Open {
    pub async fn write(&self, at: u64, len: u64, byte: u8) {
        let data = filled(byte, len);
        self.device.write(Address(at), data).await.unwrap();
    }

    /// Writes and flushes.
    pub async fn store(&self, at: u64, len: u64, byte: u8) {
        self.write(at, len, byte).await;
        self.device.flush().await.unwrap();
    }

    pub fn states(&self) -> Vec<crate::MemberState> {
        let members = self.mirror.status().members;
        members.iter().map(|member| member.state).collect()
    }

    pub async fn read(&self, at: u64, len: u64) -> Result<Bytes> {
        self.device.read(Address(at), len as usize).await
    }

    pub async fn close(self) {
        self.device.close().await.unwrap();
    }

    pub fn crash(self) {
        self.client.dead.store(true, Relaxed);
    }

    pub async fn scrub(&self, accept_loss: bool) -> ScrubReport {
        let never = CancellationToken::new();
        self.mirror
            .scrub(accept_loss, &|_| {}, &never)
            .await
            .unwrap()
    }

    pub async fn until(&self, condition: impl Fn(&Status) -> bool) -> Status {
        for tick in 0..400 {
            let status = self.mirror.status();
            if condition(&status) {
                return status;
            }
            sleep(Duration::from_millis(5 + 2 * tick)).await;
        }
        panic!("it never came about: {:#?}", self.mirror.status());
    }

    pub async fn until_healthy(&self) -> Status {
        self.until(|status| status.health == Health::Healthy && status.resync.is_none())
            .await
    }
}
