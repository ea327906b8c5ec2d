//! Signs and sends any request to one bucket, and says what a refusal means.
//!
//! Each goes through the retry loop, so each must be safe to repeat, and is signed afresh.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, ETAG};
use http::{HeaderMap, Method};
use md5::{Digest, Md5};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequestBody;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use reqwest::{Body, Response};
use serde::de::DeserializeOwned;

use super::counts::Counts;
use super::error::{one_line, root_cause};
use super::retry::{Failure, Progress, retry};
use super::stragglers::Stragglers;
use super::transport::{http_client, outgoing};
use super::{ObjectError, Result, S3Options, xml};

/// Bytes a second that a server is trusted to copy or join, while it says nothing.
const SLOWEST_SERVER: u64 = 8 << 20;
/// No answer that we ask for is longer, except the content of an object.
const LONGEST_DOCUMENT: usize = 16 << 20;
/// Errors that may pass, though their status blames the request.
const TRANSIENT_CODES: [&str; 10] = [
    "BadDigest",
    "IncompleteBody",
    "KMS.ThrottlingException",
    "PriorRequestNotComplete",
    "RequestLimitExceeded",
    "RequestTimeout",
    "SlowDown",
    "Throttling",
    "ThrottlingException",
    "XAmzContentSHA256Mismatch",
];

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

pub(super) fn query_escaped(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, IN_QUERY)
}

#[derive(Clone)]
pub(super) struct Request {
    method: Method,
    /// What follows the bucket's URL.
    target: String,
    headers: Vec<(String, String)>,
    body: Bytes,
    work: Duration,
    /// Whether a late attempt could undo a later change of its object.
    needs_order: bool,
    /// What errors call its subject.
    pub name: String,
}

impl Request {
    pub fn new(method: Method, key: &str) -> Self {
        Self {
            target: format!("/{}", utf8_percent_encode(key, IN_PATH)),
            ..Self::for_bucket(method, key.to_owned())
        }
    }

    pub fn for_bucket(method: Method, name: String) -> Self {
        Self {
            method,
            target: String::new(),
            headers: Vec::new(),
            body: Bytes::new(),
            work: Duration::ZERO,
            needs_order: true,
            name,
        }
    }

    pub fn query(mut self, name: &str, value: &str) -> Self {
        let joint = if self.target.contains('?') { '&' } else { '?' };
        self.target += &format!("{joint}{name}={}", query_escaped(value));
        self
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    pub fn body(self, body: Bytes) -> Self {
        Self { body, ..self }
    }

    /// A body that is an object or a part of one. Object Lock refuses those without a checksum,
    /// and this is the one that every server knows.
    pub fn content(self, bytes: Bytes) -> Self {
        let checksum = BASE64_STANDARD.encode(Md5::digest(&bytes));
        self.header("content-md5", checksum).body(bytes)
    }

    /// The server may have to move so many bytes before it answers.
    pub fn moving(self, bytes: u64) -> Self {
        let work = Duration::from_secs(bytes / SLOWEST_SERVER);
        Self { work, ..self }
    }

    /// Its condition refuses an attempt that comes late, so nothing need wait for one.
    pub fn unordered(self) -> Self {
        let needs_order = false;
        Self {
            needs_order,
            ..self
        }
    }

    /// Whether it makes, replaces or deletes the object that it names.
    fn changes_object(&self) -> bool {
        match self.method {
            _ if !self.needs_order => false,
            Method::PUT | Method::DELETE => !self.target.contains('?'),
            Method::POST => self.target.contains("?uploadId="),
            _ => false,
        }
    }
}

/// An answer that is no refusal.
pub(super) struct Answer<'a> {
    pub name: &'a str,
    pub headers: &'a HeaderMap,
    pub text: &'a str,
}

impl Answer<'_> {
    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn etag(&self) -> Result<String> {
        let etag = self.header(ETAG).map(str::to_owned);
        etag.ok_or_else(|| self.wrong("the server gives no ETag to tell versions by"))
    }

    /// The result of slow work, whose 200 comes first and promises nothing.
    pub fn result<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let unfinished = || Failure::transient(self.wrong("the answer ends without a result"));
        xml::parse(self.text).ok_or_else(unfinished)
    }

    pub fn wrong(&self, cause: &str) -> ObjectError {
        ObjectError::request(self.name, cause)
    }
}

