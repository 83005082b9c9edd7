//! The four messages that open a connection.
//!
//! In version 1 the broker first proves its key. The client then signs that key, the broker's
//! nonce and the host that it dialled, so a login cannot be replayed or relayed to another broker.

use bytes::Bytes;

use crate::{
    ExtRequest, GrantedRequest, Keypair, PubKey, ResultCode, Sig, SymKey, Wire, choice, record,
};

const HELLO_DOMAIN: &[u8] = b"Lofleet broker hello v1\0";
const LOGIN_DOMAIN: &[u8] = b"Lofleet login v1\0";

pub type Nonce = [u8; 32];

choice! {
    pub enum StartProtocol {
        0 => ClientHello(ClientHello),
        1 => External(ExtRequest),
        /// Version 1.
        2 => Granted(GrantedRequest),
    }

    pub enum ClientHello {
        0 => V0,
        1 => V1(Nonce),
    }

    pub enum ServerHello {
        /// A nonce.
        0 => V0(Bytes),
        1 => V1(ServerHelloV1),
    }

    pub enum ClientAuth {
        0 => V0(ClientAuthV0),
        1 => V1(ClientAuthV1),
    }

    pub enum AuthResult {
        0 => V0(AuthResultV0),
        1 => V1(AuthResultV1),
    }
}

record! {
    pub struct ServerHelloV1 {
        pub broker: PubKey,
        pub nonce: Nonce,
        pub sig: Sig,
    }

    pub struct ClientAuthV0 {
        pub content: AuthContent,
        pub sig: Sig,
    }

    pub struct AuthContent {
        pub user: PubKey,
        pub client: PubKey,
        pub nonce: Bytes,
    }

    pub struct ClientAuthV1 {
        pub claim: LoginClaim,
        pub sig: Sig,
    }

    /// Who logs in, and where they think they are.
    pub struct LoginClaim {
        pub user: PubKey,
        /// The key that signs: the user's own, or that of one of their devices.
        pub client: PubKey,
        /// The host that was dialled, as [`crate::BrokerUrl::host`] gives it.
        pub host: String,
        /// The code of an invitation to redeem.
        pub invitation: Option<SymKey>,
    }

    pub struct AuthResultV0 {
        pub result: ResultCode,
        pub token: Bytes,
    }

    pub struct AuthResultV1 {
        pub result: ResultCode,
        /// Why the login was refused, for a person to read.
        pub detail: String,
        /// The bearer token for HTTP; empty after a refusal.
        pub token: String,
    }
}

impl ServerHelloV1 {
    pub fn new(broker: &Keypair, client_nonce: &Nonce, nonce: Nonce) -> Self {
        let sig = broker.sign(&[HELLO_DOMAIN, client_nonce, &nonce].concat());
        Self { broker: broker.public(), nonce, sig }
    }

    /// Whether the holder of `broker` made this answer to `client_nonce`.
    pub fn answers(&self, client_nonce: &Nonce) -> bool {
        self.broker.verifies(&[HELLO_DOMAIN, client_nonce, &self.nonce].concat(), &self.sig)
    }
}

impl LoginClaim {
    pub fn sign(self, client: &Keypair, hello: &ServerHelloV1) -> ClientAuth {
        ClientAuth::V1(ClientAuthV1 { sig: client.sign(&self.signed_bytes(hello)), claim: self })
    }

    fn signed_bytes(&self, hello: &ServerHelloV1) -> Vec<u8> {
        [LOGIN_DOMAIN, &hello.broker.0, &hello.nonce, &self.to_bytes()].concat()
    }
}

impl ClientAuthV1 {
    /// Whether the holder of `claim.client` made this answer to `hello`.
    pub fn answers(&self, hello: &ServerHelloV1) -> bool {
        self.claim.client.verifies(&self.claim.signed_bytes(hello), &self.sig)
    }
}
