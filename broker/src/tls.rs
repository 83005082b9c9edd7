//! TLS for the client port.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::TlsFiles;
use lofleet_wire::Digest;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {path}")]
    Read { path: PathBuf, source: std::io::Error },
    #[error("{path} does not hold {what} in PEM form")]
    NotPem { path: PathBuf, what: &'static str },
    #[error("cannot use the certificate with this key")]
    Unusable(#[from] rustls::Error),
}

struct Loaded {
    chain: Vec<CertificateDer<'static>>,
    acceptor: TlsAcceptor,
}

pub(crate) struct Tls {
    files: TlsFiles,
    current: Mutex<Loaded>,
}

impl Tls {
    pub(crate) fn load(files: TlsFiles) -> Result<Self, TlsError> {
        Ok(Self { current: load(&files)?.into(), files })
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.current.lock().acceptor.clone()
    }

    /// The hash of the certificate's key, if it names itself as its issuer.
    pub(crate) fn self_signed_key(&self) -> Option<Digest> {
        let current = self.current.lock();
        let certificate = webpki::EndEntityCert::try_from(&current.chain[0]).ok()?;
        (certificate.issuer() == certificate.subject())
            .then(|| Digest::of(&certificate.subject_public_key_info()))
    }

    /// Takes up a renewed certificate. Until both new files are in place, the old pair serves.
    pub(crate) async fn keep_fresh(self: Arc<Self>) {
        let mut last_complaint = String::new();
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let tls = self.clone();
            let Ok(outcome) = tokio::task::spawn_blocking(move || tls.reload()).await else {
                return;
            };
            let complaint = outcome.err().map(|error| error.to_string()).unwrap_or_default();
            if !complaint.is_empty() && complaint != last_complaint {
                tracing::warn!("keeping the old certificate: {complaint}");
            }
            last_complaint = complaint;
        }
    }

    fn reload(&self) -> Result<(), TlsError> {
        if read::<CertificateDer>(&self.files.cert, "a certificate")? != self.current.lock().chain {
            let renewed = load(&self.files)?;
            *self.current.lock() = renewed;
            tracing::info!("serving a renewed certificate");
        }
        Ok(())
    }
}

fn load(files: &TlsFiles) -> Result<Loaded, TlsError> {
    let chain = read::<CertificateDer>(&files.cert, "a certificate")?;
    let key = read::<PrivateKeyDer>(&files.key, "an unencrypted private key")?.remove(0);
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is our one provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain.clone(), key)?;
    Ok(Loaded { chain, acceptor: Arc::new(config).into() })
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
