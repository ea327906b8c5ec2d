//! Replaces an object whole, in parts when it is large.
//!
//! Others see the old object or the new one. All the uploads of a store share one small budget of
//! memory, and one that fails or is dropped leaves no parts behind.

use std::borrow::Cow;
use std::ops::Range;

use object_store::path::Path;
use object_store::{
    Attribute, Attributes, MultipartUpload, PutMode, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, UpdateVersion,
};
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use super::store::{Store, Stored, condition};
use super::transport::Terms;
use super::{ObjectError, Result};

pub(crate) const LARGEST_OBJECT: u64 = 5 << 40;
pub(super) const UPLOAD_MEMORY: u64 = 3 * SMALLEST_PART;
const SMALLEST_PART: u64 = 8 << 20;
const MOST_PARTS: u64 = 10_000;

/// Metadata that names the attempt which stored an object, in case its answer is lost.
pub(crate) const MARK: Attribute = Attribute::Metadata(Cow::Borrowed("cachefs-upload"));

/// The attributes of `old` that still hold once its content has changed.
pub(crate) fn inherited(old: &Stored) -> Attributes {
    let mut attributes = old.attributes.clone();
    attributes.remove(&MARK);
    // A time, and rclone's checksum.
    for name in ["mtime", "md5chksum"] {
        attributes.remove(&Attribute::Metadata(name.into()));
    }
    attributes
}

/// The bytes of an object to be.
pub(crate) trait Content: Send {
    fn size(&self) -> u64;

    /// Exactly those bytes. Ranges follow each other from 0, and start at whole mebibytes.
    fn read(&mut self, range: Range<u64>) -> impl Future<Output = Result<Vec<u8>>> + Send;
}

/// Zeros to be filled with content.
///
/// glibc keeps freed blocks of up to 32 MiB, for each thread, which would multiply the budget for
/// uploads. A larger one goes back to the kernel, and its untouched pages cost nothing.
pub(crate) fn buffer(len: usize) -> Vec<u8> {
    let is_part = len as u64 > SMALLEST_PART / 2;
    let mut zeros = vec![0; if is_part { len.max(33 << 20) } else { len }];
    zeros.truncate(len);
    zeros
}

/// What an upload may replace.
#[derive(Clone, Copy)]
pub(crate) enum Replacing<'a> {
    Anything,
    /// This version, or with `None` nothing.
    Only(Option<&'a Stored>),
}

impl Store {
    pub async fn upload(
        &self,
        path: &Path,
        content: &mut impl Content,
        attributes: Attributes,
        replacing: Replacing<'_>,
    ) -> Result<Stored> {
        let size = content.size();
        if size > LARGEST_OBJECT {
            let name = path.to_string();
            return Err(ObjectError::TooLarge { name });
        }
        let sent = attributes.clone();
        let result = if size <= SMALLEST_PART {
            self.put(path, content, sent, replacing).await?
        } else {
            self.put_in_parts(path, content, sent, replacing).await?
        };
        Stored::written(path, result.e_tag, size, attributes)
    }

    async fn put(
        &self,
        path: &Path,
        content: &mut impl Content,
        attributes: Attributes,
        replacing: Replacing<'_>,
    ) -> Result<PutResult> {
        let _memory = self.take_memory(content.size()).await;
        let payload = PutPayload::from(content.read(0..content.size()).await?);
        self.check(path, replacing).await?;
        let put = |mode| {
            let options = PutOptions {
                mode,
                attributes: attributes.clone(),
                ..PutOptions::default()
            };
            self.objects.put_opts(path, payload.clone(), options)
        };
        let result = put(match replacing {
            Replacing::Anything => PutMode::Overwrite,
            Replacing::Only(None) => PutMode::Create,
            Replacing::Only(Some(version)) => PutMode::Update(UpdateVersion {
                e_tag: Some(version.etag.clone()),
                version: None,
            }),
        });
        match result.await {
            Err(object_store::Error::NotImplemented { .. }) => put(PutMode::Overwrite).await,
            result => result,
        }
        .map_err(|error| ObjectError::of_store(path, error))
    }

