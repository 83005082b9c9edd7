//! TLS 1.3 for links, in which each side shows its broker's key as a raw public key (RFC 7250).
//!
//! There are no certificates, names or resumed sessions, so a handshake shows an onlooker no identity.

use std::sync::Arc;

use lofleet_wire::{Keypair, PubKey, Sig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, Signer, SigningKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureAlgorithm, SignatureScheme,
};

const ALPN: &[u8] = b"lofleet/1";
/// What comes before an Ed25519 key in its `SubjectPublicKeyInfo` (RFC 8410).
const KEY_PREFIX: [u8; 12] =
    [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

pub(super) fn key_of(info: &[u8]) -> Option<PubKey> {
    Some(PubKey(info.strip_prefix(&KEY_PREFIX)?.try_into().ok()?))
}

pub(super) fn server(key: &Keypair) -> Arc<ServerConfig> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .with_client_cert_verifier(Arc::new(Expected(None)))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity(key))));
    (config.alpn_protocols, config.send_tls13_tickets) = (vec![ALPN.into()], 0);
    config.session_storage = Arc::new(NoServerSessionStorage {});
    Arc::new(config)
}

/// It shows its own key only once `peer` has proved itself.
pub(super) fn client(key: &Keypair, peer: Arc<Expected>) -> Arc<ClientConfig> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(peer)
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity(key))));
    (config.alpn_protocols, config.enable_sni) = (vec![ALPN.into()], false);
    config.resumption = Resumption::disabled();
    Arc::new(config)
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn identity(key: &Keypair) -> Arc<CertifiedKey> {
    let info = [&KEY_PREFIX[..], &key.public().0].concat();
    Arc::new(CertifiedKey::new(vec![info.into()], Arc::new(Own(key.clone()))))
}

/// TLS starts what it signs with 64 spaces, which no other message of this key does.
#[derive(Clone, Debug)]
struct Own(Keypair);

impl SigningKey for Own {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&SignatureScheme::ED25519).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl Signer for Own {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.sign(message).0.into())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

/// The key that the other side must have, or `None` for any, and another one that it showed instead.
#[derive(Debug)]
pub(super) struct Expected(Option<(PubKey, std::sync::OnceLock<PubKey>)>);

impl Expected {
    pub(super) fn key(key: PubKey) -> Arc<Self> {
        Arc::new(Self(Some((key, Default::default()))))
    }

    pub(super) fn found_instead(&self) -> Option<PubKey> {
        self.0.as_ref()?.1.get().copied()
    }

    fn check(&self, info: &CertificateDer<'_>) -> Result<(), Error> {
        let key = key_of(info).ok_or(CertificateError::BadEncoding)?;
        match &self.0 {
            Some((expected, found)) if *expected != key => {
                let _ = found.set(key);
                Err(CertificateError::ApplicationVerificationFailure.into())
            }
            _ => Ok(()),
        }
    }
}

/// What the two verifier traits have in common.
macro_rules! raw_ed25519 {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            info: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let proof = key_of(info).zip(signed.signature().try_into().ok().map(Sig));
            match proof.is_some_and(|(key, sig)| key.verifies(message, &sig)) {
                true => Ok(HandshakeSignatureValid::assertion()),
                false => Err(CertificateError::BadSignature.into()),
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Expected {
    fn verify_server_cert(
        &self,
        info: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(info).map(|()| ServerCertVerified::assertion())
    }

    raw_ed25519!();
}

impl ClientCertVerifier for Expected {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        info: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(info).map(|()| ClientCertVerified::assertion())
    }

    raw_ed25519!();
}
