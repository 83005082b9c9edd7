//! Version 1 external requests: a [`Grant`] lets someone with no account fetch a part of an overlay.
//!
//! A member signs it, so it dies with their account, and so does the overlay's key, which shows
//! that they knew the overlay's secret. Checking it needs no key that reads content.

use crate::{
    BranchHeadsReq, BranchSyncReq, Digest, IdList, Keypair, PubKey, Sig, SymKey, Timestamp, Wire,
    choice, record, versioned,
};

const GRANT_DOMAIN: &[u8] = b"Lofleet grant v1\0";

choice! {
    pub enum Scope {
        /// These objects, with all of their blocks.
        0 => Objects(IdList),
        /// The heads and commits of this topic.
        1 => Topic(PubKey),
    }

    pub enum GrantedQuery {
        /// Answered like a block get with children.
        0 => Objects(IdList),
        1 => BranchHeads(BranchHeadsReq),
        2 => BranchSync(BranchSyncReq),
        3 => Rest(Rest),
    }
}

record! {
    /// One object, less the first blocks of its answer, which the requester has already.
    pub struct Rest {
        pub id: Digest,
        pub skipped_blocks: u32,
    }

    pub struct Terms {
        pub overlay: Digest,
        pub overlay_key: PubKey,
        /// The member whose account the requests use, or one of their devices.
        pub issuer: PubKey,
        pub scope: Scope,
        pub expiry: Timestamp,
    }
}

versioned! {
    /// Whoever holds it may use it.
    pub struct Grant {
        pub terms: Terms,
        pub overlay_sig: Sig,
        pub issuer_sig: Sig,
    }

    /// Answered with a stream of [`crate::ExtResponse`]s, and then the connection closes.
    pub struct GrantedRequest {
        pub id: u64,
        pub grant: Grant,
        pub query: GrantedQuery,
    }
}

impl Grant {
    pub fn new(
        issuer: &Keypair,
        overlay: Digest,
        overlay_secret: &SymKey,
        scope: Scope,
        expiry: Timestamp,
    ) -> Self {
        let key = Keypair::of_overlay(&overlay, overlay_secret);
        let terms =
            Terms { overlay, overlay_key: key.public(), issuer: issuer.public(), scope, expiry };
        let signed = terms.signed_bytes();
        Self { overlay_sig: key.sign(&signed), issuer_sig: issuer.sign(&signed), terms }
    }

    /// Whether it is signed, is in force at `now`, and covers `query`.
    pub fn allows(&self, query: &GrantedQuery, now: Timestamp) -> bool {
        let Terms { overlay_key, issuer, scope, expiry, .. } = &self.terms;
        let covers = match (scope, query) {
            (Scope::Objects(granted), GrantedQuery::Objects(asked)) => {
                asked.ids.iter().all(|id| granted.ids.contains(id))
            }
            (Scope::Objects(granted), GrantedQuery::Rest(rest)) => granted.ids.contains(&rest.id),
            (Scope::Topic(topic), GrantedQuery::BranchHeads(asked)) => asked.topic == *topic,
            (Scope::Topic(_), GrantedQuery::BranchSync(_)) => true,
            _ => false,
        };
        let signed = self.terms.signed_bytes();
        covers
            && now < *expiry
            && overlay_key.verifies(&signed, &self.overlay_sig)
            && issuer.verifies(&signed, &self.issuer_sig)
    }
}

impl Terms {
    /// What a repository's decisions call the link that holds these terms.
    pub fn link(&self) -> Digest {
        Digest::of(&self.signed_bytes())
    }

    fn signed_bytes(&self) -> Vec<u8> {
        [GRANT_DOMAIN, &self.to_bytes()].concat()
    }
}
