//! Replaces an object whole: by a copy, by one request, or in parts when it is large.
//!
//! Others see the old object or the new one. All the uploads to a bucket share one small budget of
//! memory, and one that fails or is dropped leaves no parts behind.

use std::fmt::Write;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use object_store::path::Path;
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::{JoinError, JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::client::{Answer, Request};
use super::error::{replaced, root_cause};
use super::payload::{Content, Replacing, SMALLEST_PART};
use super::properties::Properties;
use super::retry::{Backoff, Failure};
use super::s3::{S3, UPLOAD_MEMORY};
use super::stored::Stored;
use super::{ObjectError, Result, xml};

const MOST_PARTS: u64 = 10_000;

impl S3 {
    pub(super) async fn upload(
        self: &Arc<Self>,
        path: &Path,
        content: &mut impl Content,
        mut properties: Properties,
        replacing: Replacing<'_>,
    ) -> Result<Stored> {
        let size = content.size();
        let etag = if size <= SMALLEST_PART {
            properties.make_mark_unique();
            self.put(path, content, &properties, replacing).await
        } else {
            properties.add_mark();
            self.put_in_parts(path, content, &properties, replacing)
                .await
        };
        self.outcome(path, etag, size, properties).await
    }

    /// Copies that version of `from` inside the server, with other `properties`.
    pub async fn copy(
        &self,
        from: &Path,
        version: &Stored,
        to: &Path,
        mut properties: Properties,
        replacing: Replacing<'_>,
    ) -> Result<Stored> {
        properties.add_mark();
        let mut request = Request::new(Method::PUT, to.as_ref())
            .header("x-amz-copy-source", self.client.copy_source(from.as_ref()))
            .header("x-amz-metadata-directive", "REPLACE")
            .moving(version.size);
        if self.client.options.conditional_writes {
            request = request.header("x-amz-copy-source-if-match", &version.etag);
        }
        if properties.has_tags() {
            request = request.header("x-amz-tagging-directive", "REPLACE");
        }
        let request = self.guarded(request, to, replacing).await?;
        let mut etag = self
            .send_with(request.clone(), &properties, etag_in_body)
            .await;
        // Under Object Lock some servers want a checksum even of this request's empty body. It is
        // not offered, lest another take it for the object's.
        if let Err(Failure {
            error: ObjectError::Request { cause, .. },
            ..
        }) = &etag
            && cause.contains("Content-MD5")
        {
            let request = request.content(Bytes::new());
            etag = self.send_with(request, &properties, etag_in_body).await;
        }
        let etag = etag.map_err(|failure| match failure.error {
            ObjectError::NotFound { .. } | ObjectError::Replaced { .. } => replaced(from),
            error => error,
        });
        self.outcome(to, etag, version.size, properties).await
    }

    /// A repeat of a request that succeeded unheard finds its condition broken, or its upload gone,
    /// which some servers call a denial. The mark tells that from someone else's change.
    async fn outcome(
        &self,
        path: &Path,
        etag: Result<String>,
        size: u64,
        properties: Properties,
    ) -> Result<Stored> {
        use ObjectError::{Denied, NotFound, Replaced};
        if let Err(Replaced { .. } | NotFound { .. } | Denied { .. }) = etag
            && let Some(mark) = properties.mark()
            && let Some(found) = self.find_marked(path, mark).await?
        {
            return Ok(found);
        }
        match etag {
            Ok(etag) => Ok(Stored::written(etag, size, properties)),
            Err(NotFound { .. }) => Err(ObjectError::request(
                path,
                "the server has dropped the upload",
            )),
            Err(error) => Err(error),
        }
    }

    /// The object, if it has that mark, or gets it from an attempt that the server still works on.
    async fn find_marked(&self, path: &Path, mark: &str) -> Result<Option<Stored>> {
        let (stragglers, key) = (&self.client.stragglers, path.as_ref());
        loop {
            let is_final = !stragglers.has(key);
            let found = self.head(path).await?;
            let found = found.filter(|it| it.properties.mark() == Some(mark));
            if found.is_some() || is_final {
                return Ok(found);
            }
            stragglers.wait_for(key).await;
        }
    }

    async fn put(
        &self,
        path: &Path,
        content: &mut impl Content,
        properties: &Properties,
        replacing: Replacing<'_>,
    ) -> Result<String> {
        let _memory = self.take_memory(content.size()).await;
        let bytes = content.read(0..content.size()).await?;
        let request = Request::new(Method::PUT, path.as_ref()).content(bytes.into());
        let request = self.guarded(request, path, replacing).await?;
        match self.send_with(request, properties, etag_in_head).await {
            Err(failure) if matches!(failure.error, ObjectError::NotFound { .. }) => {
                Err(replaced(path))
            }
            sent => Ok(sent?),
        }
    }

    /// After a conflict at its conditional completion, S3 wants an upload begun again.
    async fn put_in_parts(
        self: &Arc<Self>,
        path: &Path,
        content: &mut impl Content,
        properties: &Properties,
        replacing: Replacing<'_>,
    ) -> Result<String> {
        let limit = self.client.options.timeout;
        let (mut backoff, mut first_conflict) = (Backoff::new(limit), None);
        loop {
            let upload = self.begin(path, properties).await?;
            let failure = match upload.run(content, replacing).await {
                Ok(etag) => return Ok(etag),
                Err(failure) => failure,
            };
            let Replacing::Only(version) = replacing else {
                return Err(failure.error);
            };
            if !matches!(failure.status, Some(404 | 409)) {
                return Err(failure.error);
            }
            self.expect(path, version).await?;
            if first_conflict.get_or_insert_with(Instant::now).elapsed() >= limit {
                return Err(failure.error);
            }
            sleep(backoff.pause()).await;
        }
    }

    async fn begin(self: &Arc<Self>, path: &Path, properties: &Properties) -> Result<Multipart> {
        let request = Request::new(Method::POST, path.as_ref()).query("uploads", "");
        let read = |answer: Answer<'_>| answer.result::<xml::Begun>();
        Ok(Multipart {
            id: self.send_with(request, properties, read).await?.upload_id,
            s3: self.clone(),
            path: path.clone(),
            is_open: true,
        })
    }

    /// Adds the condition, and asks just before the change for the sake of servers that ignore it.
    async fn guarded(
        &self,
        request: Request,
        path: &Path,
        replacing: Replacing<'_>,
    ) -> Result<Request> {
        let Replacing::Only(version) = replacing else {
            return Ok(request);
        };
        self.expect(path, version).await?;
        Ok(self.conditional(request, version))
    }

    /// A part that is larger than the budget takes all of it.
    async fn take_memory(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let bytes = bytes.min(UPLOAD_MEMORY) as u32;
        self.memory.clone().acquire_many_owned(bytes).await.ok()
    }
}

fn etag_in_head(answer: Answer<'_>) -> Result<String, Failure> {
    Ok(answer.etag()?)
}

fn etag_in_body(answer: Answer<'_>) -> Result<String, Failure> {
    answer.result().map(|result: xml::Committed| result.etag)
}

/// Whole mebibytes, and the same for every part but the last, which some servers insist on.
fn part_size(size: u64) -> u64 {
    let needed = size.div_ceil(MOST_PARTS).next_multiple_of(1 << 20);
    needed.max(SMALLEST_PART)
}

/// A multipart upload. It is aborted if its caller goes away.
struct Multipart {
    s3: Arc<S3>,
    path: Path,
    id: String,
    is_open: bool,
}

impl Multipart {
    async fn run(
        mut self,
        content: &mut impl Content,
        replacing: Replacing<'_>,
    ) -> Result<String, Failure> {
        let result = match self.send_parts(content).await {
            Ok(etags) => self.complete(&etags, content.size(), replacing).await,
            Err(error) => Err(error.into()),
        };
        self.is_open = result.is_err();
        if let Some(aborting) = self.abort() {
            // A server that is away has had its timeout. The abort goes on without the caller.
            let _ = timeout(self.s3.client.options.timeout / 4, aborting).await;
        }
        result
    }

    fn request(&self, method: Method) -> Request {
        Request::new(method, self.path.as_ref()).query("uploadId", &self.id)
    }

    /// Returns the ETags of the parts, in order.
    async fn send_parts(&self, content: &mut impl Content) -> Result<Vec<String>> {
        let (size, mut sending) = (content.size(), JoinSet::new());
        let (part_size, failed) = (part_size(size), CancellationToken::new());
        let read = async {
            for (index, start) in (0..size).step_by(part_size as usize).enumerate() {
                let range = start..size.min(start + part_size);
                let memory = self.s3.take_memory(range.end - start).await;
                if failed.is_cancelled() {
                    break;
                }
                let bytes = content.read(range).await?;
                let number = (index + 1).to_string();
                let request = self.request(Method::PUT).query("partNumber", &number);
                let (s3, failed) = (self.s3.clone(), failed.clone());
                sending.spawn(async move {
                    let request = request.content(bytes.into());
                    let etag = s3.client.send(&request, etag_in_head).await;
                    if etag.is_err() {
                        failed.cancel();
                    }
                    drop((request, memory));
                    Ok((index, etag?))
                });
            }
            Ok(())
        }
        .await;
        // Also after a failure: a part still on its way could outlive the abort.
        let mut sent = Vec::new();
        while let Some(joined) = sending.join_next().await {
            let panicked = |panic: JoinError| ObjectError::request(&self.path, root_cause(&panic));
            sent.push(joined.unwrap_or_else(|panic| Err(panicked(panic))));
        }
        let mut parts: Vec<_> = read.and(sent.into_iter().collect())?;
        parts.sort_unstable();
        Ok(parts.into_iter().map(|(_, etag)| etag).collect())
    }

    async fn complete(
        &self,
        etags: &[String],
        size: u64,
        replacing: Replacing<'_>,
    ) -> Result<String, Failure> {
        let mut list = String::from("<CompleteMultipartUpload>");
        for (number, etag) in (1..).zip(etags) {
            let etag = quick_xml::escape::partial_escape(etag);
            let _ = write!(
                list,
                "<Part><ETag>{etag}</ETag><PartNumber>{number}</PartNumber></Part>"
            );
        }
        list += "</CompleteMultipartUpload>";
        let request = self.request(Method::POST).body(list.into()).moving(size);
        let request = self.s3.guarded(request, &self.path, replacing).await?;
        let is_conditional = matches!(replacing, Replacing::Only(_));
        let is_transient =
            |it: &Failure| it.is_transient && !(is_conditional && it.status == Some(409));
        let client = &self.s3.client;
        client
            .send_retrying(&request, is_transient, etag_in_body)
            .await
    }

    fn abort(&mut self) -> Option<JoinHandle<()>> {
        let runtime = Handle::try_current().ok();
        let runtime = runtime.filter(|_| std::mem::take(&mut self.is_open))?;
        let (s3, request) = (self.s3.clone(), self.request(Method::DELETE));
        Some(runtime.spawn(async move {
            if let Err(error) = s3.remove(request).await {
                tracing::warn!(
                    "the parts of a failed upload stay in the bucket until a lifecycle rule \
                     removes them: {error}"
                );
            }
        }))
    }
}

impl Drop for Multipart {
    fn drop(&mut self) {
        self.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::super::payload::LARGEST_OBJECT;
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
