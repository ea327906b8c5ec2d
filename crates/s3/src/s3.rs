//! One S3 bucket: listing it, and describing, reading and deleting its objects.
//!
//! Some servers ignore conditions, so the ETag of each answer is checked here as well.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use chrono::DateTime;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, LAST_MODIFIED};
use http::{Method, StatusCode};
use object_store::path::Path;
use parking_lot::Mutex;
use reqwest::{Body, Response};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::client::{Answer, Client, Request};
use super::error::replaced;
use super::payload::SMALLEST_PART;
use super::properties::Properties;
use super::retry::{Failure, Progress};
use super::stored::Stored;
use super::{BucketName, ObjectError, Result, S3Options, xml};

/// The most that S3 copies in one request.
pub const LARGEST_COPY: u64 = 5 << 30;
pub(super) const UPLOAD_MEMORY: u64 = 3 * SMALLEST_PART;
/// How long connecting tries an endpoint that is not to be waited for.
const BRIEF_CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// The answer to a HEAD has no body, so its 400 does not say whether it may pass.
const RETRIES_OF_BARE_400: usize = 2;

pub struct S3 {
    pub(super) client: Arc<Client>,
    /// Bytes of content that uploads may still take.
    pub(super) memory: Arc<Semaphore>,
    pub(super) acls: Support,
    pub(super) tags: Support,
}

/// What has been learnt about a feature that not every server has, or every key may use.
#[derive(Default)]
pub(super) struct Support {
    pub is_missing: AtomicBool,
    pub has_warned: AtomicBool,
}

/// Part of what is directly under a prefix.
pub struct Page {
    /// Whole keys, in order. Each longer prefix stands once, and ends in `/`.
    pub keys: Vec<String>,
    /// Whether one of them is the prefix itself, and that object is not empty.
    pub marker_has_content: bool,
    /// Where the listing goes on, unless it has ended.
    pub next: Option<String>,
}

impl S3 {
    /// Returns once the server has shown that the bucket exists and that we may list it.
    pub async fn connect(name: &BucketName, options: &S3Options) -> Result<Arc<Self>> {
        let s3 = Self::new(name, options)?;
        s3.check_access(&name.prefix).await?;
        Ok(s3)
    }

