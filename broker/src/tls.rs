//! TLS for the client port.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_api::TlsFiles;
use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {path}")]
    Read { path: PathBuf, source: std::io::Error },
    #[error("{path} does not hold {what} in PEM form")]
    NotPem { path: PathBuf, what: &'static str },
    #[error("cannot use the certificate with this key")]
    Unusable(#[from] rustls::Error),
}

pub(crate) struct Tls(TlsAcceptor);

impl Tls {
    pub(crate) fn load(files: &TlsFiles) -> Result<Self, TlsError> {
        let chain = read::<CertificateDer>(&files.cert, "a certificate")?;
        let key = read::<PrivateKeyDer>(&files.key, "an unencrypted private key")?.remove(0);
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is our one provider"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        Ok(Self(Arc::new(config).into()))
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.0.clone()
    }
}

/// At least one item. The parser's own error is left out, since it may quote a key.
fn read<T: PemObject>(path: &Path, what: &'static str) -> Result<Vec<T>, TlsError> {
    let text =
        std::fs::read(path).map_err(|source| TlsError::Read { path: path.into(), source })?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    let items: Result<Vec<T>, pem::Error> = T::pem_slice_iter(text).collect();
    let items = items.ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| TlsError::NotPem { path: path.into(), what })
}
