//! The certificate directory of qemu and libnbd. Each side proves itself to the other.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use jbod_net::tls::Buffered;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, version};
use tokio_rustls::server::TlsStream;

use super::error::ExportError;

const AUTHORITY: &str = "ca-cert.pem";
const REVOKED: &str = "ca-crl.pem";
const CERTIFICATE: &str = "server-cert.pem";
const KEY: &str = "server-key.pem";

/// An export's certificate and key, and the authority whose clients it admits.
#[derive(Clone)]
pub struct Certificates(TlsAcceptor);

impl Certificates {
    /// Reads `ca-cert.pem`, `server-cert.pem`, `server-key.pem` and, if it is there, the list of
    /// revoked clients `ca-crl.pem`.
    pub fn load(directory: impl AsRef<Path>) -> Result<Self, ExportError> {
        let directory = Directory(directory.as_ref());
        let mut roots = RootCertStore::empty();
        for root in directory.read::<CertificateDer>(AUTHORITY, "certificate")? {
            let added = roots.add(root);
            added.map_err(|cause| directory.unfit(AUTHORITY, cause))?;
        }
        let revoked = match directory.0.join(REVOKED).try_exists() {
            Ok(false) => Vec::new(),
            _ => directory.read(REVOKED, "revocation list")?,
        };
        #[allow(deprecated, reason = "the other provider needs a large C build")]
        let provider = Arc::new(ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .with_crls(revoked)
            .only_check_end_entity_revocation()
            .build()
            .map_err(|cause| directory.unfit(REVOKED, cause))?;
        let chain = directory.read(CERTIFICATE, "certificate")?;
        let mut keys = directory.read::<PrivateKeyDer>(KEY, "unencrypted private key")?;
        let mut config = ServerConfig::builder_with_provider(provider)
            // The protocol requires 1.2, and nbd-client offers nothing else.
            .with_protocol_versions(&[&version::TLS13, &version::TLS12])
            .and_then(|config| {
                let config = config.with_client_cert_verifier(verifier);
                config.with_single_cert(chain, keys.swap_remove(0))
            })
            .map_err(|cause| {
                directory.unfit(KEY, format!("it does not go with {CERTIFICATE} ({cause})"))
            })?;
        // No NBD client resumes a session.
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }

    pub(super) async fn accept<S>(&self, stream: S) -> io::Result<TlsStream<Buffered<S>>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let explain = |error: io::Error| io::Error::new(error.kind(), format!("TLS: {error}"));
        self.0.accept(Buffered::new(stream)).await.map_err(explain)
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}

struct Directory<'a>(&'a Path);

impl Directory<'_> {
    /// Every `what` in a file: at least one.
    fn read<T: PemObject>(&self, name: &str, what: &str) -> Result<Vec<T>, ExportError> {
        let text = std::fs::read(self.0.join(name)).map_err(|cause| self.unfit(name, cause))?;
        match T::pem_slice_iter(&text).collect::<Result<Vec<T>, _>>() {
            Ok(found) if !found.is_empty() => Ok(found),
            _ => Err(self.unfit(name, format!("it holds no {what} in PEM form"))),
        }
    }

    fn unfit(&self, name: &str, cause: impl ToString) -> ExportError {
        ExportError::Certificate {
            file: self.0.join(name),
            cause: cause.to_string(),
        }
    }
}
