//! Requests about accounts, which belong to no overlay.

use bytes::Bytes;

use crate::{Keypair, PubKey, ResultCode, ServerHelloV1, Sig, choice, record, versioned};

const DEVICE_DOMAIN: &[u8] = b"Lofleet device change v1\0";

const CONSENT_DOMAIN: &[u8] = b"Lofleet device consent v2\0";

versioned! {
    pub struct BrokerRequest {
        pub id: u64,
        pub op: AccountOp,
    }

    /// A key, and a signature over its encoding.
    pub struct SignedKey {
        pub key: PubKey,
        pub sig: Sig,
    }

    /// Adds or removes one of the user's devices. The user signs it for one connection, so it
    /// cannot be replayed, nor taken for its opposite.
    pub struct DeviceChange {
        pub device: PubKey,
        pub is_added: bool,
        pub sig: Sig,
    }

    pub struct Enrolment {
        pub change: DeviceChange,
        /// See [`Enrolment::consent`].
        pub consent: Sig,
    }

    /// A call to the admin API, made with an admin's login in place of the admin token.
    pub struct AdminCall {
        pub method: String,
        pub path: String,
        pub body: Bytes,
    }

    pub struct AdminReply {
        pub status: u16,
        pub body: Bytes,
    }
}

choice! {
    pub enum AccountOp {
        0 => AddUser(SignedKey),
        1 => DelUser(SignedKey),
        2 => AddClient(SignedKey),
        3 => DelClient(SignedKey),
        /// Version 1.
        4 => Admin(AdminCall),
        /// Version 1.
        5 => Device(DeviceChange),
        /// Adds a device that has agreed to it.
        6 => Enrol(Enrolment),
    }

    pub enum BrokerResponse {
        0 => V0(BrokerResponseV0),
        1 => V1(BrokerResponseV1),
    }

    pub enum AccountResult {
        /// Why the request failed, for a person to read.
        0 => Detail(String),
        1 => Admin(AdminReply),
    }
}

record! {
    pub struct BrokerResponseV0 {
        pub id: u64,
        pub result: ResultCode,
    }

    pub struct BrokerResponseV1 {
        pub id: u64,
        pub result: ResultCode,
        pub content: Option<AccountResult>,
    }
}

impl DeviceChange {
    /// `hello` is the one that opened the connection.
    pub fn new(user: &Keypair, hello: &ServerHelloV1, device: PubKey, is_added: bool) -> Self {
        Self { device, is_added, sig: user.sign(&Self::signed_bytes(hello, &device, is_added)) }
    }

    pub fn is_signed_by(&self, user: &PubKey, hello: &ServerHelloV1) -> bool {
        user.verifies(&Self::signed_bytes(hello, &self.device, self.is_added), &self.sig)
    }

    fn signed_bytes(hello: &ServerHelloV1, device: &PubKey, is_added: bool) -> Vec<u8> {
        [DEVICE_DOMAIN, &hello.broker.0, &hello.nonce, &device.0, &[is_added.into()]].concat()
    }
}

impl Enrolment {
    /// A device's word that it is this user's. It holds at every broker, and for good.
    pub fn consent(device: &Keypair, user: &PubKey) -> Sig {
        device.sign(&[CONSENT_DOMAIN, &user.0].concat())
    }

    pub fn has_consent(&self, user: &PubKey) -> bool {
        self.change.device.verifies(&[CONSENT_DOMAIN, &user.0].concat(), &self.consent)
    }
}
