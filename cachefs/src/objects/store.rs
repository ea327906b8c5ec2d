//! A store whose every read names a version, and gets that version or an error.
//!
//! Some servers ignore conditions, so the ETag of each answer is checked here as well.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::StreamExt;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue};
use object_store::path::Path;
use object_store::{Attributes, GetOptions, GetResult, ObjectStore, ObjectStoreExt};
use tokio::sync::Semaphore;

use super::transport::Terms;
use super::upload::UPLOAD_MEMORY;
use super::{ObjectError, Result};

/// One version of an object.
#[derive(Debug, Clone)]
pub(crate) struct Stored {
    pub etag: String,
    pub size: u64,
    pub modified: SystemTime,
    pub attributes: Attributes,
}

impl Stored {
    /// The version that we have just stored.
    pub(super) fn written(
        path: &Path,
        etag: Option<String>,
        size: u64,
        attributes: Attributes,
    ) -> Result<Self> {
        let untold = || ObjectError::request(path, "the server gives no ETag to tell versions by");
        Ok(Self {
            etag: etag.ok_or_else(untold)?,
            size,
            modified: SystemTime::now(),
            attributes,
        })
    }

    fn of(path: &Path, answer: &GetResult) -> Result<Self> {
        let (meta, attributes) = (&answer.meta, answer.attributes.clone());
        Ok(Self {
            modified: meta.last_modified.into(),
            ..Self::written(path, meta.e_tag.clone(), meta.size, attributes)?
        })
    }

    /// The ETag without the dress that differs from one kind of answer to another.
    pub fn tag(&self) -> &str {
        self.etag.trim_start_matches("W/").trim_matches('"')
    }

    /// Whether both have the same content.
    pub fn is(&self, other: &Self) -> bool {
        self.tag() == other.tag() && self.size == other.size
    }
}

#[derive(Clone)]
pub(crate) struct Store {
    pub(super) objects: Arc<dyn ObjectStore>,
    /// Bytes of content that uploads may still take.
    pub(super) memory: Arc<Semaphore>,
}

impl Store {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Self {
        let memory = Arc::new(Semaphore::new(UPLOAD_MEMORY as usize));
        Self { objects, memory }
    }

    /// The version that is there now.
    pub async fn head(&self, path: &Path) -> Result<Option<Stored>> {
        let options = GetOptions::new().with_head(true);
        match self.objects.get_opts(path, options).await {
            Ok(answer) => Stored::of(path, &answer).map(Some),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(ObjectError::of_store(path, error)),
        }
    }

    /// Fails unless `version`, or with `None` nothing, is there now.
    pub async fn expect(&self, path: &Path, version: Option<&Stored>) -> Result<()> {
        match (self.head(path).await?, version) {
            (None, None) => Ok(()),
            (Some(found), Some(version)) if found.is(version) => Ok(()),
            _ => Err(ObjectError::replaced(path)),
        }
    }

    /// Fills `buffer` from `offset` of that version, inside which it must lie.
    pub async fn read(
        &self,
        path: &Path,
        version: &Stored,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        if buffer.is_empty() {
            return Ok(());
        }
        let result = self.fetch(path, version, offset, buffer).await;
        match result {
            Err(ObjectError::NotFound { .. }) => Err(ObjectError::replaced(path)),
            // A server that ignores the condition refuses a range past the end of a shorter object.
            Err(ObjectError::Request { ref cause, .. }) if cause.contains("Range") => {
                self.expect(path, Some(version)).await.and(result)
            }
            _ => result,
        }
    }

    async fn fetch(
        &self,
        path: &Path,
        version: &Stored,
        offset: u64,
        mut buffer: &mut [u8],
    ) -> Result<()> {
        let failed = |error| ObjectError::of_store(path, error);
        let options = GetOptions::new()
            .with_if_match(Some(&version.etag))
            .with_range(Some(offset..offset + buffer.len() as u64));
        let answer = self.objects.get_opts(path, options).await.map_err(failed)?;
        if !Stored::of(path, &answer)?.is(version) {
            return Err(ObjectError::replaced(path));
        }
        let wrong_length = || ObjectError::request(path, "the answer has the wrong length");
        let mut pieces = answer.into_stream();
        while let Some(piece) = pieces.next().await {
            let piece = piece.map_err(failed)?;
            let room = buffer.split_off_mut(..piece.len());
            room.ok_or_else(wrong_length)?.copy_from_slice(&piece);
        }
        buffer.is_empty().then_some(()).ok_or_else(wrong_length)
    }

    /// Deletes whatever is there, or, where the server can tell, `only` that version.
    pub async fn delete(&self, path: &Path, only: Option<&Stored>) -> Result<()> {
        let terms = Terms {
            condition: only.and_then(|version| condition(Some(version))),
            work: 0,
        };
        match terms.apply(self.objects.delete(path)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(ObjectError::of_store(path, error)),
        }
    }
}

/// The header that requires `version`, or with `None` nothing, to be there.
pub(super) fn condition(version: Option<&Stored>) -> Option<(HeaderName, HeaderValue)> {
    match version {
        Some(version) => Some((IF_MATCH, version.etag.parse().ok()?)),
        None => Some((IF_NONE_MATCH, HeaderValue::from_static("*"))),
    }
}
