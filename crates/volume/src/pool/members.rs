//! From the address of a pool's member to the connectors that reach it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use jbod_array::Place;
use jbod_device::{Connector, Result};
use jbod_member::Role;
use jbod_pool::Medium;
use jbod_pool_bucket::Bucket;
use jbod_pool_host::Members;
use jbod_s3::BucketName;
use parking_lot::Mutex;

use super::Refusal;
use crate::name::MemberName;
use crate::site::Site;
use crate::{Key, NameError, Options};

/// The address of a pool's member, as the pool stores it: a directory's path is absolute.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PoolMember {
    /// `jbod://`, `local:` or `nbd://`.
    Disks(MemberName),
    /// `s3://BUCKET[/PREFIX]`.
    Bucket(String),
}

impl FromStr for PoolMember {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let malformed = |flaw| NameError::Malformed {
            name: text.into(),
            flaw,
        };
        let scheme = text
            .split_once(':')
            .map(|(scheme, _)| scheme.to_ascii_lowercase());
        let member = match scheme.as_deref() {
            Some("s3") => {
                let bucket = text.parse::<BucketName>();
                Self::Bucket(
                    bucket
                        .map_err(|_| malformed("write s3://BUCKET or s3://BUCKET/PREFIX"))?
                        .to_string(),
                )
            }
            Some("jbod" | "local" | "nbd") => Self::Disks(MemberName::parse(text)?.absolute()),
            _ => Err(malformed(
                "a pool's member is jbod://HOST[:PORT], local:DIR, nbd://HOST[:PORT][/EXPORT] or s3://BUCKET[/PREFIX]",
            ))?,
        };
        // The pool's file has one line of text for it.
        match member
            .to_string()
            .contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER)
        {
            true => Err(malformed(
                "its whole path must be printable text; rename it",
            )),
            false => Ok(member),
        }
    }
}

impl fmt::Display for PoolMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disks(name) => name.fmt(f),
            Self::Bucket(name) => name.fmt(f),
        }
    }
}

/// The ways to one pool's members.
pub(super) struct Ways {
    options: Options,
    /// By address. Each counts its requests.
    buckets: Mutex<BTreeMap<String, Bucket>>,
}

impl Ways {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            options: options.clone(),
            buckets: Mutex::default(),
        })
    }

    pub fn bucket(&self, address: &str) -> Result<Bucket> {
        let mut buckets = self.buckets.lock();
        if let Some(bucket) = buckets.get(address) {
            return Ok(bucket.clone());
        }
        let mut options = jbod_pool_bucket::Options::from_env()?;
        options.s3.timeout = self.options.timeout;
        options.s3.wait_for_server = self.options.start_timeout.is_some();
        options.degraded = self.options.degraded;
        let bucket = Bucket::new(address, options)?;
        Ok(buckets.entry(address.into()).or_insert(bucket).clone())
    }

    /// The options for members. A key that was given comes before that of the pool's file.
    pub fn options(&self, key_file: Option<&Path>) -> Result<Options> {
        // However its volumes are opened, a pool holds its members as their writer.
        let mut options = Options {
            read_only: false,
            ..self.options.clone()
        };
        if options.key.is_none() {
            options.key = key_file.map(Key::load).transpose()?;
        }
        Ok(options)
    }
}

impl Members for Ways {
    fn connector(
        &self,
        address: &str,
        role: Role,
        key_file: Option<&Path>,
    ) -> Result<Arc<dyn Connector>> {
        match address.parse().map_err(Refusal::Name)? {
            PoolMember::Disks(name) => Site::new(&name, &self.options(key_file)?).connector(role),
            PoolMember::Bucket(name) => Ok(self.bucket(&name)?.connector(role)),
        }
    }

    fn medium(&self, address: &str) -> Medium {
        match address.split_once(':') {
            Some(("s3", _)) => Medium::Bucket,
            Some(("nbd", _)) => Medium::Nbd,
            _ => Medium::Disk,
        }
    }

    fn requests(&self) -> BTreeMap<String, u64> {
        let requests = self.buckets.lock().values().next().map(Bucket::requests);
        let by_kind = requests.and_then(|it| {
            serde_json::to_value(it)
                .and_then(serde_json::from_value)
                .ok()
        });
        by_kind.unwrap_or_default()
    }
}
