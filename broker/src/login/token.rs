//! A [`Login`], and its form as a bearer token that any replica can check. No I/O.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lofleet_store::{Account, Directory, LoginId};
use lofleet_wire::{PubKey, SymKey, Wire, versioned};

versioned! {
    pub(crate) struct Login {
        pub(crate) id: LoginId,
        pub(crate) user: PubKey,
        pub(crate) signer: PubKey,
        generation: i64,
        /// The device's stamp, or 0 for the user's own key.
        stamp: i64,
        /// When the token expires, in Unix seconds. The connection itself does not.
        expires: u64,
    }
}

impl Login {
    pub(super) fn new(user: PubKey, signer: PubKey, account: &Account, expiry: SystemTime) -> Self {
        let expires = expiry.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let stamp = account.devices.get(&signer).map_or(0, |device| device.stamp);
        Self { id: rand::random(), user, signer, generation: account.generation, stamp, expires }
    }

    pub(crate) fn expiry(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.expires)
    }

    /// The account, unless it or the device has been removed since this login.
    pub(crate) fn account<'a>(&self, directory: &'a Directory) -> Option<&'a Account> {
        let account = directory.accounts.get(&self.user)?;
        let may_sign = self.signer == self.user
            || account.devices.get(&self.signer).is_some_and(|it| it.stamp == self.stamp);
        (account.generation == self.generation && may_sign).then_some(account)
    }

    pub(super) fn token(&self, key: &SymKey) -> String {
        let claims = self.to_bytes();
        URL_SAFE_NO_PAD.encode([&claims[..], &key.keyed_hash(&claims)].concat())
    }

    /// The login that a token was made from, if it has not expired.
    pub(crate) fn from_token(token: &str, key: &SymKey, now: SystemTime) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (claims, mac) = bytes.split_last_chunk()?;
        let login = key.authenticates(claims, mac).then(|| Self::from_bytes(claims.to_vec()))?;
        login.ok().filter(|login| now < login.expiry())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_works_unchanged_under_its_key_until_it_expires() {
        let (key, user) = (SymKey([1; 32]), PubKey([2; 32]));
        let login =
            Login { id: [3; 16], user, signer: user, generation: 0, stamp: 0, expires: 100 };
        let (token, at) = (login.token(&key), |seconds| UNIX_EPOCH + Duration::from_secs(seconds));
        assert_eq!(Login::from_token(&token, &key, at(99)), Some(login));
        assert_eq!(Login::from_token(&token, &key, at(100)), None);
        assert_eq!(Login::from_token(&token, &SymKey([9; 32]), at(99)), None);
        for index in 0..token.len() {
            let mut changed = token.clone();
            changed
                .replace_range(index..=index, if &token[index..=index] == "A" { "B" } else { "A" });
            assert_eq!(Login::from_token(&changed, &key, at(99)), None);
        }
    }
}
