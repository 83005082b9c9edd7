//! Requests from outside a community, which need no account.

use crate::{
    Answer, BranchHeadsReq, BranchSyncReq, Digest, PubKey, Ref, ResultCode, Timestamp, choice,
    versioned,
};

choice! {
    pub enum ExtQuery {
        0 => ObjectGet(ExtObjectGet),
        1 => BranchHeads(BranchHeadsReq),
        2 => BranchSync(BranchSyncReq),
    }
}

versioned! {
    /// Its MAC needs the repository secret, which no broker has, so brokers refuse it.
    pub struct ExtRequest {
        pub id: u64,
        pub query: ExtQuery,
        pub mac: Digest,
    }

    pub struct ExtObjectGet {
        pub repo: PubKey,
        pub ids: Vec<Digest>,
        pub include_deps: bool,
        pub expiry: Option<Timestamp>,
    }

    pub struct ExtResponse {
        pub id: u64,
        pub result: ResultCode,
        pub content: Option<Answer>,
    }

    pub struct ObjectLink {
        pub request: ExtRequest,
        pub keys: Vec<Ref>,
    }
}
