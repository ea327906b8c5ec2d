//! Makes a pool and changes its members. A `local:` member that is missing is made, and a refusal
//! takes it away again.

use std::path::Path;

use jbod_device::Result;
use jbod_pool::{Passphrase, Settings, Status};
use jbod_pool_host::{PoolFile, SharedPool};

use super::{PoolMember, Refusal, Ways, host_options};
use crate::new_disks::NewDisks;
use crate::site::Site;
use crate::{DEFAULT_SIZE, Options};

/// A pool that is to be made.
pub struct NewPool<'a> {
    /// Its name on this machine.
    pub name: &'a str,
    /// Its members.
    pub members: &'a [PoolMember],
    /// How it stores data.
    pub settings: Settings,
    /// The size of each `local:` member that does not exist: [`DEFAULT_SIZE`] unless set.
    pub size: Option<u64>,
    /// Erase what the members hold, and take the name from a pool that has it.
    pub force: bool,
}

/// Makes each member ready to be written.
async fn prepare(
    members: &[PoolMember],
    size: Option<u64>,
    ways: &Ways,
    options: &Options,
    new_disks: &mut NewDisks,
) -> Result<()> {
    let mut is_size_used = size.is_none();
    for member in members {
        match member {
            PoolMember::Disks(name) => {
                let site = Site::new(name, options);
                is_size_used |= new_disks
                    .create_if_missing(&site, size.unwrap_or(DEFAULT_SIZE))
                    .await?;
                site.await_start().await?;
            }
            PoolMember::Bucket(name) if is_size_used => ways.bucket(name)?.prepare().await?,
            PoolMember::Bucket(_) => {}
        }
    }
    // Making a pool afresh with the very same command is no mistake.
    for member in members.iter().filter(|_| !is_size_used) {
        if let PoolMember::Disks(name) = member {
            let found = Site::new(name, options)
                .connect(jbod_member::Role::Observer)
                .await?;
            if Some(found.size()) == size {
                return Ok(());
            }
        }
    }
    is_size_used.then_some(()).ok_or(Refusal::SizeUnused.into())
}

/// Makes a pool and its file. It is encrypted if the options have a passphrase.
pub async fn create(new: NewPool<'_>, options: &Options) -> Result<(PoolFile, Status)> {
    for (at, member) in new.members.iter().enumerate() {
        if new.members[..at].contains(member) {
            return Err(Refusal::Twice(member.to_string()).into());
        }
        if matches!(member, PoolMember::Bucket(_)) && new.members.len() > 1 {
            return Err(Refusal::BucketAmongOthers(member.to_string()).into());
        }
    }
    let (ways, mut new_disks) = (Ways::new(options), NewDisks::default());
    let addresses = Vec::from_iter(new.members.iter().map(PoolMember::to_string));
    let host = host_options(ways.clone(), options);
    let prepared = prepare(new.members, new.size, &ways, options, &mut new_disks);
    let made = jbod_pool_host::create(
        new.name,
        &addresses,
        prepared,
        new.settings,
        new.force,
        &host,
    )
    .await;
    new_disks.keep_if_ok(made).await
}

/// Writes the file of the pool that `member` belongs to.
pub async fn attach(
    name: &str,
    member: &PoolMember,
    options: &Options,
) -> Result<(PoolFile, Status)> {
    jbod_pool_host::attach(
        name,
        &member.to_string(),
        &host_options(Ways::new(options), options),
    )
    .await
}

/// Gives a pool one more member. `size` is for a `local:` one that does not exist.
pub async fn add(
    pool: &SharedPool,
    member: &PoolMember,
    size: Option<u64>,
    force: bool,
    options: &Options,
) -> Result<()> {
    let members = pool
        .last_status()
        .members
        .into_iter()
        .map(|member| member.name);
    if let Some(bucket) = members
        .chain([member.to_string()])
        .find(|name| name.starts_with("s3:"))
    {
        return Err(Refusal::BucketAmongOthers(bucket).into());
    }
    let (ways, mut new_disks) = (Ways::new(options), NewDisks::default());
    let known_key = pool.file().and_then(|file| file.key_file.clone());
    let new_key = (options.pool.key_file.as_deref()).filter(|_| known_key.is_none());
    let (options, new_key) = (
        ways.options(known_key.as_deref())?,
        new_key.and_then(PoolFile::lasting_path),
    );
    // The pool's owner may be another process, which finds a key only through the file.
    let name_key = |key: Option<&Path>| match pool.file().filter(|_| new_key.is_some()) {
        Some(file) => file.update(|file| file.key_file = key.map(Into::into)),
        None => Ok(()),
    };
    let adding = async {
        prepare(
            std::slice::from_ref(member),
            size,
            &ways,
            &options,
            &mut new_disks,
        )
        .await?;
        name_key(new_key.as_deref())?;
        let added = pool.add(&member.to_string(), force).await;
        added.inspect_err(|_| drop(name_key(None)))
    };
    let added = adding.await;
    new_disks.keep_if_ok(added).await
}

/// Gives an encrypted pool another passphrase. The pool's file then names `from`, or else no file.
pub async fn set_passphrase(
    pool: &SharedPool,
    new: &Passphrase,
    from: Option<&Path>,
) -> Result<()> {
    pool.set_passphrase(new).await?;
    let path = from.and_then(PoolFile::lasting_path);
    if let Some(Err(error)) = pool
        .file()
        .map(|file| file.update(|file| file.passphrase_file = path))
    {
        tracing::warn!(
            "{pool} has the new passphrase, but its file still leads to the old one: {error}"
        );
    }
    Ok(())
}
