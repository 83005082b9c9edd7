//! A [`Credential`]: what a broker shows to its peers, to be let into a repository's overlay.

use crate::{Digest, Keypair, Pass, PubKey, Sig, record};

const DOMAIN: &[u8] = b"Lofleet endorsement v2\0";

record! {
    pub struct Credential {
        pub pass: Pass,
        /// If the pass is for a token or an edge, its bearer's signature on the broker's key.
        pub endorsement: Option<Sig>,
    }
}

impl Credential {
    /// Lets `broker` use a pass that was made for `bearer`.
    pub fn endorsed(pass: Pass, overlay: &Digest, bearer: &Keypair, broker: &PubKey) -> Self {
        Self { pass, endorsement: Some(bearer.sign(&signed_bytes(overlay, broker))) }
    }

    /// Whether its signatures hold for this broker. The membership says what the pass is worth.
    pub fn is_for(&self, overlay: &Digest, broker: &PubKey) -> bool {
        let bearer = &self.pass.bearer;
        let is_theirs = match &self.endorsement {
            Some(sig) => bearer.verifies(&signed_bytes(overlay, broker), sig),
            None => bearer == broker,
        };
        is_theirs && self.pass.is_for(overlay, bearer)
    }
}

fn signed_bytes(overlay: &Digest, broker: &PubKey) -> Vec<u8> {
    [DOMAIN, &overlay.0, &broker.0].concat()
}
