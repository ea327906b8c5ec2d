//! From the name that people type to an open stack of layers.
//!
//! - [`create`], [`open`] and [`status`] take a [`VolumeName`], and the [`Options`] that [`Flags`] give.
//! - [`admin`]: the rest of what `jbodadm` does to a volume.
//! - [`pool`]: the same for pools. [`mounted_at`] gives the volume of a mount point.
//! - [`control_socket`]: how one process reaches another that has a volume or a mount.

pub mod admin;
mod contents;
mod control;
mod create;
mod directories;
mod flags;
mod in_use;
mod mounts;
mod name;
mod new_disks;
mod options;
pub mod pool;
mod shared;
mod shared_mirror;
mod site;
mod status;

use std::fmt;
use std::sync::Arc;

use jbod_array::{Kind, Mirror, Place, Plan, Status, Survey, Tracker, Trackers};
use jbod_device::{Address, Connector, Device, Result};
use jbod_member::start_up::await_server;
use jbod_member::{Reconnecting, Role};
pub use jbod_net::control_socket;
pub use jbod_net::tls::{Key, KeyError};
use parking_lot::Mutex;

pub use self::create::{CreateOptions, create};
use self::directories::Directories;
pub use self::flags::Flags;
pub use self::in_use::UserGuard;
pub use self::mounts::mounted_at;
use self::name::{MemberName, Shape};
pub use self::name::{NameError, PoolName, VolumeName};
pub use self::options::Options;
use self::pool::{PoolMonitor, PoolVolume, VolumeUser};
use self::shared::Share;
use self::site::Site;
pub use self::status::status;

/// The size of a new `local:` volume for which none is asked. It is sparse.
pub const DEFAULT_SIZE: u64 = 64 << 30;

/// An open volume.
pub struct Volume {
    device: Device,
    monitor: Monitor,
    pool: Option<PoolVolume>,
}

/// Tells how an open volume is doing. It does not keep the volume open.
#[derive(Clone)]
pub struct Monitor {
    source: Source,
    trackers: Arc<Trackers>,
    directories: Directories,
}

#[derive(Clone)]
enum Source {
    Fixed(Arc<Status>),
    Mirror(Arc<Mirror>),
    Pool(Arc<PoolMonitor>),
    /// Whichever stack of layers serves the volume at present.
    Changing(Arc<Mutex<Monitor>>),
}

impl Volume {
    fn new(device: Device, source: Source, trackers: Vec<Arc<Tracker>>) -> Self {
        let trackers = Arc::new(Trackers::new(&device, trackers));
        let monitor = Monitor {
            source,
            trackers,
            directories: Directories::default(),
        };
        Self {
            device,
            monitor,
            pool: None,
        }
    }

    /// The volume's bytes. It stays open until this is closed or its last handle is dropped.
    pub fn device(&self) -> Device {
        self.device.clone()
    }

    /// A handle on the volume's status.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Its pool, if it is in one.
    pub fn pool(&self) -> Option<&PoolVolume> {
        self.pool.as_ref()
    }

    /// Lets `jbodadm` reach `user`, to have it commit before a snapshot and to have it grow, until
    /// the guard is dropped.
    pub fn set_user(&self, user: Arc<dyn VolumeUser>) -> UserGuard {
        match &self.pool {
            Some(volume) => UserGuard::in_pool(volume, user),
            None => UserGuard::on_own_socket(self.monitor(), user),
        }
    }
}

impl Monitor {
    /// The status now, without any I/O.
    pub fn status(&self) -> Status {
        let mut status = match &self.source {
            Source::Fixed(status) => Status::clone(status),
            Source::Mirror(mirror) => mirror.status(),
            Source::Pool(pool) => pool.status(),
            Source::Changing(monitor) => monitor.lock().status(),
        };
        self.trackers.apply_to(&mut status);
        self.directories.apply_to(&mut status);
        status
    }

    /// Succeeds if the volume can be reached and no other writer has taken it over. Call it before
    /// accepting a change that will be written only later.
    ///
    /// It costs nothing if the volume has answered within the last second, and otherwise one read,
    /// which waits for a server that is away as any call does.
    pub async fn confirm(&self) -> Result<()> {
        match &self.source {
            Source::Pool(pool) => pool.confirm().await,
            _ => self.trackers.confirm().await,
        }
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Volume({})", self.device)
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Monitor({})", self.status().name)
    }
}