    /// Sends no request.
    pub fn new(name: &BucketName, options: &S3Options) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            client: Arc::new(Client::new(&name.bucket, options)?),
            memory: Arc::new(Semaphore::new(UPLOAD_MEMORY as usize)),
            acls: Support::default(),
            tags: Support::default(),
        }))
    }

    /// Fails unless `prefix` can be listed.
    pub async fn check_access(&self, prefix: &str) -> Result<()> {
        let waits = self.client.options.wait_for_server;
        Ok(self.list_one(prefix, waits).await?)
    }

    /// The same, but it never waits for a server, and believes no denial that is not S3's own.
    pub async fn probe(&self, prefix: &str) -> Result<()> {
        let listed = self.list_one(prefix, false).await;
        listed.map_err(|failure| match failure.error {
            ObjectError::Denied { name, cause } if failure.is_bare => {
                ObjectError::request(name, format!("something that is not S3 answers {cause}"))
            }
            error => error,
        })
    }

    async fn list_one(&self, prefix: &str, wait_for_server: bool) -> Result<(), Failure> {
        let (request, start) = (self.list_request(prefix, None, 1), Instant::now());
        let is_transient = |failure: &Failure| {
            let waits = wait_for_server || start.elapsed() < BRIEF_CONNECT_TIMEOUT;
            failure.is_transient && (waits || failure.status.is_some())
        };
        let listed = self
            .client
            .send_retrying(&request, is_transient, listing)
            .await;
        listed.map(drop).map_err(|failure| match failure.error {
            ObjectError::NotFound { .. } => self.client.no_bucket().into(),
            _ => failure,
        })
    }

    /// The bucket's URL, with no slash at the end.
    pub fn url(&self) -> &str {
        &self.client.url
    }

    pub fn bucket(&self) -> &str {
        &self.client.bucket
    }

    pub fn timeout(&self) -> Duration {
        self.client.options.timeout
    }

    /// Up to `most` keys and longer prefixes under `prefix`, from the start or a page's `next`.
    pub async fn list(&self, prefix: &str, from: Option<&str>, most: usize) -> Result<Page> {
        let mut from = from.map(str::to_owned);
        // A page can be empty and yet not the last, as after many deletions in a versioned bucket.
        loop {
            let request = self.list_request(prefix, from.as_deref(), most);
            let listing = self.client.send(&request, listing).await?;
            let next = listing.next(from.as_deref());
            let next = next.map_err(|cause| ObjectError::request(request.name, cause))?;
            let mut objects = listing.contents.iter();
            let marker_has_content = objects.any(|it| it.key == prefix && it.size > 0);
            let listed = listing.contents.into_iter().chain(listing.common_prefixes);
            let mut keys: Vec<_> = listed.map(|listed| listed.key).collect();
            keys.retain(|key| key.starts_with(prefix));
            keys.sort_unstable();
            keys.dedup();
            if !keys.is_empty() || next.is_none() {
                return Ok(Page {
                    keys,
                    marker_has_content,
                    next,
                });
            }
            from = next;
        }
    }

    fn list_request(&self, prefix: &str, from: Option<&str>, most: usize) -> Request {
        self.deep_list_request(prefix, from, most)
            .query("delimiter", "/")
    }

    pub(super) fn deep_list_request(
        &self,
        prefix: &str,
        from: Option<&str>,
        most: usize,
    ) -> Request {
        let request = Request::for_bucket(Method::GET, format!("s3://{}/{prefix}", self.bucket()))
            .query("list-type", "2")
            .query("max-keys", &most.to_string())
            .query("prefix", prefix);
        match from {
            Some(token) => request.query("continuation-token", token),
            None => request,
        }
    }

    /// The version that is there now.
    pub async fn head(&self, path: &Path) -> Result<Option<Stored>> {
        let (request, refusals) = (
            Request::new(Method::HEAD, path.as_ref()),
            AtomicUsize::new(0),
        );
        let read = |answer: Answer<'_>| {
            let size = answer.header(CONTENT_LENGTH).and_then(|it| it.parse().ok());
            Ok(stored(&answer, size)?)
        };
        let is_transient = |failure: &Failure| match failure.status {
            Some(400) => refusals.fetch_add(1, Ordering::Relaxed) < RETRIES_OF_BARE_400,
            _ => failure.is_transient,
        };
        match self
            .client
            .send_retrying(&request, is_transient, read)
            .await
        {
            Err(failure) if failure.status == Some(404) => Ok(None),
            described => Ok(Some(described?)),
        }
    }

    /// Fails unless `version`, or with `None` nothing, is there now.
    pub(super) async fn expect(&self, path: &Path, version: Option<&Stored>) -> Result<()> {
        match (self.head(path).await?, version) {
            (None, None) => Ok(()),
            (Some(found), Some(version)) if found.is(version) => Ok(()),
            _ => Err(replaced(path)),
        }
    }

    /// Fills `buffer`, which is not empty, from `offset` of that version.
    pub async fn read(
        &self,
        path: &Path,
        version: &Stored,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        let download = Download {
            client: &self.client,
            request: Request::new(Method::GET, path.as_ref()).header("if-match", &version.etag),
            version,
            offset,
            buffer: Mutex::new(buffer),
            filled: AtomicUsize::new(0),
        };
        let attempt = |progress| download.attempt(progress);
        match self.client.retry(&download.request, attempt).await {
            Err(failure) if failure.status == Some(404) => Err(replaced(path)),
            // A server that ignores the condition refuses a range past the end of a shorter object.
            Err(failure) if failure.status == Some(416) => {
                self.expect(path, Some(version)).await?;
                Err(failure.error)
            }
            fetched => Ok(fetched?),
        }
    }

    /// Stores the empty object that stands for a directory. `prefix` ends in `/`.
    pub async fn add_marker(&self, prefix: &str) -> Result<()> {
        let request = Request::new(Method::PUT, prefix).content(Bytes::new());
        Ok(self.client.send(&request, |_| Ok(())).await?)
    }

    /// Deletes whatever is there, or, where the server can tell, `only` that version.
    pub async fn delete(&self, key: &str, only: Option<&Stored>) -> Result<()> {
        let mut request = Request::new(Method::DELETE, key);
        if only.is_some() {
            request = self.conditional(request, only);
        }
        self.remove(request).await
    }

    /// Sends a deletion. What is not there counts as deleted.
    pub(super) async fn remove(&self, request: Request) -> Result<()> {
        match self.client.send(&request, |_| Ok(())).await {
            Err(failure) if failure.status == Some(404) => Ok(()),
            sent => Ok(sent?),
        }
    }

    /// Has a change require `version`, or with `None` nothing, to be there.
    pub(super) fn conditional(&self, request: Request, version: Option<&Stored>) -> Request {
        match version {
            _ if !self.client.options.conditional_writes => request,
            Some(version) => request.header("if-match", &version.etag),
            None => request.header("if-none-match", "*"),
        }
    }
}

