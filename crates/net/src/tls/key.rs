//! The key file: an Ed25519 private key in PKCS #8 PEM, which only its owner can read.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use jbod_device::KeyError;
use tokio_rustls::rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{CipherSuite, ClientConfig, ServerConfig};

use super::same_key::SameKey;

/// The DER that precedes the 32 secret bytes (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8; 16] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const LONGEST_FILE: u64 = 16 << 10;

/// The secret that a server and its clients share. Whoever has it can read and write the disks.
#[derive(Clone)]
pub struct Key {
    pub(super) client: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
}

impl Key {
    /// Writes a new key to `path`, for its owner's eyes only. It never replaces a file.
    pub fn generate(path: impl AsRef<Path>) -> Result<(), KeyError> {
        let path = path.as_ref();
        let failed = |cause: io::Error| match cause.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists(path.into()),
            _ => KeyError::Unwritable(path.into(), cause),
        };
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)
            .map_err(|error| failed(io::Error::other(error.to_string())))?;
        let body =
            base64::engine::general_purpose::STANDARD.encode([&PKCS8_PREFIX[..], &secret].concat());
        let label = "PRIVATE KEY-----";
        let text = format!("-----BEGIN {label}\n{body}\n-----END {label}\n");
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .map_err(failed)?;
        file.write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .map_err(|cause| {
                let _ = fs::remove_file(path);
                failed(cause)
            })
    }

    /// Reads the key in `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let (path, mut text) = (path.as_ref(), Vec::new());
        let unreadable = |cause| KeyError::Unreadable(path.into(), cause);
        let file = File::open(path).map_err(unreadable)?;
        (&file)
            .take(LONGEST_FILE)
            .read_to_end(&mut text)
            .map_err(unreadable)?;
        let key = Self::from_pem(&text).ok_or_else(|| KeyError::Malformed(path.into()))?;
        if file
            .metadata()
            .is_ok_and(|found| found.permissions().mode() & 0o004 != 0)
        {
            tracing::warn!(
                "{}: every user can read this key; `chmod 600` it",
                path.display()
            );
        }
        Ok(key)
    }

    fn from_pem(text: &[u8]) -> Option<Self> {
        let private =
            ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from_pem_slice(text).ok()?).ok()?;
        let public = private.public_key()?.into_owned();
        let ours = Arc::new(CertifiedKey::new(vec![public.to_vec().into()], private));

        #[allow(
            deprecated,
            reason = "ring has no post-quantum exchange, but builds with Rust and cc alone"
        )]
        let mut provider = ring::default_provider();
        // The fastest where the processor has AES, and the one that TLS 1.3 requires of everyone.
        provider
            .cipher_suites
            .sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
        let verifier = Arc::new(SameKey {
            public,
            algorithms: provider.signature_verification_algorithms,
        });
        let provider = Arc::new(provider);

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .ok()?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                ours.clone(),
            )));
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .ok()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(ours)));
        server.send_tls13_tickets = 0;
        Some(Self {
            client: Arc::new(client),
            server: Arc::new(server),
        })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, duplex};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    fn new_key() -> Key {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key");
        Key::generate(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(matches!(Key::generate(&path), Err(KeyError::Exists(_))));
        Key::load(&path).unwrap()
    }

    /// Whether `server` lets in a client that trusts it, but proves itself as `client` does.
    async fn admits(server: &Key, client: &Key) -> bool {
        let mut config = (*server.client).clone();
        config.client_auth_cert_resolver = client.client.client_auth_cert_resolver.clone();
        let (near, far) = duplex(1 << 16);
        let connect = async {
            let name = "server".try_into().unwrap();
            let mut stream = TlsConnector::from(Arc::new(config))
                .connect(name, near)
                .await
                .unwrap();
            let _ = stream.read_u8().await;
        };
        let accept = async {
            TlsAcceptor::from(server.server.clone())
                .accept(far)
                .await
                .is_ok()
        };
        tokio::join!(connect, accept).1
    }

    #[tokio::test]
    async fn the_server_checks_the_client_and_not_only_the_reverse() {
        let (ours, theirs) = (new_key(), new_key());
        assert!(admits(&ours, &ours).await);
        assert!(!admits(&ours, &theirs).await);
    }
}