    async fn put_in_parts(
        &self,
        path: &Path,
        content: &mut impl Content,
        attributes: Attributes,
        replacing: Replacing<'_>,
    ) -> Result<PutResult> {
        let options = PutMultipartOptions {
            attributes,
            ..PutMultipartOptions::default()
        };
        let begun = self.objects.put_multipart_opts(path, options).await;
        let mut unfinished = Unfinished(None);
        let upload = begun.map_err(|error| ObjectError::of_store(path, error))?;
        let upload = unfinished.0.insert(upload).as_mut();
        let result = async {
            self.send_parts(path, upload, content).await?;
            self.check(path, replacing).await?;
            let terms = Terms {
                condition: match replacing {
                    Replacing::Anything => None,
                    Replacing::Only(version) => condition(version),
                },
                work: content.size(),
            };
            let completed = terms.apply(upload.complete()).await;
            completed.map_err(|error| ObjectError::of_store(path, error))
        }
        .await;
        if let Some(upload) = unfinished.0.take().filter(|_| result.is_err()) {
            abort(upload).await;
        }
        result
    }

    async fn send_parts(
        &self,
        path: &Path,
        upload: &mut dyn MultipartUpload,
        content: &mut impl Content,
    ) -> Result<()> {
        let outcome = |joined: Result<object_store::Result<()>, _>| {
            let sent = joined.unwrap_or_else(|panic| Err(object_store::Error::from(panic)));
            sent.map_err(|error| ObjectError::of_store(path, error))
        };
        let (size, mut sending) = (content.size(), JoinSet::new());
        let part_size = part_size(size);
        let mut result = async {
            for start in (0..size).step_by(part_size as usize) {
                let range = start..size.min(start + part_size);
                let memory = self.take_memory(range.end - start).await;
                while let Some(joined) = sending.try_join_next() {
                    outcome(joined)?;
                }
                let part = upload.put_part(content.read(range).await?.into());
                sending.spawn(async move {
                    let _memory = memory;
                    part.await
                });
            }
            Ok(())
        }
        .await;
        // Also after a failure: a part still on its way could outlive the abort.
        while let Some(joined) = sending.join_next().await {
            result = result.and(outcome(joined));
        }
        result
    }

    /// Asks just before the change, for the sake of servers that ignore its condition.
    async fn check(&self, path: &Path, replacing: Replacing<'_>) -> Result<()> {
        match replacing {
            Replacing::Anything => Ok(()),
            Replacing::Only(version) => self.expect(path, version).await,
        }
    }

    /// A part that is larger than the budget takes all of it.
    async fn take_memory(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let bytes = bytes.min(UPLOAD_MEMORY) as u32;
        self.memory.clone().acquire_many_owned(bytes).await.ok()
    }
}

/// Whole mebibytes, and the same for every part but the last, which some servers insist on.
fn part_size(size: u64) -> u64 {
    let needed = size.div_ceil(MOST_PARTS).next_multiple_of(1 << 20);
    needed.max(SMALLEST_PART)
}

/// Aborts an upload whose caller has gone away.
struct Unfinished(Option<Box<dyn MultipartUpload>>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(upload), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(abort(upload));
        }
    }
}

async fn abort(mut upload: Box<dyn MultipartUpload>) {
    match upload.abort().await {
        Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
        Err(error) => tracing::warn!(
            "the parts of a failed upload stay in the bucket until a lifecycle rule removes them: {}",
            super::error::root_cause(&error)
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_object_fits_the_limit_on_parts() {
        let limit = SMALLEST_PART * MOST_PARTS;
        assert_eq!(part_size(limit), SMALLEST_PART);
        for size in [limit + 1, 1 << 40, LARGEST_OBJECT] {
            assert!(size.div_ceil(part_size(size)) <= MOST_PARTS, "{size}");
        }
        assert_eq!(part_size(LARGEST_OBJECT), 525 << 20);
    }
}
