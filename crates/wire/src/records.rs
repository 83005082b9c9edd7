//! Version 0 links and storage records. Lofleet keeps its own, and reads these for other programs.

use crate::{
    Digest, PeerAdvert, PrivKey, PubKey, Sig, SymKey, Timestamp, TopicAdvertContent, record,
    versioned,
};

record! {
    pub struct BareTopicAdvert {
        pub content: TopicAdvertContent,
        pub sig: Sig,
    }
}

versioned! {
    pub struct RepoLink {
        pub repo: PubKey,
        pub secret: SymKey,
        pub peers: Vec<PeerAdvert>,
    }

    pub struct RepoKeys {
        pub key: PrivKey,
        pub secret: SymKey,
        pub peers: Vec<PeerAdvert>,
    }

    pub struct TopicRecord {
        pub id: PubKey,
        pub advert: Option<BareTopicAdvert>,
        pub heads: Vec<Digest>,
        pub users: u32,
    }

    pub struct OverlayRecord {
        pub id: Digest,
        pub secret: SymKey,
        pub peers: Vec<PeerAdvert>,
        pub topics: Vec<PubKey>,
        pub users: u32,
        pub last_access: Timestamp,
    }

    pub struct AccountRecord {
        pub clients: Vec<PubKey>,
        pub admin: bool,
        pub overlays: Vec<Digest>,
    }
}
