//! Volumes as people name them. Parsing touches neither the network nor the disk.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{env, fmt, slice};

use jbod_array::Kind;
use jbod_member::endpoint::Endpoint;

/// Why a text does not name a volume.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// It does not start as any volume's name does. It may well be a path.
    #[error(
        "{0:?} is not a volume; write jbod://HOST[:PORT], local:DIR, nbd://HOST[:PORT][/EXPORT], \
         linear:A,B, mirror:A,B or pool:POOL/NAME"
    )]
    NotAVolume(String),
    /// It starts as a volume's name, and goes on wrongly.
    #[error("{name:?}: {flaw}")]
    #[non_exhaustive]
    Malformed {
        /// The text, or the member of it that is wrong.
        name: String,
        /// What is wrong, and how to write it.
        flaw: &'static str,
    },
}

/// The name of a volume: `jbod://HOST[:PORT]`, `local:DIR`, `nbd://HOST[:PORT][/EXPORT]`, or
/// `linear:` or `mirror:` and such members with commas between, or `pool:POOL[/NAME[@SNAPSHOT]]`.
///
/// ```
/// use jbod_volume::{NameError, VolumeName};
///
/// let name: VolumeName = "mirror:jbod://[::1]/,local:my disks".parse()?;
/// assert_eq!(name.to_string(), "mirror:jbod://[::1]:3333,local:my disks");
/// assert!(matches!("/srv/data".parse::<VolumeName>(), Err(NameError::NotAVolume(_))));
/// # Ok::<(), NameError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct VolumeName(pub(super) Shape);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Shape {
    Plain(MemberName),
    Array(Kind, Vec<MemberName>),
    Pool(PoolName),
}

/// `pool:POOL`, `pool:POOL/NAME` or `pool:POOL/NAME@SNAPSHOT`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct PoolName {
    /// The pool, as this machine knows it.
    pub pool: String,
    /// One of its volumes.
    pub volume: Option<String>,
    /// One of that volume's snapshots.
    pub snapshot: Option<String>,
}

/// The name of one member of an array: any volume that is not an array itself.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct MemberName(pub(super) Location);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Location {
    /// `HOST:PORT`
    Jbod(String),
    /// `HOST:PORT[/EXPORT]`
    Nbd(String),
    Local(PathBuf),
}

impl VolumeName {
    /// Its parts, if it names a pool or something in one.
    pub fn pool(&self) -> Option<&PoolName> {
        match &self.0 {
            Shape::Pool(name) => Some(name),
            _ => None,
        }
    }

    /// The volume itself if it is plain, or else its members. A pool's name does not tell them.
    pub(super) fn members(&self) -> &[MemberName] {
        match &self.0 {
            Shape::Plain(member) => slice::from_ref(member),
            Shape::Array(_, members) => members,
            Shape::Pool(_) => &[],
        }
    }

    /// The directories on this machine that hold the volume or parts of it.
    pub fn local_paths(&self) -> impl Iterator<Item = &Path> {
        self.members().iter().filter_map(MemberName::local_path)
    }

    /// Whether all its members can tell how much room the disks under them have. NBD cannot.
    pub fn reports_space(&self) -> bool {
        (self.members().iter()).all(|member| !matches!(member.0, Location::Nbd(_)))
    }

    /// The same volume, named so that a change of the working directory does not matter.
    pub fn absolute(&self) -> Self {
        Self(match &self.0 {
            Shape::Plain(member) => Shape::Plain(member.absolute()),
            Shape::Array(kind, all) => {
                Shape::Array(*kind, all.iter().map(MemberName::absolute).collect())
            }
            Shape::Pool(name) => Shape::Pool(name.clone()),
        })
    }
}

impl MemberName {
    /// Reads the name of a plain volume, in which a comma means nothing.
    pub(super) fn parse(text: &str) -> Result<Self, NameError> {
        let (scheme, rest) = scheme_of(text);
        let location = match scheme.as_str() {
            "jbod" | "nbd" | "local" => location(&scheme, rest),
            "linear" | "mirror" => Err("an array cannot be a member of another"),
            "pool" => Err("a pool's volume cannot be a member; `jbodadm nbd` can serve it as one"),
            _ => Err("a member is jbod://HOST[:PORT], local:DIR or nbd://HOST[:PORT][/EXPORT]"),
        };
        location.map(Self).map_err(|flaw| malformed(text, flaw))
    }