/// Opens a volume, as its one writer unless [`Options::read_only`] is set.
///
/// A server that is starting has a second to listen, or [`Options::start_timeout`].
///
/// The device waits out a server's restart, and a mirror drops and resyncs members by itself.
/// Whoever has a mirror's leases, as its writer or as one of its readers, also serves the commands
/// of `jbodadm` to other processes of the same user, and of root. So does the first process to
/// open a pool, which also serves its volumes to them.
pub async fn open(name: &VolumeName, options: &Options) -> Result<Volume> {
    let paths = name.absolute().local_paths().map(Into::into).collect();
    let volume = open_by_shape(name, options).await?;
    volume.monitor.directories.watch(paths);
    Ok(volume)
}

async fn open_by_shape(name: &VolumeName, options: &Options) -> Result<Volume> {
    let member = match &name.0 {
        Shape::Plain(member) => member,
        Shape::Pool(name) => {
            let (device, monitor, pool) = Box::pin(pool::open(name, options)).await?;
            let volume = Volume::new(device, Source::Pool(Arc::new(monitor)), Vec::new());
            return Ok(Volume {
                pool: Some(pool),
                ..volume
            });
        }
        Shape::Array(Kind::Mirror, members) if options.shares() => {
            return shared_mirror::open(members, options).await;
        }
        Shape::Array(_, members) if options.shares() => {
            return share_linear(members, options).await;
        }
        Shape::Array(kind, members) => {
            let plan = site::plan(*kind, members, options);
            let survey = Survey::await_members(&plan, None, options.start_timeout).await?;
            return open_array(survey, options).await;
        }
    };
    let site = Site::new(member, options);
    let role = match options.read_only {
        true => Role::Observer,
        false => Role::Writer,
    };
    let connector: Arc<dyn Connector> = match options.shares() {
        true => Arc::new(Share::new(name.to_string()).member(site, true)?),
        false => site.connector_creating(role, options.create)?,
    };
    let (tracker, connector) = Tracker::attach(connector, name.to_string(), Address(0));
    let device: Device = Arc::new(match member.local_path().filter(|_| !options.shares()) {
        Some(_) => Reconnecting::without_replay(connector, options.timeout).await?,
        None => {
            let budget = &options.replay_budget;
            let open = || Reconnecting::within(connector.clone(), options.timeout, budget);
            await_server(options.start_timeout, open).await?
        }
    });
    if let Err(refusal) = jbod_array::refuse_member(&device, options.for_export).await {
        let _ = device.close().await;
        return Err(refusal);
    }
    let status = jbod_array::plain_status(name.to_string(), device.size());
    Ok(Volume::new(
        device,
        Source::Fixed(Arc::new(status)),
        vec![tracker],
    ))
}

async fn share_linear(members: &[MemberName], options: &Options) -> Result<Volume> {
    let plan = site::plan(Kind::Linear, members, options);
    // An array that would be refused is refused before a grant can fence a writer that is cut off.
    let survey = Survey::await_members(&plan, None, options.start_timeout).await?;
    let survey = survey.accepted().await?;
    let (share, mut places) = (Share::new(plan.to_string()), Vec::new());
    for member in members {
        let place = share.member(Site::new(member, options), true)?;
        places.push(Arc::new(place) as Arc<dyn Place>);
    }
    drop(survey);
    let survey = Survey::observe(&Plan { places, ..plan }).await?;
    let mut volume = open_array(survey.accepted().await?, options).await?;
    volume.device = share.guard(volume.device).await?;
    Ok(volume)
}

async fn open_array(mut survey: Survey, options: &Options) -> Result<Volume> {
    if !options.read_only {
        survey = survey.acquire().await?;
    }
    let status = survey.status()?;
    let started = jbod_array::start(survey, &options.replay_budget).await?;
    if let Some(mirror) = started.mirror.as_ref().filter(|_| !options.read_only) {
        control::serve(mirror, options);
    }
    let source = (started.mirror).map_or(Source::Fixed(Arc::new(status)), Source::Mirror);
    Ok(Volume::new(started.device, source, started.trackers))
}
