//! Keeps a mount apart from its own storage, which it would otherwise show or have to go through.

use std::path::{Path, PathBuf};

use jbod_source::bucket::staging_directory;
use jbod_source::directory::{DirectoryError, refuse_inside, resolve};

use crate::offline::store_name;
use crate::{Error, MountPoint, Result, SourceName};

/// Gets the mount point ready, unless it is badly placed. This blocks.
pub(super) fn prepare(
    source: &SourceName,
    point: &Path,
    cache_dir: Option<&Path>,
    state_dir: Option<&Path>,
    may_be_away: bool,
) -> Result<MountPoint> {
    let needed = match source {
        SourceName::Volume(name) => match name.pool() {
            Some(name) => jbod_volume::pool::local_paths(&name.pool),
            None => name.local_paths().map(Into::into).collect(),
        },
        SourceName::Bucket(_) => vec![staging_directory()],
        SourceName::Share(_) => Vec::new(),
        // It may hang, so its name must do. It is checked again if it answers.
        SourceName::Directory(_) if may_be_away => {
            let directory = PathBuf::from(store_name(source));
            let mut ours = cache_dir.into_iter().chain([point]);
            if let Some(path) = ours.find(|path| resolve(path).starts_with(&directory)) {
                let path = path.to_owned();
                return Err(DirectoryError::Inside { path, directory }.into());
            }
            let point = resolve(point);
            if directory.starts_with(&point) {
                return Err(Error::WouldHide {
                    point,
                    hidden: directory,
                });
            }
            Vec::new()
        }
        SourceName::Directory(directory) => {
            check_directory(directory, point, cache_dir)?;
            Vec::new()
        }
    };
    let point = MountPoint::prepare(point)?;
    let mut needed = needed
        .iter()
        .map(AsRef::as_ref)
        .chain(cache_dir)
        .chain(state_dir);
    let path = point.path();
    if let Some(hidden) = needed.find(|needed| resolve(needed).starts_with(path)) {
        let (point, hidden) = (path.to_owned(), hidden.to_owned());
        return Err(Error::WouldHide { point, hidden });
    }
    if path
        .read_dir()
        .is_ok_and(|mut names| names.next().is_some())
    {
        tracing::warn!("{path:?} is not empty; its files are hidden until it is unmounted");
    }
    Ok(point)
}

/// This blocks.
pub(crate) fn check_directory(
    directory: &Path,
    point: &Path,
    cache_dir: Option<&Path>,
) -> Result<()> {
    let mut ours = cache_dir.into_iter().chain([point]);
    ours.try_for_each(|path| refuse_inside(directory, path))?;
    match jbod_enclosure::is_enclosure(directory) {
        true => Err(DirectoryError::Volume(directory.to_owned()).into()),
        false => Ok(()),
    }
}
