//! What takes no open pool: making one, finding one, and looking at one.

use std::path::{Path, PathBuf};

use jbod_device::Result;
use jbod_net::control_socket::MESSAGE_TIMEOUT;
use jbod_pool::{Passphrase, Pool, PoolError, PoolId, Settings, Status};
use tokio::task::spawn_blocking;

use crate::guest::{Guest, Knock};
use crate::machine::core_options;
use crate::{HostError, Options, PoolFile, Report, folders, passphrase};

/// The path for the file of the pool `name`, and the file that is there now if it can be read.
/// One that cannot be read counts as none only with `may_replace`.
fn place(
    name: &str,
    may_replace: bool,
    options: &Options,
) -> Result<(PathBuf, Option<PoolFile>), HostError> {
    match PoolFile::find(name, options.folder.as_deref()) {
        Ok(file) => Ok((file.path.clone(), Some(file))),
        Err(HostError::BadFile { path, .. }) if may_replace => Ok((path, None)),
        Err(HostError::Unknown { .. }) => match folders::for_new_file(options.folder.as_deref()) {
            Ok(folder) => Ok((folder.join(name), None)),
            Err((path, cause)) => Err(HostError::Unwritable { path, cause }),
        },
        Err(error) => Err(error),
    }
}

/// Writes `file`, with the paths that the options bring.
async fn record(mut file: PoolFile, options: &Options) -> Result<PoolFile> {
    let lasting = |path: &Option<PathBuf>| path.as_deref().and_then(PoolFile::lasting_path);
    file.key_file = lasting(&options.key_file).or(file.key_file);
    file.passphrase_file = lasting(&options.passphrase_file).or(file.passphrase_file);
    let path = file.path.clone();
    let written = spawn_blocking(move || file.write().map(|()| file)).await;
    Ok(written.unwrap_or_else(|cause| {
        Err(HostError::Unwritable {
            path,
            cause: cause.into(),
        })
    })?)
}

/// Makes a pool and its file. It is encrypted if the options have a passphrase. `prepare` is to make
/// the members exist, and is awaited only once the name is known to do.
///
/// Without `force` it refuses members that hold anything, and a name that is taken.
pub async fn create(
    name: &str,
    members: &[String],
    prepare: impl Future<Output = Result<()>>,
    settings: Settings,
    force: bool,
    options: &Options,
) -> Result<(PoolFile, Status)> {
    let (path, known) = place(name, force, options)?;
    if known.is_some() && !force {
        return Err(HostError::Exists {
            pool: name.into(),
            path,
        }
        .into());
    }
    prepare.await?;
    let core = core_options(&path, None, options.passphrase.clone(), options);
    let pool = Pool::create(name, members, settings, force, &core).await?;
    let status = pool.status();
    pool.close().await?;
    Ok((
        record(PoolFile::describing(path, name, &status), options).await?,
        status,
    ))
}

/// Reads the labels. `file` is what the path holds now.
async fn survey(
    name: &str,
    id: Option<PoolId>,
    members: &[String],
    (path, file): (&Path, Option<&PoolFile>),
    options: &Options,
) -> Result<Status> {
    let attempt = |typed: Option<Passphrase>| async move {
        let core = core_options(
            path,
            file,
            passphrase::known(typed.as_ref(), file, options)?,
            options,
        );
        Box::pin(Pool::survey(name, id, members, &core)).await
    };
    passphrase::or_ask(name, options, attempt).await
}

/// Writes the file of the pool that `member` belongs to. It takes no lease, so the pool may be in use.
///
/// A file of the same pool is brought up to date. That of another pool is left alone.
pub async fn attach(name: &str, member: &str, options: &Options) -> Result<(PoolFile, Status)> {
    let (path, known) = place(name, true, options)?;
    let status = survey(
        name,
        None,
        &[member.into()],
        (&path, known.as_ref()),
        options,
    )
    .await?;
    if options.passphrase.is_some() && !status.encrypted {
        return Err(PoolError::NotEncrypted { pool: name.into() }.into());
    }
    let mut file = PoolFile::describing(path, name, &status);
    match known {
        Some(known) if known.id == file.id => {
            file.encrypted |= known.encrypted;
            (file.key_file, file.passphrase_file) = (known.key_file, known.passphrase_file);
        }
        Some(_) => {
            return Err(HostError::Exists {
                pool: name.into(),
                path: file.path,
            }
            .into());
        }
        None => {}
    }
    Ok((record(file, options).await?, status))
}

/// How a pool is doing. Its owner is asked if it runs here and answers; otherwise the labels are
/// read. It takes no lease, and changes nothing.
pub async fn look(name: &str, options: &Options) -> Result<Report> {
    let file = PoolFile::find(name, options.folder.as_deref())?;
    if let Ok(Knock::Welcome(guest)) = Guest::knock(&file, MESSAGE_TIMEOUT, MESSAGE_TIMEOUT).await {
        return Ok(guest.news().report);
    }
    Ok(Report {
        status: survey(
            name,
            Some(file.id),
            &file.members,
            (&file.path, Some(&file)),
            options,
        )
        .await?,
        owner: None,
        requests: Default::default(),
    })
}