pub(super) struct Client {
    /// The bucket's URL, with no slash at the end.
    pub url: String,
    pub bucket: String,
    pub options: S3Options,
    pub stragglers: Stragglers,
    pub counts: Counts,
    endpoint: String,
    credential: Option<AwsCredential>,
    http: reqwest::Client,
}

impl Client {
    pub fn new(bucket: &str, options: &S3Options) -> Result<Self> {
        let url = options.url_of(bucket)?;
        let credential = options.keys.as_ref().map(|keys| keys.credential());
        Ok(Self {
            credential: credential.transpose()?,
            http: http_client(options, &url)?,
            endpoint: url.origin().ascii_serialization(),
            url: url.as_str().trim_end_matches('/').to_owned(),
            bucket: bucket.to_owned(),
            options: options.clone(),
            stragglers: Stragglers::default(),
            counts: Counts::default(),
        })
    }

    /// How a copy names the object `key`.
    pub fn copy_source(&self, key: &str) -> String {
        format!("/{}/{}", self.bucket, utf8_percent_encode(key, IN_PATH))
    }

    /// Sends a request whose answer is a document or empty, and returns what `read` makes of that.
    pub async fn send<T>(
        self: &Arc<Self>,
        request: &Request,
        read: impl Fn(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let is_transient = |failure: &Failure| failure.is_transient;
        self.send_retrying(request, is_transient, read).await
    }

    /// As [`Self::send`], for a caller that knows better which failures may pass.
    pub async fn send_retrying<T>(
        self: &Arc<Self>,
        request: &Request,
        is_transient: impl Fn(&Failure) -> bool,
        read: impl Fn(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if request.changes_object() {
            self.stragglers.wait_for(&request.name).await;
        }
        let (is_transient, read) = (&is_transient, &read);
        let attempt = |progress| async move {
            let outcome = self.attempt(request, progress, read).await;
            outcome.map_err(|failure| Failure {
                is_transient: is_transient(&failure),
                ..failure
            })
        };
        self.retry(request, attempt).await
    }

    /// Runs the attempts of a request.
    pub async fn retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: &Request,
        attempt: impl Fn(Progress) -> F,
    ) -> Result<T, Failure> {
        let (timeout, work) = (self.options.timeout, request.work);
        retry(timeout, work, attempt).await.map_err(|last| {
            last.unwrap_or_else(|| {
                let waited = humantime::format_duration(timeout.saturating_add(work));
                Failure::transient(ObjectError::Unreachable {
                    endpoint: self.endpoint.clone(),
                    cause: format!("no answer for {waited}"),
                })
            })
        })
    }

    async fn attempt<T>(
        self: &Arc<Self>,
        request: &Request,
        progress: Progress,
        read: impl Fn(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (body, recall) = outgoing(request.body.clone(), progress.clone());
        let (this, sent) = (self.clone(), request.clone());
        let exchange = Box::pin(async move {
            let mut response = this.begin(&sent, body).await?;
            let text = this.text(&sent, &mut response, Some(&progress)).await?;
            Ok::<_, Failure>((response, text))
        });
        let (response, text) = if request.changes_object() {
            // An attempt that the retry loop lets go of has had the first quarter.
            let limit = (self.options.timeout / 4 * 3).saturating_add(request.work);
            let key = &request.name;
            self.stragglers.run(key, limit, recall, exchange).await?
        } else {
            exchange.await?
        };
        if let Some(fault) = xml::fault(&text) {
            return Err(self.refusal(request, status_of(&fault), response.headers(), fault));
        }
        read(Answer {
            name: &request.name,
            headers: response.headers(),
            text: &text,
        })
    }

    /// Sends the request once, and returns as soon as its answer begins with a success.
    pub async fn begin(&self, request: &Request, body: Body) -> Result<Response, Failure> {
        let (method, sent) = (&request.method, request.body.len());
        self.counts.request(method, &request.target, sent);
        let answer = self.http.execute(self.signed(request, body)?).await;
        let mut response = answer.map_err(|error| self.unreachable(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let text = self.text(request, &mut response, None).await?;
        let fault = xml::fault(&text);
        let is_bare = fault.is_none();
        let fault = fault.unwrap_or_else(|| xml::Fault {
            code: status.to_string(),
            ..xml::Fault::default()
        });
        let refusal = self.refusal(request, status.as_u16(), response.headers(), fault);
        Err(Failure { is_bare, ..refusal })
    }

    fn signed(&self, request: &Request, body: Body) -> Result<reqwest::Request> {
        let bad =
            |error: &dyn std::error::Error| ObjectError::request(&request.name, root_cause(error));
        let mut builder = http::Request::builder()
            .method(&request.method)
            .uri(format!("{}{}", self.url, request.target));
        for (name, value) in &request.headers {
            builder = builder.header(name, value);
        }
        if matches!(request.method, Method::PUT | Method::POST) {
            builder = builder.header(CONTENT_LENGTH, request.body.len());
        }
        let built = builder.body(HttpRequestBody::from(request.body.clone()));
        let mut built = built.map_err(|error| bad(&error))?;
        if let Some(credential) = &self.credential {
            AwsAuthorizer::new(credential, "s3", &self.options.region)
                .try_authorize(&mut built, None)
                .map_err(|error| bad(&error))?;
        }
        let built = built.map(|_| body);
        built.try_into().map_err(|error| bad(&error))
    }

    /// The blanks with which a busy server keeps an answer open are `progress`.
    async fn text(
        &self,
        request: &Request,
        response: &mut Response,
        progress: Option<&Progress>,
    ) -> Result<String, Failure> {
        let mut bytes = Vec::new();
        while let Some(piece) = self.next_piece(response).await? {
            bytes.extend_from_slice(&piece);
            if bytes.len() > LONGEST_DOCUMENT {
                return Err(ObjectError::request(&request.name, "the answer is too long").into());
            }
            if let Some(progress) = progress {
                progress.reach((request.body.len() + bytes.len()) as u64);
            }
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub async fn next_piece(&self, response: &mut Response) -> Result<Option<Bytes>, Failure> {
        let piece = response.chunk().await;
        let piece = piece.map_err(|error| self.unreachable(&error))?;
        Ok(piece.inspect(|piece| self.counts.received(piece.len())))
    }

    fn unreachable(&self, error: &reqwest::Error) -> Failure {
        let (endpoint, cause) = (self.endpoint.clone(), root_cause(error));
        match cause.contains("peer certificate") {
            true => ObjectError::Untrusted { endpoint, cause }.into(),
            false => Failure::transient(ObjectError::Unreachable { endpoint, cause }),
        }
    }

    fn refusal(
        &self,
        request: &Request,
        status: u16,
        headers: &HeaderMap,
        fault: xml::Fault,
    ) -> Failure {
        let region = headers.get("x-amz-bucket-region");
        let region = region.and_then(|region| region.to_str().ok());
        let region = region.or(fault.region.as_deref());
        let region = region.filter(|&region| region != self.options.region);
        let (name, cause) = (request.name.clone(), one_line(&fault.to_string()));
        let error = match (status, region) {
            (304 | 412, _) => ObjectError::Replaced { name },
            (300..=400, Some(region)) => ObjectError::WrongRegion {
                bucket: self.bucket.clone(),
                region: one_line(region),
            },
            _ if fault.code == "NoSuchBucket" => self.no_bucket(),
            _ if fault.code == "AccessControlListNotSupported" => {
                ObjectError::Denied { name, cause }
            }
            (401 | 403, _) => ObjectError::Denied { name, cause },
            (404, _) => ObjectError::NotFound { name },
            _ => ObjectError::Request { name, cause },
        };
        Failure {
            error,
            status: Some(status),
            is_bare: false,
            is_transient: matches!(status, 408 | 409 | 429 | 500 | 502..)
                || TRANSIENT_CODES.contains(&&*fault.code),
        }
    }

    pub fn no_bucket(&self) -> ObjectError {
        ObjectError::NoBucket {
            bucket: self.bucket.clone(),
            endpoint: self.endpoint.clone(),
        }
    }
}

/// The status that an error would have had, if the server had not already answered 200.
fn status_of(fault: &xml::Fault) -> u16 {
    match &*fault.code {
        "EntityTooLarge" | "EntityTooSmall" | "InvalidArgument" | "InvalidPart"
        | "InvalidPartOrder" | "InvalidRequest" => 400,
        "AccessDenied" | "InvalidObjectState" => 403,
        "NoSuchBucket" | "NoSuchKey" | "NoSuchUpload" => 404,
        "ConditionalRequestConflict" => 409,
        "PreconditionFailed" => 412,
        _ => 500,
    }
}
