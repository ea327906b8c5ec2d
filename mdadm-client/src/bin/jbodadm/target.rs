//! What a command is aimed at: a volume or a pool, by its name or by where it is mounted.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, bail};
use jbod_volume::pool::PoolFile;
use jbod_volume::{NameError, PoolName, VolumeName, mounted_at};

/// A VOLUME, a `MOUNTPOINT` or a `MOUNTPOINT@SNAPSHOT`.
#[derive(Clone)]
pub struct Target(pub VolumeName);

impl FromStr for Target {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let refusal = match text.parse() {
            Err(refusal @ NameError::NotAVolume(_)) => refusal,
            parsed => return parsed.map(Self),
        };
        if let Some(volume) = mounted_at(Path::new(text)) {
            return Ok(Self(volume));
        }
        let with_snapshot = text.rsplit_once('@').and_then(|(point, snapshot)| {
            let volume = mounted_at(Path::new(point)).filter(|it| it.pool().is_some())?;
            Some(format!("{volume}@{snapshot}").parse().map(Self))
        });
        with_snapshot.unwrap_or(Err(refusal))
    }
}

impl Target {
    /// A pool, or something in one.
    pub fn in_pool(&self) -> Result<&PoolName> {
        match self.0.pool() {
            Some(name) => Ok(name),
            None => bail!(
                "{self} is in no pool, and only pools have snapshots and named volumes; \
                 `jbodadm create pool:POOL/NAME --from {self}` copies it into one"
            ),
        }
    }

    /// The pool and the name of a volume.
    pub fn volume(&self) -> Result<(&str, &str)> {
        let name = self.in_pool()?;
        match (&name.volume, &name.snapshot) {
            (Some(volume), None) if !volume.ends_with('%') => Ok((&name.pool, volume)),
            _ => bail!("{self} is not a pool's volume; write pool:POOL/NAME"),
        }
    }

    /// The pool, the volume and the name of a snapshot.
    pub fn snapshot(&self) -> Result<(&str, &str, &str)> {
        let name = self.in_pool()?;
        match (&name.volume, &name.snapshot) {
            (Some(volume), Some(snapshot)) => Ok((&name.pool, volume, snapshot)),
            _ => bail!("{self} names no snapshot; write pool:POOL/NAME@SNAPSHOT"),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Reads a [`Target`], for a command that takes any volume.
pub fn parse_volume(text: &str) -> Result<VolumeName, NameError> {
    text.parse().map(|target: Target| target.0)
}

/// Reads `POOL` or `pool:POOL`.
pub fn parse_pool_name(text: &str) -> Result<String> {
    let name = format!("pool:{}", text.strip_prefix("pool:").unwrap_or(text));
    match name.parse::<PoolName>()? {
        PoolName {
            pool, volume: None, ..
        } => Ok(pool),
        _ => bail!("a pool's name has no slash; write it like tank"),
    }
}

/// The same, or the mount point of one of the pool's volumes. A pool that is known comes first.
pub fn parse_known_pool(text: &str) -> Result<String> {
    let named = parse_pool_name(text);
    if named
        .as_ref()
        .is_ok_and(|name| PoolFile::find(name, None).is_ok())
    {
        return named;
    }
    match mounted_at(Path::new(text)) {
        Some(volume) => Ok(Target(volume).in_pool()?.pool.clone()),
        None => named,
    }
}
