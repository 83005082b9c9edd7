//! Answers one request from someone with no account, on the strength of a member's grant.

use std::sync::Arc;

use lofleet_store::{Directory, Rules};
use lofleet_wire::{
    ExtRequest, ExtResponse, GrantedQuery, GrantedRequest, PubKey, ResultCode, Scope, Timestamp,
};

use super::reply::{Items, Peer};
use super::{Reader, blocks, history};
use crate::context::Context;
use crate::gate::Ticket;
use crate::login::Version;
use crate::outbox::Outbox;
use crate::refusal::{Outcome, Refusal};
use crate::socket::{self, Close, CloseCode};

pub(super) fn refuse(outbox: &Outbox, request: &ExtRequest) -> Close {
    let refusal = ExtResponse { id: request.id, result: ResultCode::ACCESS_DENIED, content: None };
    outbox.push(socket::message(&refusal));
    Close::new(CloseCode::Policy, "no broker can check a version 0 request")
}

pub(super) async fn serve(
    context: &Arc<Context>,
    request: GrantedRequest,
    reader: &mut Reader,
    outbox: &Arc<Outbox>,
    ticket: &Ticket,
) -> Close {
    // Reading keeps pongs coming in, and notices a requester who has gone.
    let outcome = tokio::select! {
        outcome = answer(context, &request, outbox, ticket) => outcome,
        _ = reader.head(0) => Err(Refusal::closing()),
    };
    let code = outcome.as_ref().map_or_else(|refusal| refusal.code, |()| ResultCode::OK);
    context.metrics.request("external", code);
    let result = if outcome.is_ok() { ResultCode::STREAM_END } else { code };
    outbox.push(socket::message(&ExtResponse { id: request.id, result, content: None }));
    // The last blocks may take a slow requester longer than a close waits.
    tokio::select! {
        () = outbox.is_sent() => {}
        _ = reader.head(0) => {}
    }
    outcome
        .map_or_else(|refusal| Close::new(CloseCode::Policy, refusal.detail), |()| Close::normal())
}

async fn answer(
    context: &Arc<Context>,
    GrantedRequest { id, grant, query }: &GrantedRequest,
    outbox: &Arc<Outbox>,
    ticket: &Ticket,
) -> Outcome<()> {
    let (store, terms) = (&context.store, &grant.terms);
    let denied = || Refusal::denied("the grant has expired, or does not cover this");
    if !grant.allows(query, Timestamp::at(store.now())) {
        return Err(denied());
    }
    let user = account_of(&*store.fresh_directory().await?, &terms.issuer).ok_or_else(denied)?;
    let overlay = store.overlay(terms.overlay, &terms.overlay_key);
    let (governance, link) = (store.governance(overlay), terms.link());
    let ended = || {
        Refusal::denied(
            "the link has been withdrawn, or has not reached this broker; ask for another",
        )
    };
    let stands = |rules: &Rules| {
        !rules.is_governed() || (rules.roster.links.contains_key(&link) && !rules.roster.is_deleted)
    };
    let rules = governance.current().await?;
    if !stands(&rules) || (rules.is_frozen && store.is_out_of_successors(overlay, user).await?) {
        return Err(ended());
    }
    ticket.admit();
    let peer = Peer::new(context.clone(), outbox.clone(), user, Version::V1);
    peer.allowance.pace().await;
    let items = Items::external(peer, *id);
    let sending = async {
        let is_objects = matches!(query, GrantedQuery::Objects(_) | GrantedQuery::Rest(_));
        let _turn = if is_objects { Some(items.peer.allowance.walk().await) } else { None };
        match (query, &terms.scope) {
            (GrantedQuery::Objects(list), _) => {
                blocks::send_trees(&items, overlay, &list.ids, 0).await
            }
            (GrantedQuery::Rest(rest), _) => {
                blocks::send_trees(&items, overlay, &[rest.id], rest.skipped_blocks).await
            }
            (GrantedQuery::BranchHeads(request), _) => {
                history::heads(&items, overlay, request).await
            }
            (GrantedQuery::BranchSync(request), &Scope::Topic(key)) => {
                history::sync(&items, overlay, Some(store.topic(overlay, key)), request).await
            }
            _ => Err(denied()),
        }
    };
    let (mut directory, mut rules) = (store.watch_directory(), governance.watch());
    tokio::select! {
        biased;
        _ = rules.wait_for(|rules| !rules.as_deref().is_some_and(stands)) => Err(ended()),
        sent = sending => sent,
        _ = directory.wait_for(|all| account_of(all, &terms.issuer).is_none()) => Err(denied()),
    }
}

/// A member who has set up devices signs with a device's key, since their own is locked.
fn account_of(directory: &Directory, issuer: &PubKey) -> Option<PubKey> {
    let accounts = &directory.accounts;
    let by_device = || {
        accounts
            .iter()
            .find(|(_, account)| account.devices.get(issuer).is_some_and(|it| it.has_consent))
    };
    accounts.get_key_value(issuer).or_else(by_device).map(|(user, _)| *user)
}
