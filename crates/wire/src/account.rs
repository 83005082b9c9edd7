//! Requests about accounts, which belong to no overlay.

use bytes::Bytes;

use crate::{PubKey, ResultCode, Sig, choice, record, versioned};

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
