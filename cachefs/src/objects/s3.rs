//! One S3 bucket: its [`Store`], and the requests that `object_store` cannot make.
//!
//! Its paths cannot end in `/`, one odd key fails its whole listing, and its copy takes no
//! condition and no metadata. Those requests are made here, with its signer.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, StatusCode};
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredential, S3ConditionalPut};
use object_store::client::{HttpRequest, HttpRequestBody, HttpService};
use object_store::path::Path;
use object_store::{Attribute, Attributes, BackoffConfig, RetryConfig, StaticCredentialProvider};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::{Instant, sleep};

use super::error::{one_line, root_cause};
use super::store::{Store, Stored};
use super::transport::{Terms, Transport};
use super::{BucketName, ObjectError, Result, S3Options, xml};

/// The most that S3 copies in one request.
pub(crate) const LARGEST_COPY: u64 = 5 << 30;
const RETRIES: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

pub(crate) struct S3 {
    pub store: Store,
    /// The bucket's URL, with no slash at the end.
    pub url: String,
    endpoint: String,
    bucket: String,
    credential: Option<AwsCredential>,
    options: S3Options,
    transport: Transport,
}

/// Part of what is directly under a prefix.
pub(crate) struct Page {
    /// Whole keys, in order. Each longer prefix stands once, and ends in `/`.
    pub keys: Vec<String>,
    /// Where the listing goes on, unless it has ended.
    pub next: Option<String>,
}

impl S3 {
    /// Returns once the server has shown that the bucket exists and that we may list it.
    pub async fn connect(name: &BucketName, options: &S3Options) -> Result<Self> {
        let s3 = Self::new(&name.bucket, options)?;
        match s3.list(&name.prefix, None, 1).await {
            Ok(_) => Ok(s3),
            Err(ObjectError::NotFound { .. }) => Err(s3.no_bucket()),
            Err(error) => Err(error),
        }
    }

    fn new(bucket: &str, options: &S3Options) -> Result<Self> {
        let url = options.url_of(bucket)?;
        let credential = || options.keys.as_ref().map(|k| k.credential()).transpose();
        // Without a provider the builder makes one that calls the cloud's metadata address.
        let provider = StaticCredentialProvider::new(credential()?.unwrap_or(AwsCredential {
            key_id: String::new(),
            secret_key: String::new(),
            token: None,
        }));
        let transport = Transport::new(options, &url)?;
        let endpoint = url.origin().ascii_serialization();
        let url = url.as_str().trim_end_matches('/').to_owned();
        let store = AmazonS3Builder::new()
            .with_credentials(Arc::new(provider))
            .with_skip_signature(options.keys.is_none())
            .with_http_connector(transport.clone())
            .with_bucket_name(bucket)
            .with_region(&options.region)
            // This style takes the endpoint for the bucket's own URL.
            .with_virtual_hosted_style_request(true)
            .with_endpoint(&url)
            .with_disable_bulk_delete(true)
            .with_conditional_put(match options.conditional_writes {
                true => S3ConditionalPut::ETagMatch,
                false => S3ConditionalPut::Disabled,
            })
            .with_retry(RetryConfig {
                backoff: BackoffConfig {
                    init_backoff: FIRST_PAUSE,
                    ..BackoffConfig::default()
                },
                max_retries: RETRIES as usize,
                retry_timeout: options.timeout,
            })
            .build()
            .map_err(|error| ObjectError::of_store(bucket, error))?;
        Ok(Self {
            store: Store::new(Arc::new(store)),
            url,
            endpoint,
            bucket: bucket.to_owned(),
            credential: credential()?,
            options: options.clone(),
            transport,
        })
    }