    pub(super) fn local_path(&self) -> Option<&Path> {
        match &self.0 {
            Location::Local(path) => Some(path),
            _ => None,
        }
    }

    pub(super) fn absolute(&self) -> Self {
        let path = self.local_path().and_then(|p| std::path::absolute(p).ok());
        path.map_or_else(|| self.clone(), |path| Self(Location::Local(path)))
    }
}

fn scheme_of(text: &str) -> (String, &str) {
    let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
    (scheme.to_ascii_lowercase(), rest)
}

fn malformed(name: &str, flaw: &'static str) -> NameError {
    let name = name.into();
    NameError::Malformed { name, flaw }
}

fn location(scheme: &str, rest: &str) -> Result<Location, &'static str> {
    if scheme == "local" {
        // Shells leave a tilde after a colon alone, and nobody wants a directory of that name.
        let path = match (Path::new(rest).strip_prefix("~"), env::home_dir()) {
            (Ok(inside), Some(home)) => home.join(inside),
            _ => rest.into(),
        };
        return match rest {
            "" => Err("name a directory, as in local:./volume"),
            // It looks relative, and would lead to the root directory.
            _ if rest.starts_with("//") && !rest.starts_with("///") => {
                Err("write local:DIR, with no slashes between the colon and the directory")
            }
            _ => Ok(Location::Local(path.components().collect())),
        };
    }
    let rest = rest.strip_prefix("//");
    let rest = rest.ok_or("two slashes must follow the colon, as in jbod://HOST")?;
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    let address = |port| Endpoint::parse(host, port).map(|endpoint| endpoint.to_string());
    match (scheme, path.trim_end_matches('/')) {
        ("jbod", "") => address(jbod_protocol::DEFAULT_PORT).map(Location::Jbod),
        ("jbod", _) => Err("a JBOD server has one volume, so nothing may follow HOST[:PORT]"),
        (_, "") => address(jbod_nbd::DEFAULT_PORT).map(Location::Nbd),
        (_, export) => Ok(Location::Nbd(format!(
            "{}/{export}",
            address(jbod_nbd::DEFAULT_PORT)?
        ))),
    }
}

impl FromStr for MemberName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.contains(',') {
            // The array could never be named with it.
            true => Err(malformed(
                text,
                "a member's name cannot contain a comma; rename it",
            )),
            false => Self::parse(text),
        }
    }
}

impl FromStr for VolumeName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (scheme, rest) = scheme_of(text);
        let kind = match scheme.as_str() {
            "linear" => Kind::Linear,
            "mirror" => Kind::Mirror,
            "jbod" | "nbd" | "local" => return Ok(Self(Shape::Plain(MemberName::parse(text)?))),
            "pool" => return text.parse::<PoolName>().map(Self::from),
            _ => return Err(NameError::NotAVolume(text.into())),
        };
        let members = rest.split(',').map(|member| match member.trim_start() {
            "" => Err(malformed(
                text,
                "name the members with one comma between each two",
            )),
            member => member.parse(),
        });
        Ok(Self(Shape::Array(kind, members.collect::<Result<_, _>>()?)))
    }
}

impl FromStr for PoolName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        const FORM: &str = "write pool:POOL, pool:POOL/NAME or pool:POOL/NAME@SNAPSHOT";
        let (scheme, rest) = scheme_of(text);
        let split = |text: &str, mark| match text.split_once(mark) {
            Some((before, after)) => (before.to_owned(), Some(after.to_owned())),
            None => (text.to_owned(), None),
        };
        let (path, snapshot) = split(rest.trim_end_matches('/'), '@');
        let (pool, volume) = split(&path, '/');
        if scheme != "pool" || pool.is_empty() || (volume.is_none() && snapshot.is_some()) {
            return Err(malformed(text, FORM));
        }
        // A volume that is being received has that mark.
        let unmarked = volume
            .as_deref()
            .map(|it| it.strip_suffix('%').unwrap_or(it));
        for part in [Some(pool.as_str()), unmarked, snapshot.as_deref()]
            .into_iter()
            .flatten()
        {
            jbod_pool::check_name(part).map_err(|flaw| malformed(text, flaw))?;
        }
        Ok(Self {
            pool,
            volume,
            snapshot,
        })
    }
}

