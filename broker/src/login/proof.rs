//! Checks a client's answer to the broker's hello. No I/O.

use std::net::IpAddr;

use lofleet_wire::{
    BrokerUrl, ClientAuth, ClientHello, Keypair, Nonce, PubKey, ResultCode, ServerHello,
    ServerHelloV1, SymKey, Wire,
};

use super::Version;
use crate::refusal::{Outcome, Refusal};

pub(super) enum Challenge {
    V0(Nonce),
    V1(ServerHelloV1),
}

/// `signer` has signed a claim to be `user`. Whether it may is for the directory to say.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Proof {
    pub(super) user: PubKey,
    pub(super) signer: PubKey,
    pub(super) invitation: Option<SymKey>,
}

impl Challenge {
    pub(super) fn new(hello: &ClientHello, broker: &Keypair, nonce: Nonce) -> Self {
        match hello {
            ClientHello::V0 => Self::V0(nonce),
            ClientHello::V1(theirs) => Self::V1(ServerHelloV1::new(broker, theirs, nonce)),
        }
    }

    pub(super) fn version(&self) -> Version {
        match self {
            Self::V0(_) => Version::V0,
            Self::V1(_) => Version::V1,
        }
    }

    pub(super) fn hello(&self) -> ServerHello {
        match self {
            Self::V0(nonce) => ServerHello::V0(nonce.to_vec().into()),
            Self::V1(hello) => ServerHello::V1(hello.clone()),
        }
    }

    pub(super) fn check(
        &self,
        auth: &ClientAuth,
        urls: &[BrokerUrl],
        local: IpAddr,
    ) -> Outcome<Proof> {
        let forged = || Refusal::denied("the login's signature does not answer this hello");
        match (self, auth) {
            (Self::V0(nonce), ClientAuth::V0(auth)) if auth.content.nonce == nonce[..] => {
                // lofire-rs signs with the user's key, and the schema with the device's.
                let (user, signed) = (auth.content.user, auth.content.to_bytes());
                let mut signers = [user, auth.content.client].into_iter();
                let signer = signers.find(|key| key.verifies(&signed, &auth.sig));
                Ok(Proof { user, signer: signer.ok_or_else(forged)?, invitation: None })
            }
            (Self::V1(hello), ClientAuth::V1(auth)) if auth.answers(hello) => {
                let claim = &auth.claim;
                if !is_ours(&claim.host, urls, local) {
                    let detail = format!(
                        "this broker does not answer to the host {:.255?}; if it should, its admin \
                         must add that address with --public-url (publicUrls in a Community)",
                        claim.host
                    );
                    return Err(Refusal::new(ResultCode::WRONG_HOST, detail));
                }
                Ok(Proof { user: claim.user, signer: claim.client, invitation: claim.invitation })
            }
            _ => Err(forged()),
        }
    }
}

pub(crate) fn is_ours(host: &str, urls: &[BrokerUrl], local: IpAddr) -> bool {
    let is_own =
        |address: IpAddr| address.is_loopback() || address.is_unspecified() || address == local;
    host == "localhost"
        || host.parse().is_ok_and(|address: IpAddr| is_own(address.to_canonical()))
        || urls.iter().any(|url| url.host() == host)
}

#[cfg(test)]
mod tests {
    use lofleet_wire::{LoginClaim, PrivKey};

    use super::*;

    fn check(host: &str, answered: Nonce) -> Result<PubKey, ResultCode> {
        let (broker, user) = (Keypair::new(&PrivKey([1; 32])), Keypair::new(&PrivKey([2; 32])));
        let (key, host) = (user.public(), host.into());
        let claim = LoginClaim { user: key, client: key, host, invitation: None };
        let auth = claim.sign(&user, &ServerHelloV1::new(&broker, &[0; 32], answered));
        let urls = ["wss://Makers.example.org".parse().unwrap()];
        let challenge = Challenge::new(&ClientHello::V1([0; 32]), &broker, [9; 32]);
        let proof = challenge.check(&auth, &urls, [192, 0, 2, 7].into());
        proof.map(|proof| proof.user).map_err(|refusal| refusal.code)
    }

    #[test]
    fn a_login_is_good_for_the_brokers_own_hosts_and_nonce_alone() {
        for host in ["makers.example.org", "192.0.2.7", "localhost", "127.0.0.1", "::1"] {
            assert!(check(host, [9; 32]).is_ok(), "{host}");
        }
        for host in ["example.org", "192.0.2.8", "localhost.example.org", ""] {
            assert_eq!(check(host, [9; 32]), Err(ResultCode::WRONG_HOST), "{host}");
        }
        assert_eq!(check("localhost", [8; 32]), Err(ResultCode::ACCESS_DENIED));
    }
}