    /// Up to `most` keys and longer prefixes under `prefix`, from the start or a page's `next`.
    pub async fn list(&self, prefix: &str, from: Option<&str>, most: usize) -> Result<Page> {
        let mut from = from.map(str::to_owned);
        // A page can be empty and yet not the last, as after many deletions in a versioned bucket.
        loop {
            let mut url = format!(
                "{}?delimiter=%2F&list-type=2&max-keys={most}&prefix={}",
                self.url,
                utf8_percent_encode(prefix, IN_QUERY)
            );
            if let Some(token) = &from {
                url += "&continuation-token=";
                url.extend(utf8_percent_encode(token, IN_QUERY));
            }
            let text = self.send(prefix, Request::get(url)).await?;
            let bad = |cause| ObjectError::request(self.describe(prefix), cause);
            let listing: xml::Listing =
                xml::parse(&text).ok_or_else(|| bad("the answer is not an S3 listing"))?;
            let next = listing.next_continuation_token.filter(|t| !t.is_empty());
            let next = next.filter(|_| listing.is_truncated);
            if listing.is_truncated && (next.is_none() || next == from) {
                return Err(bad("the listing does not go on"));
            }
            let listed = listing.contents.into_iter().chain(listing.common_prefixes);
            let mut keys: Vec<_> = listed.map(|listed| listed.key).collect();
            keys.retain(|key| key.starts_with(prefix));
            keys.sort_unstable();
            keys.dedup();
            if !keys.is_empty() || next.is_none() {
                return Ok(Page { keys, next });
            }
            from = next;
        }
    }

    /// Stores the empty object that stands for a directory. `prefix` ends in `/`.
    pub async fn add_marker(&self, prefix: &str) -> Result<()> {
        let request = self.request(Method::PUT, prefix);
        self.send(prefix, request).await.map(drop)
    }

