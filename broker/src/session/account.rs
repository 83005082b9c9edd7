//! Requests about accounts.

use lofleet_store::Role;
use lofleet_wire::{AccountOp, AccountResult, DeviceChange, PubKey, ResultCode, SignedKey, Wire};

use super::Session;
use super::overlay::needs_version_1;
use super::reply::Reply;
use crate::admin;
use crate::login::Version;
use crate::refusal::{Outcome, Refusal};

pub(super) fn label(op: &AccountOp) -> &'static str {
    match op {
        AccountOp::AddUser(_) => "add_user",
        AccountOp::DelUser(_) => "del_user",
        AccountOp::AddClient(_) => "add_client",
        AccountOp::DelClient(_) => "del_client",
        AccountOp::Admin(_) => "admin",
        AccountOp::Device(_) => "device",
        AccountOp::Enrol(_) => "enrol",
    }
}

fn unsigned() -> Refusal {
    Refusal::new(ResultCode::BAD_SIGNATURE, "the user's key did not sign this")
}

impl Session {
    pub(super) async fn handle_account(&self, op: AccountOp, reply: Reply) {
        match op {
            AccountOp::Admin(_) if self.peer.version == Version::V0 => {
                reply.send_account(Err(needs_version_1()));
            }
            AccountOp::Admin(call) => {
                let (allowed, context) = (self.require_admin().await, self.peer.context.clone());
                let answer = async {
                    allowed?;
                    Ok(Some(AccountResult::Admin(admin::call(context, call).await?)))
                };
                tokio::spawn(async { reply.send_account(answer.await) });
            }
            op => reply.send_account(self.change_account(op).await.map(|()| None)),
        }
    }

    async fn change_account(&self, op: AccountOp) -> Outcome<()> {
        let (store, user) = (&self.peer.context.store, self.login.user);
        let (device, has_consent) = match op {
            AccountOp::AddUser(signed) => return self.add_user(self.signed_key(&signed)?).await,
            AccountOp::DelUser(signed) => {
                let key = self.signed_key(&signed)?;
                self.require_admin().await?;
                return admin::remove_member(store, key).await;
            }
            AccountOp::AddClient(signed) => (self.signed_key(&signed)?, false),
            AccountOp::DelClient(signed) => {
                return Ok(store.remove_device(user, self.signed_key(&signed)?).await?);
            }
            AccountOp::Device(change) => {
                self.check_change(&change)?;
                if change.is_added {
                    return Err(Refusal::denied(
                        "a device must agree to be added, which needs a newer Lofleet; install one",
                    ));
                }
                return Ok(store.remove_device(user, change.device).await?);
            }
            AccountOp::Enrol(enrolment) => {
                self.check_change(&enrolment.change)?;
                if !enrolment.change.is_added {
                    return Err(Refusal::bad_value("an enrolment only adds; remove with `Device`"));
                }
                if !enrolment.has_consent(&user) {
                    let why = "the device has not agreed to be this user's; pair it again";
                    return Err(Refusal::new(ResultCode::BAD_SIGNATURE, why));
                }
                (enrolment.change.device, true)
            }
            AccountOp::Admin(_) => return Err(needs_version_1()),
        };
        if !device.is_usable() {
            return Err(Refusal::bad_value("that is not a device's key"));
        }
        Ok(store.add_device(user, device, has_consent).await?)
    }

    fn check_change(&self, change: &DeviceChange) -> Outcome<()> {
        let hello = self.hello.as_ref().ok_or_else(needs_version_1)?;
        change.is_signed_by(&self.login.user, hello).then_some(()).ok_or_else(unsigned)
    }

    /// The four version 0 requests sign the same bytes, and for ever. So they count only on a login
    /// by the user's own key, where replaying one gains nothing.
    fn signed_key(&self, SignedKey { key, sig }: &SignedKey) -> Outcome<PubKey> {
        if self.login.signer != self.login.user {
            return Err(Refusal::denied("this needs a login with the user's own key"));
        }
        self.login.user.verifies(&key.to_bytes(), sig).then_some(*key).ok_or_else(unsigned)
    }

    /// lofire-rs expects success when an admin adds their own key, or one that nobody can sign with.
    async fn add_user(&self, key: PubKey) -> Outcome<()> {
        self.require_admin().await?;
        let store = &self.peer.context.store;
        match store.directory().accounts.contains_key(&key) {
            true if key == self.login.user => Ok(()),
            true => {
                Err(Refusal::new(ResultCode::USER_EXISTS, format!("{key} is a member already")))
            }
            false => Ok(store.enrol(key, "", Role::Member).await?),
        }
    }

    async fn require_admin(&self) -> Outcome<()> {
        let directory = self.peer.context.store.fresh_directory().await?;
        match self.login.account(&directory) {
            Some(account) if account.role == Role::Admin => Ok(()),
            _ => Err(Refusal::denied("only an admin may do this")),
        }
    }
}