pub(super) fn listing(answer: Answer<'_>) -> Result<xml::Listing, Failure> {
    Ok(xml::parse(answer.text).ok_or_else(|| answer.wrong("the answer is not an S3 listing"))?)
}

fn stored(answer: &Answer<'_>, size: Option<u64>) -> Result<Stored> {
    let modified = answer.header(LAST_MODIFIED);
    let modified = modified.and_then(|text| DateTime::parse_from_rfc2822(text).ok());
    Ok(Stored {
        etag: answer.etag()?,
        size: size.ok_or_else(|| answer.wrong("the answer does not give the object's size"))?,
        modified: modified.map_or(UNIX_EPOCH, Into::into),
        properties: Properties::of(answer.headers),
    })
}

/// A range of one version. Each attempt starts where the furthest has got to.
struct Download<'a> {
    client: &'a Client,
    request: Request,
    version: &'a Stored,
    offset: u64,
    buffer: Mutex<&'a mut [u8]>,
    filled: AtomicUsize,
}

impl Download<'_> {
    async fn attempt(&self, progress: Progress) -> Result<(), Failure> {
        let (mut at, len) = (
            self.filled.load(Ordering::Relaxed),
            self.buffer.lock().len(),
        );
        if at == len {
            return Ok(());
        }
        let range = format!(
            "{}-{}",
            self.offset + at as u64,
            self.offset + len as u64 - 1
        );
        let request = self
            .request
            .clone()
            .header("range", format!("bytes={range}"));
        let mut response = self.client.begin(&request, Body::default()).await?;
        self.check(&response, &range)?;
        let wrong_length =
            || ObjectError::request(&request.name, "the answer has the wrong length");
        while let Some(piece) = self.client.next_piece(&mut response).await? {
            let mut buffer = self.buffer.lock();
            let room = buffer.get_mut(at..at + piece.len());
            room.ok_or_else(wrong_length)?.copy_from_slice(&piece);
            at += piece.len();
            self.filled.fetch_max(at, Ordering::Relaxed);
            progress.reach(at as u64);
        }
        match at == len {
            true => Ok(()),
            false => Err(Failure::transient(wrong_length())),
        }
    }

    /// Fails unless the answer holds that range of our version.
    fn check(&self, response: &Response, range: &str) -> Result<()> {
        let answer = Answer {
            name: &self.request.name,
            headers: response.headers(),
            text: "",
        };
        let (sent, size) = match response.status() {
            StatusCode::PARTIAL_CONTENT => {
                let told = answer.header(CONTENT_RANGE).unwrap_or_default();
                let told = told.trim().trim_start_matches("bytes ").split_once('/');
                let (sent, size) = told.unwrap_or_default();
                (sent.to_owned(), size.parse().ok())
            }
            _ => (
                format!("0-{}", self.version.size.saturating_sub(1)),
                response.content_length(),
            ),
        };
        if !stored(&answer, size)?.is(self.version) {
            return Err(replaced(answer.name));
        }
        match sent == range {
            true => Ok(()),
            false => Err(answer.wrong("the answer has another range than was asked for")),
        }
    }
}