impl From<PoolName> for VolumeName {
    fn from(name: PoolName) -> Self {
        Self(Shape::Pool(name))
    }
}

impl fmt::Display for PoolName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pool:{}", self.pool)?;
        let mut parts = [('/', &self.volume), ('@', &self.snapshot)].into_iter();
        parts
            .try_for_each(|(mark, part)| part.iter().try_for_each(|part| write!(f, "{mark}{part}")))
    }
}

impl fmt::Display for MemberName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Location::Jbod(address) => write!(f, "jbod://{address}"),
            Location::Nbd(address) => write!(f, "nbd://{address}"),
            Location::Local(path) => write!(f, "local:{}", path.display()),
        }
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Shape::Plain(member) => member.fmt(f),
            Shape::Array(kind, members) => f.write_str(&jbod_array::array_name(*kind, members)),
            Shape::Pool(name) => name.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_name_gives_one_form_that_reads_back() {
        for (text, canonical) in [
            ("jbod://Store-1.example", "jbod://store-1.example:3333"),
            ("JBOD://10.0.0.7:4000//", "jbod://10.0.0.7:4000"),
            ("jbod://::1", "jbod://[::1]:3333"),
            ("jbod://[0:0::1]:9/", "jbod://[::1]:9"),
            ("jbod://[fe80::1%2]", "jbod://[fe80::1%2]:3333"),
            ("nbd://host", "nbd://host:10809"),
            ("nbd://host:1/pool/image/", "nbd://host:1/pool/image"),
            ("local:./my disks/том/", "local:./my disks/том"),
            ("local:///srv/v", "local:/srv/v"),
            ("local:a,b", "local:a,b"),
            ("linear:local:/a, jbod://b", "linear:local:/a,jbod://b:3333"),
            ("POOL:Tank/", "pool:Tank"),
            ("pool:tank/home%", "pool:tank/home%"),
            (
                "pool:tank/a.b@2031-01-02T10:00",
                "pool:tank/a.b@2031-01-02T10:00",
            ),
            ("mirror:jbod://a", "mirror:jbod://a:3333"),
        ] {
            let name: VolumeName = text.parse().unwrap();
            assert_eq!(name.to_string(), canonical);
            assert_eq!(canonical.parse(), Ok(name));
        }
    }

    #[test]
    fn a_member_that_no_array_could_name_is_refused() {
        for text in ["local:a,b", "nbd://host/a,b"] {
            let refusal = text.parse::<MemberName>().unwrap_err().to_string();
            assert!(refusal.contains("comma"), "{refusal}");
        }
    }

    #[test]
    fn a_path_is_told_from_a_mistyped_volume() {
        for text in ["", "/srv", "./mirror:a", "a:b", "s3://bucket", "local"] {
            let parsed = text.parse::<VolumeName>();
            assert_eq!(parsed, Err(NameError::NotAVolume(text.into())));
        }
        for text in [
            "jbod:host",
            "jbod://",
            "jbod://a b",
            "jbod://a:",
            "jbod://a:0",
            "jbod://3333",
            "jbod://a:65536",
            "jbod://a/disk",
            "jbod://[::1",
            "jbod://[::1]3",
            "jbod://a,jbod://b",
            "local:",
            "local://volume",
            "pool:",
            "pool://tank",
            "pool:../etc/x",
            "pool:tank@a",
            "pool:tank/a/b",
            "pool:tank/a@",
            "pool:tank/@a",
            "pool:tank/a@b@c",
            "mirror:pool:a/b,pool:c/d",
            "mirror:",
            "mirror:jbod://a,",
            "mirror:jbod://a,b",
            "mirror:linear:jbod://a,jbod://b",
        ] {
            let parsed = text.parse::<VolumeName>();
            assert!(matches!(parsed, Err(NameError::Malformed { .. })), "{text}");
        }
    }
}
