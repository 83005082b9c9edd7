//! The TLS certificates that a broker may show: [`Trust`].

use std::sync::Arc;

use lofleet_wire::{Bytes, Digest, versioned};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

/// What was given as certificates holds none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it holds no certificate in PEM or DER form")]
#[non_exhaustive]
pub struct NoCertificate;

versioned! {
    /// What is trusted for one broker, beside the system's authorities.
    #[derive(Default)]
    pub struct Trust {
        pub(crate) tls_key: Option<Digest>,
        pub(crate) certificates: Vec<Bytes>,
    }
}

impl Trust {
    /// Trusts the certificates in a file's content, as authorities and as a broker's own.
    pub fn from_certificates(file: &[u8]) -> Result<Self, NoCertificate> {
        let text = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
        let found: Vec<_> =
            CertificateDer::pem_slice_iter(text).flatten().chain([file.to_vec().into()]).collect();
        let sound = found.iter().filter(|der| RootCertStore::empty().add((*der).clone()).is_ok());
        let certificates: Vec<_> = sound.map(|der| Bytes::copy_from_slice(der)).collect();
        (!certificates.is_empty())
            .then_some(Self { tls_key: None, certificates })
            .ok_or(NoCertificate)
    }

    /// What an invitation names to pin the first of these certificates.
    #[doc(hidden)]
    pub fn first_key(&self) -> Option<Digest> {
        key_of(&self.certificates.first()?[..].into())
    }

    /// The system's authorities are its own, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
    pub(crate) fn tls_config(&self) -> Result<ClientConfig, Error> {
        let found = rustls_native_certs::load_native_certs();
        for error in &found.errors {
            tracing::warn!("cannot load some trusted certificates: {error}");
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        roots.add_parsable_certificates(self.certificates.iter().map(|der| der[..].into()));
        // Left to choose, rustls panics in an application that links a second provider.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
        let ring = || Arc::new(rustls::crypto::ring::default_provider());
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
        let authorities =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        let verifier = Verifier {
            trust: self.clone(),
            authorities: authorities.build().ok(),
            provider: provider.clone(),
        };
        Ok(ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth())
    }
}

fn key_of(certificate: &CertificateDer) -> Option<Digest> {
    Some(Digest::of(&ParsedCertificate::try_from(certificate).ok()?.subject_public_key_info()))
}

/// Accepts a pinned key under any name and date, and otherwise what an authority vouches for. The
/// handshake's signature is always checked.
#[derive(Debug)]
struct Verifier {
    trust: Trust,
    /// `None` where there are none.
    authorities: Option<Arc<WebPkiServerVerifier>>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let is_pinned = self.trust.tls_key.is_some_and(|key| key_of(own) == Some(key));
        if is_pinned || self.trust.certificates.iter().any(|known| known[..] == own[..]) {
            return Ok(ServerCertVerified::assertion());
        }
        let authorities = self.authorities.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        authorities.verify_server_cert(own, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            certificate,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            certificate,
            signed,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
