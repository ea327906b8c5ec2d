//! Makes a volume of zeros.

use jbod_array::Kind;
use jbod_device::{ArrayError, Result, closing};
use jbod_member::Role;

use super::name::Shape;
use super::new_disks::NewDisks;
use super::site::{Site, plan};
use super::{DEFAULT_SIZE, Options, VolumeName};

/// How to make a volume.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The size of each `local:` volume or member that does not exist: [`DEFAULT_SIZE`] unless set.
    /// A pool's volume without one never fills before its pool does.
    pub size: Option<u64>,
    /// Erase what the volume or its members hold, instead of refusing it.
    pub force: bool,
}

/// Makes a volume of zeros, and returns its size.
///
/// Each `local:` volume or member that does not exist is made, and an array's members get their
/// labels. A refusal leaves none of them behind.
pub async fn create(name: &VolumeName, wanted: &CreateOptions, options: &Options) -> Result<u64> {
    if let Some(name) = name.pool() {
        return crate::pool::create_volume(name, wanted.size, wanted.force, options).await;
    }
    let mut new_disks = NewDisks::default();
    let outcome = make(name, wanted, options, &mut new_disks).await;
    new_disks.keep_if_ok(outcome).await
}

async fn make(
    name: &VolumeName,
    wanted: &CreateOptions,
    options: &Options,
    new_disks: &mut NewDisks,
) -> Result<u64> {
    let CreateOptions { size, force } = *wanted;
    if matches!(&name.0, Shape::Array(Kind::Mirror, members) if members.len() < 2) {
        let volume = name.to_string();
        return Err(ArrayError::TooFew { volume }.into());
    }
    if let Shape::Array(kind, members) = &name.0 {
        plan(*kind, members, options).check_names()?;
    }
    let sites: Vec<_> = (name.members().iter().map(|m| Site::new(m, options))).collect();
    let mut is_honoured = size.is_none();
    for site in &sites {
        is_honoured |= new_disks
            .create_if_missing(site, size.unwrap_or(DEFAULT_SIZE))
            .await?;
    }
    if !is_honoured {
        let found = sites[0].connect(Role::Observer).await?.size();
        if Some(found) != size {
            let (member, size) = (sites[0].to_string(), found);
            return Err(ArrayError::SizeIsFixed { member, size }.into());
        }
    }
    if let Shape::Array(kind, members) = &name.0 {
        futures_util::future::try_join_all(sites.iter().map(Site::await_start)).await?;
        return jbod_array::create(&plan(*kind, members, options), force).await;
    }
    let device = sites[0].connect(Role::Writer).await?;
    let made = async {
        if !force {
            jbod_array::refuse_data(&device).await?;
        }
        jbod_array::erase(&device).await
    };
    closing(&device, made.await).await.map(|()| device.size())
}
