//! Requests about accounts.

use lofleet_store::Role;
use lofleet_wire::{AccountOp, AccountResult, ResultCode};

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
    }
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
            _ => reply
                .send_account(Err(Refusal::new(ResultCode::WRONG_STATE, "this is not supported"))),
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
