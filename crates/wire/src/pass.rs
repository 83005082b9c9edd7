//! A member's word on other keys: a [`Voucher`] for their devices, and a [`Pass`] for whoever
//! connects in their name. Neither depends on the state of the repository.

use crate::{Blind, BlindedKey, Digest, Keypair, PubKey, Sig, Wire, record};

const VOUCHER_DOMAIN: &[u8] = b"Lofleet voucher v2\0";
const PASS_DOMAIN: &[u8] = b"Lofleet pass v2\0";

record! {
    #[derive(Default)]
    pub struct DeviceList {
        pub kept: Vec<PubKey>,
        /// These never come back.
        pub removed: Vec<PubKey>,
    }

    /// A list of devices that their user's own key has signed.
    pub struct Voucher {
        pub devices: DeviceList,
        pub sig: Sig,
        /// Without it, the list holds pseudonyms and the member's pseudonym signed.
        pub unblinded: Option<Unblinded>,
    }

    /// Lets a list of real keys serve in a repository that its signer had not heard of. The price is
    /// that the repository's brokers learn whose pseudonyms these are.
    #[derive(Copy)]
    pub struct Unblinded {
        pub user: PubKey,
        pub blind: Blind,
    }

    /// Lets the holder of `bearer` into an overlay for as long as the signer belongs there.
    pub struct Pass {
        pub member: PubKey,
        /// The member, or one of their devices.
        pub signer: PubKey,
        /// For a device that no decision names yet.
        pub voucher: Option<Voucher>,
        /// The key of a login, a broker or a token.
        pub bearer: PubKey,
        pub sig: Sig,
    }
}

impl DeviceList {
    pub fn sign(&self, user: &Keypair) -> Sig {
        user.sign(&self.signed_bytes())
    }

    pub fn sign_blinded(&self, member: &BlindedKey) -> Sig {
        member.sign(&self.signed_bytes())
    }

    pub fn is_signed(&self, by: &PubKey, sig: &Sig) -> bool {
        by.verifies(&self.signed_bytes(), sig)
    }

    pub fn blinded(&self, blind: &Blind) -> Self {
        let all = |keys: &[PubKey]| keys.iter().filter_map(|key| blind.pseudonym(key)).collect();
        Self { kept: all(&self.kept), removed: all(&self.removed) }
    }

    fn signed_bytes(&self) -> Vec<u8> {
        [VOUCHER_DOMAIN, &self.to_bytes()].concat()
    }
}

impl Voucher {
    pub fn is_signed_by(&self, member: &PubKey) -> bool {
        match self.unblinded {
            None => self.devices.is_signed(member, &self.sig),
            Some(Unblinded { user, blind }) => {
                blind.pseudonym(&user) == Some(*member) && self.devices.is_signed(&user, &self.sig)
            }
        }
    }

    pub fn pseudonyms(&self) -> DeviceList {
        self.unblinded.map_or_else(|| self.devices.clone(), |it| self.devices.blinded(&it.blind))
    }
}

impl Pass {
    pub fn new(
        overlay: &Digest,
        member: PubKey,
        signer: &BlindedKey,
        voucher: Option<Voucher>,
        bearer: PubKey,
    ) -> Self {
        let sig = signer.sign(&Self::signed_bytes(overlay, &member, &bearer));
        Self { member, signer: signer.public(), voucher, bearer, sig }
    }

    /// Whether `signer` made it for this overlay and bearer. The membership says what that is worth.
    pub fn is_for(&self, overlay: &Digest, bearer: &PubKey) -> bool {
        self.bearer == *bearer
            && self.signer.verifies(&Self::signed_bytes(overlay, &self.member, bearer), &self.sig)
    }

    fn signed_bytes(overlay: &Digest, member: &PubKey, bearer: &PubKey) -> Vec<u8> {
        [PASS_DOMAIN, &overlay.0, &member.0, &bearer.0].concat()
    }
}
