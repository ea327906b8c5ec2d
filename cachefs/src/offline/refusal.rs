//! The mounts that cannot work offline, and those that must wait for unsent changes.

use std::path::{Path, PathBuf};

use jbod_file_cache::disk::DiskCache;
use jbod_source::directory::resolve;

use crate::{Error, MountOptions, Result, SourceName};

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("cannot mount {name} with {flag}: {reason}")]
    Options {
        name: String,
        flag: &'static str,
        reason: &'static str,
    },

    #[error(
        "{cache_dir:?} holds changes that were not sent to {name}; send them first with `{command}`, or name another --cache-dir"
    )]
    Unsent {
        cache_dir: PathBuf,
        name: String,
        command: String,
    },

    #[error("cannot reach {name}, and the cache has never seen it: {cause}")]
    NeverSeen { name: String, cause: String },

    #[error(
        "the unsent changes in {cache_dir:?} are for {known}, not for {found}; set AWS_ENDPOINT_URL as it was, or name another --cache-dir"
    )]
    OtherEndpoint {
        cache_dir: PathBuf,
        known: String,
        found: String,
    },
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Offline(refusal.into())
    }
}

pub(crate) fn check_options(options: &MountOptions, source: &SourceName) -> Result<()> {
    let reason = match source {
        _ if !options.works_offline() => return Ok(()),
        SourceName::Volume(_) => {
            "a volume cannot be used without its storage; leave the flag out, or mount a directory or a bucket"
        }
        SourceName::Share(_) => "a share cannot be used without its owner; leave the flag out",
        SourceName::Directory(_) | SourceName::Bucket(_) => match options {
            _ if options.share.is_some() => {
                "--share promises the latest of every file; leave one out"
            }
            _ if options.cache_dir.is_none() => {
                "that needs a place on a local disk; add --cache-dir DIR"
            }
            _ if !options.write_later => return Ok(()),
            _ if options.read_only => "a read-only mount has nothing to write; use --offline",
            _ if options.sync_writes => "--sync-writes asks for the opposite; leave one out",
            _ => return Ok(()),
        },
    };
    let flag = if options.write_later {
        "--write-later"
    } else {
        "--offline"
    };
    let name = source.to_string();
    Err(Refusal::Options { name, flag, reason }.into())
}

/// What the cache directory knows a source by. It is the same while the source is away.
pub(crate) fn store_name(source: &SourceName) -> String {
    let SourceName::Directory(path) = source else {
        return source.to_string();
    };
    let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
    let climbing = path
        .ancestors()
        .find(|it| it.ends_with(".."))
        .unwrap_or("".as_ref());
    let mut name = Some(climbing)
        .filter(|it| it.is_absolute())
        .map(resolve)
        .unwrap_or_default();
    name.extend(path.components().skip(climbing.components().count()));
    name.display().to_string()
}

/// Fails if the cache directory has unsent changes, unless the mount on `point` or those of
/// `sending` will send some. The directory `is_locked` if this process has it. This blocks, and changes nothing.
pub(crate) fn refuse_if_unsent(
    options: &MountOptions,
    source: &SourceName,
    point: &Path,
    sending: &[String],
    is_locked: bool,
) -> Result<()> {
    let Some(cache_dir) = options.cache_dir.clone() else {
        return Ok(());
    };
    let obstacle = || -> Result<Option<String>> {
        let unsent = match jbod_write_later::unsent_in(&cache_dir) {
            // The disk cache is about to say what is wrong with the directory.
            Err(jbod_write_later::Error::Io { .. }) if !is_locked => Vec::new(),
            unsent => unsent?,
        };
        let sends_some = options.write_later && unsent.contains(&store_name(source));
        let mut others = unsent.into_iter().filter(|name| !sending.contains(name));
        Ok(others.next().filter(|_| !sends_some))
    };
    // Another mount may be sending them, and about to end.
    if !is_locked && obstacle()?.is_some() {
        DiskCache::check_unused(&cache_dir)?;
    }
    let Some(name) = obstacle()? else {
        return Ok(());
    };
    let command = sending_command(&name, point, options);
    Err(Refusal::Unsent {
        cache_dir,
        name,
        command,
    }
    .into())
}

/// For a shell, in any folder.
pub(super) fn sending_command(name: &str, point: &Path, options: &MountOptions) -> String {
    let whole = |path: &Path| {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        quoted(&path.to_string_lossy())
    };
    let cache_dir = options.cache_dir.as_deref().map(whole).unwrap_or_default();
    let (name, point) = (quoted(name), whole(point));
    // Another size would rebuild the disk cache.
    let size = match options.cache_dir_size {
        size if size == MountOptions::default().cache_dir_size => String::new(),
        size => format!(" --cache-dir-size {size}"),
    };
    format!(
        "cachefs mount {name} {point} --cache-dir {cache_dir}{size} --write-later --daemon && cachefs sync {point}"
    )
}

fn quoted(word: &str) -> String {
    match word
        .chars()
        .all(|it| it.is_alphanumeric() || "/:._-+@,".contains(it))
    {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_has_one_name_however_it_is_spelled() {
        for text in [
            "/no/such",
            "/no/such/",
            "/no/./such/.",
            "/no/other/../such",
            "//no//such",
        ] {
            assert_eq!(
                store_name(&SourceName::Directory(text.into())),
                "/no/such",
                "{text}"
            );
        }
    }
}
