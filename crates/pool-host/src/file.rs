//! The text file that leads from a pool's name to its members. It holds no data and no secret.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, path};

use jbod_pool::{PoolId, Status};
use rustix::process::geteuid;

use crate::{HostError, folders};

const LONGEST_FILE: u64 = 1 << 20;

/// What a machine knows of a pool without opening it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PoolFile {
    /// Where it is kept.
    pub path: PathBuf,
    /// The pool's name on this machine.
    pub name: String,
    /// Tells the pool from every other.
    pub id: PoolId,
    /// The members' addresses.
    pub members: Vec<String>,
    /// Members cannot pass an encrypted pool off as a plain one, since this still says that it is.
    pub encrypted: bool,
    /// The key of its `jbod://` servers.
    pub key_file: Option<PathBuf>,
    /// Where its passphrase is.
    pub passphrase_file: Option<PathBuf>,
    /// The user whose processes share the pool, besides root's: this one, or for root the file's.
    pub(crate) user: u32,
}

impl PoolFile {
    /// Looks a pool up in `folder`, or else where the environment says.
    pub fn find(name: &str, folder: Option<&Path>) -> Result<Self, HostError> {
        if let Err(flaw) = jbod_pool::check_name(name) {
            let name = name.into();
            return Err(HostError::BadName { name, flaw });
        }
        let folders = folders::searched(folder);
        let mut paths = folders.iter().map(|folder| folder.join(name));
        match paths.find(|path| path.symlink_metadata().is_ok()) {
            Some(path) => Self::read(name, path),
            None => {
                let folders = Vec::from_iter(folders.iter().map(|it| it.display().to_string()));
                let (pool, folders) = (name.into(), folders.join(" or "));
                Err(HostError::Unknown { pool, folders })
            }
        }
    }

    /// For the pool that has this status. It is not written yet.
    pub(crate) fn describing(path: PathBuf, name: &str, status: &Status) -> Self {
        Self {
            path,
            name: name.into(),
            id: status.id,
            members: addresses(status),
            encrypted: status.encrypted,
            key_file: None,
            passphrase_file: None,
            user: geteuid().as_raw(),
        }
    }

    /// As it is now, or else as it was.
    pub(crate) fn reread(&self) -> Self {
        let now = Self::read(&self.name, self.path.clone()).ok();
        (now.filter(|now| now.id == self.id)).unwrap_or_else(|| self.clone())
    }

    fn read(name: &str, path: PathBuf) -> Result<Self, HostError> {
        let load = || {
            let (file, mut text) = (File::open(&path)?, String::new());
            (&file).take(LONGEST_FILE).read_to_string(&mut text)?;
            io::Result::Ok((text, file.metadata()?.uid()))
        };
        let loaded = load().map_err(|cause| cause.to_string());
        let parsed = loaded.and_then(|(text, owner)| Self::parse(name, &path, &text, owner));
        let pool = name.into();
        parsed.map_err(|flaw| HostError::BadFile { pool, path, flaw })
    }

    fn parse(name: &str, path: &Path, text: &str, owner: u32) -> Result<Self, String> {
        let (mut id, mut members, mut encrypted) = (None, Vec::new(), false);
        let (mut key_file, mut passphrase_file) = (None, None);
        for (number, line) in (1..).zip(text.lines().map(str::trim_start)) {
            let (word, value) = line.split_once([' ', '\t']).unwrap_or((line, ""));
            let bad = || format!("line {number} makes no sense");
            match (word, value.trim_start()) {
                _ if line.is_empty() || line.starts_with('#') => {}
                ("encrypted", "") => encrypted = true,
                (_, "") => return Err(bad()),
                ("id", value) => id = Some(value.trim().parse().map_err(|_| bad())?),
                ("member", value) => members.push(value.to_owned()),
                ("key", value) => key_file = Some(path.with_file_name(value)),
                ("passphrase-file", value) => passphrase_file = Some(path.with_file_name(value)),
                _ => return Err(bad()),
            }
        }
        if members.is_empty() {
            return Err("it names no member".into());
        }
        Ok(Self {
            path: path.into(),
            name: name.into(),
            id: id.ok_or("it has no id")?,
            members,
            encrypted,
            key_file,
            passphrase_file,
            user: match geteuid().is_root() {
                true => owner,
                false => geteuid().as_raw(),
            },
        })
    }

    /// Writes it, durably. It blocks.
    pub(crate) fn write(&self) -> Result<(), HostError> {
        folders::replace(&self.path, self.to_string().as_bytes()).map_err(|cause| {
            let path = self.path.clone();
            HostError::Unwritable { path, cause }
        })
    }

    /// Changes the file as it is now, and writes it if that makes a difference. It blocks.
    pub fn update(&self, change: impl FnOnce(&mut Self)) -> Result<(), HostError> {
        // A file that has been removed, or given to another pool, stays so.
        let old = Self::read(&self.name, self.path.clone())?;
        let mut new = old.clone();
        change(&mut new);
        match old.id == self.id && new != old {
            true => new.write(),
            false => Ok(()),
        }
    }

    /// The path by which a later process finds the same content. A pipe has none.
    pub fn lasting_path(path: &Path) -> Option<PathBuf> {
        let path = path::absolute(path).ok()?;
        let is_passing = ["/dev/fd", "/dev/stdin", "/proc"]
            .iter()
            .any(|it| path.starts_with(it));
        let fits_a_line = path.to_str().is_some_and(|it| !it.contains(['\n', '\r']));
        (path.is_file() && !is_passing && fits_a_line).then_some(path)
    }
}

pub(crate) fn addresses(status: &Status) -> Vec<String> {
    Vec::from_iter(status.members.iter().map(|member| member.name.clone()))
}

impl fmt::Display for PoolFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "# A pool. `jbodadm` rewrites this file, and `jbodadm pool attach` rebuilds it."
        )?;
        writeln!(f, "id {}", self.id)?;
        for member in &self.members {
            writeln!(f, "member {member}")?;
        }
        if let Some(path) = &self.key_file {
            writeln!(f, "key {}", path.display())?;
        }
        if self.encrypted {
            writeln!(f, "encrypted")?;
        }
        match &self.passphrase_file {
            Some(path) => writeln!(f, "passphrase-file {}", path.display()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<PoolFile, String> {
        PoolFile::parse("tank", Path::new("/etc/jbod/tank"), text, 0)
    }

    #[test]
    fn a_file_reads_back_and_its_relative_paths_start_beside_it() {
        let id = PoolId::random();
        let text = format!(
            "# mine\n\n id  {id} \nmember local:/my disks\r\nmember\tjbod://a:1\nkey keys/a\nencrypted\npassphrase-file /p"
        );
        let file = parse(&text).unwrap();
        assert_eq!(file.members, ["local:/my disks", "jbod://a:1"]);
        assert_eq!(file.key_file, Some("/etc/jbod/keys/a".into()));
        assert_eq!(file.passphrase_file, Some("/p".into()));
        assert_eq!((file.id, file.encrypted), (id, true));
        assert_eq!(parse(&file.to_string()), Ok(file));
    }

    #[test]
    fn a_flaw_is_named_by_its_line() {
        let id = PoolId::random();
        for (text, flaw) in [
            (format!("id {id}\nmembre a"), "line 2 makes no sense"),
            (format!("id {id}\n\nmember"), "line 3 makes no sense"),
            ("id 12\nmember a".into(), "line 1 makes no sense"),
            ("member a".into(), "it has no id"),
            (format!("id {id}"), "it names no member"),
        ] {
            assert_eq!(parse(&text), Err(flaw.into()));
        }
    }
}
