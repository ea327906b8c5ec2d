//! From a member's name to the connectors that reach it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use jbod_array::{Kind, Place, Plan, Tuning};
use jbod_device::{Connector, Device, Result};
use jbod_member::start_up::{StartUp, await_server};
use jbod_member::{Member, Role};
use jbod_nbd::Remote;

use super::Options;
use super::contents::claim_page;
use super::name::{Location, MemberName};

#[derive(Clone)]
pub(super) struct Site {
    name: MemberName,
    /// Fixed at the start, so that a later change of directory does no harm.
    absolute: MemberName,
    options: Options,
}

/// Who holds a member for writing.
#[derive(PartialEq, Eq)]
pub(super) struct WriterState {
    pub writer: Option<String>,
    /// Rises with every new writer, where the member keeps count.
    generation: Option<u64>,
}

impl Site {
    pub fn new(name: &MemberName, options: &Options) -> Self {
        Self {
            name: name.clone(),
            absolute: name.absolute(),
            options: options.clone(),
        }
    }

    /// A new connector. `create` is the size to give a `local:` volume that does not exist.
    pub fn connector_creating(
        &self,
        role: Role,
        create: Option<u64>,
    ) -> Result<Arc<dyn Connector>> {
        let options = self.options.for_member(role, create);
        Ok(match &self.absolute.0 {
            Location::Jbod(address) => Arc::new(Member::remote(address, &options)?),
            Location::Local(path) => Arc::new(Member::local(path, &options)),
            Location::Nbd(address) => Arc::new(Remote::new(address, &options, claim_page)?),
        })
    }

    pub fn local_path(&self) -> Option<&Path> {
        self.absolute.local_path()
    }

    pub async fn connect(&self, role: Role) -> Result<Device> {
        let connector = self.connector(role)?;
        await_server(self.options.start_timeout, || connector.connect()).await
    }

    /// Waits for a server that is starting, if that was asked for. Other faults are left to its user.
    pub async fn await_start(&self) -> Result<()> {
        let timeout = self.options.start_timeout;
        if timeout.is_none() {
            return Ok(());
        }
        match self.connect(Role::Observer).await {
            Ok(device) => drop(device.close().await),
            Err(error) if StartUp::new(timeout).may_pass(&error) => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    /// The process that holds the member for writing, if the member can tell.
    pub async fn writer(&self) -> Option<String> {
        self.writer_state().await?.writer
    }

    /// `None` if the member does not answer.
    pub async fn writer_state(&self) -> Option<WriterState> {
        let options = self.options.for_member(Role::Observer, None);
        let member = match &self.absolute.0 {
            Location::Jbod(address) => Member::remote(address, &options).ok()?,
            Location::Local(path) => Member::local(path, &options),
            Location::Nbd(address) => {
                let writer = Remote::new(address, &options, claim_page)
                    .ok()?
                    .writer()
                    .await;
                let generation = None;
                return Some(WriterState { writer, generation });
            }
        };
        let status = member.status().await.ok()?;
        Some(WriterState {
            writer: status.writer,
            generation: Some(status.generation),
        })
    }
}

impl Place for Site {
    fn connector(&self, role: Role) -> Result<Arc<dyn Connector>> {
        self.connector_creating(role, None)
    }

    fn stored_name(&self) -> String {
        self.absolute.to_string()
    }

    fn has_checksums(&self) -> bool {
        !matches!(self.name.0, Location::Nbd(_))
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

pub(super) fn plan(kind: Kind, members: &[MemberName], options: &Options) -> Plan {
    let place = |name| Arc::new(Site::new(name, options)) as Arc<dyn Place>;
    Plan {
        kind,
        places: members.iter().map(place).collect(),
        degraded: options.degraded,
        timeout: options.timeout,
        tuning: Tuning::default(),
    }
}
