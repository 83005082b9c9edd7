//! [`SignedDevices`]: a user's word on their devices, which needs their password to make.

use lofleet_wire::{DeviceList, Keypair, PubKey, Sig, Unblinded, Voucher, record};

use crate::RepoSecret;

record! {
    pub struct SignedDevices {
        /// Real keys.
        pub list: DeviceList,
        sig: Sig,
        /// For each repository that the signer knew, the user's pseudonym there and its signature.
        blinded: Vec<BlindedSig>,
    }

    struct BlindedSig {
        member: PubKey,
        sig: Sig,
    }
}

impl SignedDevices {
    pub fn new<'a>(
        user: &Keypair,
        list: DeviceList,
        repositories: impl IntoIterator<Item = &'a RepoSecret>,
    ) -> Self {
        let sign = |secret: &RepoSecret| {
            let blind = secret.blind(&user.public());
            let member = blind.apply(user);
            BlindedSig { member: member.public(), sig: list.blinded(&blind).sign_blinded(&member) }
        };
        Self { blinded: repositories.into_iter().map(sign).collect(), sig: list.sign(user), list }
    }

    pub fn is_signed_by(&self, user: &PubKey) -> bool {
        self.list.is_signed(user, &self.sig)
    }

    /// Without the pseudonyms, which the members of one repository are not to learn of another.
    pub fn bare(&self) -> Self {
        Self { list: self.list.clone(), sig: self.sig, blinded: Vec::new() }
    }

    /// Under pseudonyms, if the signer knew of the repository.
    pub fn voucher(&self, user: &PubKey, secret: &RepoSecret) -> Voucher {
        let (blind, member) = (secret.blind(user), secret.member(user));
        let found = self.blinded.iter().filter(|it| it.member == member);
        let mut vouchers = found.map(|it| Voucher {
            devices: self.list.blinded(&blind),
            sig: it.sig,
            unblinded: None,
        });
        vouchers.find(|it| it.is_signed_by(&member)).unwrap_or_else(|| Voucher {
            devices: self.list.clone(),
            sig: self.sig,
            unblinded: Some(Unblinded { user: *user, blind }),
        })
    }
}