    pub async fn remove_marker(&self, prefix: &str) -> Result<()> {
        let request = self.request(Method::DELETE, prefix);
        match self.send(prefix, request).await {
            Ok(_) | Err(ObjectError::NotFound { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Copies that version of `from` inside the server, with other `attributes`.
    pub async fn copy(
        &self,
        from: &Path,
        version: &Stored,
        to: &Path,
        attributes: Attributes,
    ) -> Result<Stored> {
        self.store.expect(from, Some(version)).await?;
        let source = utf8_percent_encode(from.as_ref(), IN_PATH);
        let mut request = self
            .request(Method::PUT, to.as_ref())
            .header("x-amz-copy-source", format!("/{}/{source}", self.bucket))
            .header("x-amz-metadata-directive", "REPLACE");
        if self.options.conditional_writes {
            request = request.header("x-amz-copy-source-if-match", &version.etag);
        }
        for (attribute, value) in &attributes {
            if let Some(header) = header_of(attribute) {
                request = request.header(header, value.as_ref());
            }
        }
        let terms = Terms {
            condition: None,
            work: version.size,
        };
        let text = match terms.apply(self.send(to.as_ref(), request)).await {
            Err(ObjectError::NotFound { .. }) => Err(ObjectError::replaced(from)),
            sent => sent,
        }?;
        // A copy that fails late has already answered 200.
        let copied: xml::Copied = xml::parse(text.trim_start()).ok_or_else(|| {
            let fault = xml::fault(text.trim_start()).unwrap_or_default();
            ObjectError::request(to, format!("the copy did not finish: {fault}"))
        })?;
        Stored::written(to, Some(copied.etag), version.size, attributes)
    }

    fn request(&self, method: Method, key: &str) -> http::request::Builder {
        let url = format!("{}/{}", self.url, utf8_percent_encode(key, IN_PATH));
        let has_length = method == Method::PUT;
        let request = Request::builder().method(method).uri(url);
        match has_length {
            true => request.header(http::header::CONTENT_LENGTH, 0),
            false => request,
        }
    }

    /// Sends a request that is safe to repeat, and returns the text of its answer.
    async fn send(&self, key: &str, request: http::request::Builder) -> Result<String> {
        let bad = |cause| ObjectError::request(self.describe(key), cause);
        let mut request = request
            .body(HttpRequestBody::empty())
            .map_err(|error| bad(root_cause(&error)))?;
        if let Some(credential) = &self.credential {
            AwsAuthorizer::new(credential, "s3", &self.options.region)
                .try_authorize(&mut request, None)
                .map_err(|error| bad(root_cause(&error)))?;
        }
        let start = Instant::now();
        for retry in 0..RETRIES {
            match self.attempt(key, request.clone()).await {
                Err(Failure::Passing(_)) if start.elapsed() < self.options.timeout => {
                    sleep(FIRST_PAUSE * (1 << retry)).await;
                }
                outcome => return outcome.map_err(Failure::into_error),
            }
        }
        let last = self.attempt(key, request).await;
        last.map_err(Failure::into_error)
    }

    async fn attempt(&self, key: &str, request: HttpRequest) -> Result<String, Failure> {
        let unreachable = |error| {
            let (endpoint, cause) = (self.endpoint.clone(), root_cause(&error));
            match cause.contains("peer certificate") {
                true => Failure::Lasting(ObjectError::Untrusted { endpoint, cause }),
                false => Failure::Passing(ObjectError::Unreachable { endpoint, cause }),
            }
        };
        let response = self.transport.call(request).await.map_err(unreachable)?;
        let (head, body) = response.into_parts();
        let body = body.bytes().await.map_err(unreachable)?;
        let text = String::from_utf8_lossy(&body).into_owned();
        if head.status.is_success() {
            return Ok(text);
        }
        let fault = xml::fault(&text).unwrap_or_else(|| xml::Fault {
            code: head.status.to_string(),
            ..xml::Fault::default()
        });
        let region = head.headers.get("x-amz-bucket-region");
        let region = region.and_then(|region| region.to_str().ok());
        let region = region.or(fault.region.as_deref());
        let misdirected = head.status.is_redirection() || head.status == StatusCode::BAD_REQUEST;
        if let Some(region) = region.filter(|&r| misdirected && r != self.options.region) {
            return Err(Failure::Lasting(ObjectError::WrongRegion {
                bucket: self.bucket.clone(),
                region: one_line(region),
            }));
        }
        let (name, cause) = (self.describe(key), one_line(&fault.to_string()));
        Err(match head.status.as_u16() {
            _ if fault.code == "NoSuchBucket" => Failure::Lasting(self.no_bucket()),
            401 | 403 => Failure::Lasting(ObjectError::Denied { name, cause }),
            404 => Failure::Lasting(ObjectError::NotFound { name }),
            412 => Failure::Lasting(ObjectError::Replaced { name }),
            408 | 409 | 429 | 500 | 502.. => Failure::Passing(ObjectError::Request { name, cause }),
            _ => Failure::Lasting(ObjectError::Request { name, cause }),
        })
    }

    fn describe(&self, key: &str) -> String {
        format!("s3://{}/{key}", self.bucket)
    }

    fn no_bucket(&self) -> ObjectError {
        ObjectError::NoBucket {
            bucket: self.bucket.clone(),
            endpoint: self.endpoint.clone(),
        }
    }
}

/// Whether a request is worth another try.
enum Failure {
    Passing(ObjectError),
    Lasting(ObjectError),
}

impl Failure {
    fn into_error(self) -> ObjectError {
        let (Self::Passing(error) | Self::Lasting(error)) = self;
        error
    }
}

fn header_of(attribute: &Attribute) -> Option<String> {
    let header = match attribute {
        Attribute::CacheControl => "cache-control",
        Attribute::ContentDisposition => "content-disposition",
        Attribute::ContentEncoding => "content-encoding",
        Attribute::ContentLanguage => "content-language",
        Attribute::ContentType => "content-type",
        Attribute::Metadata(name) => return Some(format!("x-amz-meta-{name}")),
        _ => return None,
    };
    Some(header.to_owned())
}
