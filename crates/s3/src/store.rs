//! Where objects are: in a bucket, or in memory. Every read names a version, and gets that version
//! or an error.

use std::fmt;
use std::sync::Arc;

use object_store::path::Path;

use super::error::replaced;
use super::memory::Memory;
use super::payload::{Content, LARGEST_OBJECT, Replacing};
use super::properties::Properties;
use super::s3::S3;
use super::stored::Stored;
use super::{ObjectError, Result};

#[derive(Clone)]
pub enum Store {
    S3(Arc<S3>),
    Memory(Arc<Memory>),
}

impl Store {
    /// The version that is there now.
    pub async fn head(&self, path: &Path) -> Result<Option<Stored>> {
        match self {
            Self::S3(s3) => s3.head(path).await,
            Self::Memory(memory) => Ok(memory.head(path)),
        }
    }

    /// All that `version` has now besides its bytes. Fails if it is no longer there.
    pub async fn properties(&self, path: &Path, version: &Stored) -> Result<Properties> {
        let found = match self {
            Self::S3(s3) => s3.describe(path).await?,
            Self::Memory(memory) => memory.head(path),
        };
        let found = found.filter(|found| found.is(version));
        Ok(found.ok_or_else(|| replaced(path))?.properties)
    }

    /// Fills `buffer` from `offset` of that version, inside which it must lie.
    pub async fn read(
        &self,
        path: &Path,
        version: &Stored,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        match self {
            _ if buffer.is_empty() => Ok(()),
            Self::S3(s3) => s3.read(path, version, offset, buffer).await,
            Self::Memory(memory) => memory.read(path, version, offset, buffer),
        }
    }

    pub async fn upload(
        &self,
        path: &Path,
        content: &mut impl Content,
        properties: Properties,
        replacing: Replacing<'_>,
    ) -> Result<Stored> {
        match self {
            _ if content.size() > LARGEST_OBJECT => Err(ObjectError::TooLarge {
                name: path.to_string(),
            }),
            Self::S3(s3) => s3.upload(path, content, properties, replacing).await,
            Self::Memory(memory) => memory.upload(path, content, properties, replacing).await,
        }
    }

    /// Deletes whatever is there.
    pub async fn delete(&self, path: &Path) -> Result<()> {
        match self {
            Self::S3(s3) => return s3.delete(path.as_ref(), None).await,
            Self::Memory(memory) => memory.delete(path),
        }
        Ok(())
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::S3(s3) => s3.url(),
            Self::Memory(_) => "InMemory",
        })
    }
}
