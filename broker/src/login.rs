//! Logging in: the exchange that opens a connection, and the [`Login`] that it gives.

mod proof;
mod token;

use std::net::IpAddr;

use lofleet_wire::limits::MAX_LOGIN_MESSAGE_BYTES;
use lofleet_wire::{
    AuthResult, AuthResultV0, AuthResultV1, ClientAuth, ClientHello, ResultCode, ServerHello, Wire,
};
use tokio::io::AsyncRead;

pub(crate) use self::proof::is_ours;
use self::proof::{Challenge, Proof};
pub(crate) use self::token::Login;
use crate::context::Context;
use crate::outbox::Outbox;
use crate::refusal::{Outcome, Refusal};
use crate::socket::{self, Close, CloseCode, Reader};

/// The version of the protocol that a client logged in with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    V0,
    V1,
}

pub(crate) fn decode<T: Wire>(message: bytes::Bytes) -> Result<T, Close> {
    let undecodable = |error| Close::new(CloseCode::Invalid, format!("bad message: {error}"));
    T::from_bytes(message).map_err(undecodable)
}

pub(crate) async fn exchange(
    context: &Context,
    hello: ClientHello,
    reader: &mut Reader<impl AsyncRead + Unpin>,
    outbox: &Outbox,
    local_address: IpAddr,
) -> Result<(Login, ServerHello), Close> {
    let challenge = Challenge::new(&hello, &context.keypair, rand::random());
    outbox.push(socket::message(&challenge.hello()));
    let auth: ClientAuth = decode(reader.message(MAX_LOGIN_MESSAGE_BYTES).await?)?;
    let login = match challenge.check(&auth, &context.urls, local_address) {
        Ok(proof) => open(context, proof).await,
        Err(refusal) => Err(refusal),
    };
    let (result, detail, token) = match &login {
        Ok(login) => (ResultCode::OK, String::new(), login.token(&context.token_key)),
        Err(Refusal { code, detail }) => (*code, detail.clone(), String::new()),
    };
    context.metrics.logins.with_label_values(&[result.label()]).inc();
    outbox.push(socket::message(&match challenge.version() {
        Version::V0 => {
            AuthResult::V0(AuthResultV0 { result: result.for_version_0(), token: token.into() })
        }
        Version::V1 => AuthResult::V1(AuthResultV1 { result, detail, token }),
    }));
    let login = login.map_err(|refusal| Close::new(CloseCode::Policy, refusal.detail))?;
    Ok((login, challenge.hello()))
}

async fn open(context: &Context, Proof { user, signer, invitation }: Proof) -> Outcome<Login> {
    // Only the user's own signature may spend an invitation on their key.
    if let Some(code) = invitation.filter(|_| signer == user) {
        context.store.redeem(&code, user).await?;
    }
    let directory = context.store.fresh_directory().await?;
    let Some(account) = directory.accounts.get(&user) else {
        return Err(Refusal::denied(match invitation {
            Some(_) => {
                "the invitation has been used or has expired; ask an admin for another".into()
            }
            None => format!("{user} is not a member here; ask an admin for an invitation"),
        }));
    };
    let login = Login::new(user, signer, account, context.store.now() + context.token_lifetime);
    login
        .account(&directory)
        .ok_or_else(|| Refusal::denied("this is not one of the user's devices"))?;
    Ok(login)
}
