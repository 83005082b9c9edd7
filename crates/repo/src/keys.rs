//! The values that derive from a repository's id and secret.

use lofleet_wire::{Digest, PubKey, SymKey, record};

record! {
    /// A repository's id and secret. Whoever has them can read it; a broker never does.
    #[derive(Copy)]
    pub struct RepoKeys {
        pub id: PubKey,
        pub secret: SymKey,
    }
}

impl RepoKeys {
    /// Keys the hash that gives each block its key, so equal blocks are equal in this repository
    /// and in no other.
    pub fn convergence_key(&self) -> SymKey {
        self.derive("LoFiRe Data BLAKE3 key", &[])
    }

    /// The overlay id that cannot be linked to the repository's id. Lofleet uses this one.
    pub fn overlay_id(&self) -> Digest {
        Digest(self.overlay_id_key().keyed_hash(&self.id.0))
    }

    pub fn overlay_id_key(&self) -> SymKey {
        SymKey::derive("LoFiRe OverlayId BLAKE3 key", &[&self.secret.0])
    }

    /// The overlay id that anyone who knows the repository's id can work out.
    pub fn public_overlay_id(&self) -> Digest {
        Digest::of(&self.id.0)
    }

    /// What a broker gets in place of the secret. It reads nothing.
    pub fn overlay_secret(&self) -> SymKey {
        self.derive("LoFiRe Overlay BLAKE3 key", &[])
    }

    pub fn root_branch_secret(&self) -> SymKey {
        self.derive("LoFiRe Root Branch secret", &[])
    }

    /// Authenticates a version 0 external request.
    pub fn ext_request_key(&self) -> SymKey {
        self.derive("LoFiRe ExtRequest BLAKE3 key", &[])
    }

    /// Hides the publisher of a version 0 event.
    pub fn event_publisher_key(&self, branch: &PubKey, secret: &SymKey) -> SymKey {
        self.derive("LoFiRe Event Publisher ChaCha20 key", &[&branch.0, &secret.0])
    }

    /// Hides the commit key in a version 0 event.
    pub fn change_key(&self, branch: &PubKey, secret: &SymKey, publisher: &PubKey) -> SymKey {
        self.derive("LoFiRe Change Object ChaCha20 key", &[&branch.0, &secret.0, &publisher.0])
    }

    /// Seals the commit key in a version 1 event.
    pub(crate) fn event_key(&self, branch: &PubKey, secret: &SymKey) -> SymKey {
        self.derive("Lofleet v1 event XChaCha20-Poly1305 key", &[&branch.0, &secret.0])
    }

    /// Decides where files are cut.
    pub(crate) fn chunker_key(&self) -> SymKey {
        self.derive("Lofleet v1 chunker key", &[])
    }

    fn derive(&self, context: &str, more: &[&[u8]]) -> SymKey {
        SymKey::derive(context, &[&self.id.0, &self.secret.0, &more.concat()])
    }
}
