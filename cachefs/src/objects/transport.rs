//! HTTP for S3. A request fails once it has made no progress for the timeout, however long it has
//! run, and no redirect is followed, so keys and content go only to the endpoint.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};
use http_body::{Body, Frame, SizeHint};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpResponseBody, HttpService,
};
use reqwest::{Url, redirect};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::Notify;
use tokio::time::{Sleep, sleep};

use super::error::root_cause;
use super::options::setting;
use super::{ObjectError, Result, S3Options};

/// A request's body goes out in pieces of this size, each of which is progress.
const PIECE: usize = 128 << 10;
/// Bytes a second that a server is trusted to copy or join, while it says nothing.
const SLOWEST_SERVER: u64 = 8 << 20;
/// No answer that we ask for is longer, except the content of an object.
const LONGEST_DOCUMENT: u64 = 16 << 20;

tokio::task_local! {
    static TERMS: Terms;
}

/// What `object_store` has no way to say about a request.
#[derive(Clone, Default)]
pub(super) struct Terms {
    /// Sent with the completion of a multipart upload, or with a deletion.
    pub condition: Option<(HeaderName, HeaderValue)>,
    /// Bytes that the server may have to move before it answers.
    pub work: u64,
}

impl Terms {
    /// Applies to the requests that `call` makes.
    pub async fn apply<T>(self, call: impl Future<Output = T>) -> T {
        TERMS.scope(self, call).await
    }
}

#[derive(Debug, Clone)]
pub(super) struct Transport {
    client: reqwest::Client,
    timeout: Duration,
    conditional_writes: bool,
}

impl Transport {
    pub fn new(options: &S3Options, url: &Url) -> Result<Self> {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("cachefs/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .pool_idle_timeout(Duration::from_secs(15))
            .tls_backend_preconfigured(tls(options, url)?);
        Ok(Self {
            client: builder.build().map_err(|error| unusable(&error))?,
            timeout: options.timeout,
            conditional_writes: options.conditional_writes,
        })
    }
}

fn tls(options: &S3Options, url: &Url) -> Result<ClientConfig> {
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(match &options.ca_bundle {
        _ if url.scheme() == "http" => Vec::new(),
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| unusable(&error))?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    #[allow(
        deprecated,
        reason = "the provider that it points to takes minutes to build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Ok(ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| unusable(&error))?
        .with_root_certificates(authorities)
        .with_no_client_auth())
}

fn unusable(error: &dyn std::error::Error) -> ObjectError {
    setting("AWS_CA_BUNDLE", root_cause(error))
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let terms = TERMS.try_with(Terms::clone).unwrap_or_default();
        let (mut head, body) = request.into_parts();
        if self.conditional_writes && matches!(head.method, Method::POST | Method::DELETE) {
            head.headers.extend(terms.condition);
        }
        let wants_content = head.headers.contains_key(http::header::RANGE);
        let progress = Arc::new(Notify::new());
        let body = reqwest::Body::wrap(Outgoing {
            body,
            rest: Bytes::new(),
            progress: progress.clone(),
        });
        let request = http::Request::from_parts(head, body);
        let request = request.try_into().map_err(failed)?;
        let work = Duration::from_secs(terms.work / SLOWEST_SERVER);
        let patience = self.timeout.saturating_add(work);
        let mut answer = pin!(self.client.execute(request));
        let response = loop {
            tokio::select! {
                biased;
                response = &mut answer => break response.map_err(failed)?,
                () = progress.notified() => {}
                () = sleep(patience) => return Err(silent(patience)),
            }
        };
        let (mut head, body) = http::Response::from(response).into_parts();
        // One value that is not ASCII would make `object_store` refuse the whole object.
        let headers = head.headers.iter().filter(|(_, v)| v.to_str().is_ok());
        head.headers = headers.map(|(n, v)| (n.clone(), v.clone())).collect();
        let is_content = wants_content && head.status.is_success();
        let body = HttpResponseBody::new(Incoming {
            body,
            room: if is_content {
                u64::MAX
            } else {
                LONGEST_DOCUMENT
            },
            patience,
            silence: None,
        });
        Ok(HttpResponse::from_parts(head, body))
    }
}

fn failed(error: reqwest::Error) -> HttpError {
    // Every request of ours is safe to repeat, and `object_store` repeats these kinds always.
    let kind = match error.is_connect() {
        true => HttpErrorKind::Connect,
        false => HttpErrorKind::Request,
    };
    HttpError::new(kind, error.without_url())
}

fn silent(patience: Duration) -> HttpError {
    let cause = format!("no answer for {}", humantime::format_duration(patience));
    HttpError::new(HttpErrorKind::Timeout, io::Error::other(cause))
}

/// A request's body, which reports each piece that the connection takes.
struct Outgoing {
    body: HttpRequestBody,
    rest: Bytes,
    progress: Arc<Notify>,
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        while self.rest.is_empty() {
            // The body is in memory, and cannot fail.
            let Some(Ok(frame)) = ready!(Pin::new(&mut self.body).poll_frame(context)) else {
                return Poll::Ready(None);
            };
            self.rest = frame.into_data().unwrap_or_default();
        }
        self.progress.notify_one();
        let len = self.rest.len().min(PIECE);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.body.size_hint().lower() + self.rest.len() as u64)
    }
}

/// An answer's body, which fails if it stalls or has no end. It gives no hint of its size, since
/// the reader would allocate whatever the server claims.
struct Incoming {
    body: reqwest::Body,
    room: u64,
    patience: Duration,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(context) else {
            let silence = || Box::pin(sleep(this.patience));
            ready!(
                this.silence
                    .get_or_insert_with(silence)
                    .as_mut()
                    .poll(context)
            );
            return Poll::Ready(Some(Err(silent(this.patience))));
        };
        this.silence = None;
        Poll::Ready(frame.map(|frame| {
            let frame = frame.map_err(failed)?;
            let len = frame.data_ref().map_or(0, Bytes::len);
            let endless = || io::Error::other("the answer is too long");
            this.room = (this.room.checked_sub(len as u64))
                .ok_or_else(|| HttpError::new(HttpErrorKind::Decode, endless()))?;
            Ok(frame)
        }))
    }
}
