//! HTTP for S3. No redirect is followed, so keys and content go only to the endpoint.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use reqwest::{Url, redirect};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::error::root_cause;
use super::options::setting;
use super::retry::Progress;
use super::{ObjectError, Result, S3Options};

/// A request's body goes out in pieces of this size, each of which is progress.
const PIECE: usize = 128 << 10;

pub(super) fn http_client(options: &S3Options, url: &Url) -> Result<reqwest::Client> {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("cachefs/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .pool_idle_timeout(Duration::from_secs(15))
        .tls_backend_preconfigured(tls(options, url)?);
    builder.build().map_err(|error| unusable(&error))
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

/// A request's body, which reports each piece that the connection takes.
pub(super) fn outgoing(body: Bytes, progress: Progress) -> (reqwest::Body, Recall) {
    let is_decided = Arc::new(AtomicBool::new(body.is_empty()));
    let body = reqwest::Body::wrap(Outgoing {
        rest: body,
        sent: 0,
        progress,
        is_decided: is_decided.clone(),
    });
    (body, Recall(is_decided))
}

/// Holds back the last piece of a body, without which no server acts on the request.
pub(super) struct Recall(Arc<AtomicBool>);

impl Recall {
    /// `false` if that piece has gone out.
    pub fn succeeds(&self) -> bool {
        !self.0.swap(true, Ordering::Relaxed)
    }
}

struct Outgoing {
    rest: Bytes,
    sent: u64,
    progress: Progress,
    /// Set by the last piece or by its recall, whichever comes first.
    is_decided: Arc<AtomicBool>,
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let len = self.rest.len().min(PIECE);
        let is_last = len > 0 && len == self.rest.len();
        if is_last && self.is_decided.swap(true, Ordering::Relaxed) {
            return Poll::Ready(Some(Err(io::ErrorKind::ConnectionAborted.into())));
        }
        self.sent += len as u64;
        self.progress.reach(self.sent);
        Poll::Ready((len > 0).then(|| Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64)
    }
}
