//! The admin API's routes for members and invitations.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use lofleet_api::{Account, IssuedInvitation, ListedMember, Member, NewInvitation, OpenInvitation};
use lofleet_store::{Listed, Role, Store};
use lofleet_wire::{Digest, PubKey, ResultCode};

use super::{Shared, parse};
use crate::refusal::{Outcome, Refusal};

const MAX_NAME_CHARS: usize = 256;
const DAY_SECONDS: u64 = 24 * 60 * 60;
const DEFAULT_INVITATION_SECONDS: u64 = 7 * DAY_SECONDS;
const MAX_INVITATION_SECONDS: u64 = 366 * DAY_SECONDS;

fn role(admin: bool) -> Role {
    if admin { Role::Admin } else { Role::Member }
}

fn name(typed: &str) -> Outcome<&str> {
    let name = typed.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME_CHARS || name.contains(char::is_control) {
        let rule = format!("a name has 1 to {MAX_NAME_CHARS} characters, and no control character");
        return Err(Refusal::bad_value(rule));
    }
    Ok(name)
}

pub(super) async fn list(State(context): Shared) -> Outcome<Json<Vec<Account>>> {
    let directory = context.store.fresh_directory().await?;
    let members = directory.accounts.iter().map(|(&key, account)| Account {
        member: Member { key, name: account.name.clone(), admin: account.role == Role::Admin },
        listed: account.listed.is_some(),
        devices: account.devices.keys().copied().collect(),
    });
    Ok(Json(members.collect()))
}

fn usable(key: PubKey) -> Outcome<PubKey> {
    let unusable = || Refusal::bad_value(format!("{key} is not a user's key"));
    key.is_usable().then_some(key).ok_or_else(unusable)
}

/// The operator would undo any change to a listed member.
async fn require_unlisted(store: &Store, key: PubKey) -> Outcome<()> {
    if store.fresh_directory().await?.accounts.get(&key).is_some_and(|a| a.listed.is_some()) {
        let advice = format!("{key} is listed in the Community's spec.members; change it there");
        return Err(Refusal::new(ResultCode::WRONG_STATE, advice));
    }
    Ok(())
}

pub(super) async fn set(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let member: Member = parse(&body)?;
    require_unlisted(&context.store, member.key).await?;
    context.store.set_account(usable(member.key)?, name(&member.name)?, role(member.admin)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn remove(State(context): Shared, Path(key): Path<PubKey>) -> Outcome<StatusCode> {
    remove_member(&context.store, key).await.map(|()| StatusCode::NO_CONTENT)
}

/// Removing a stranger is no failure, so that it can be tried again.
pub(crate) async fn remove_member(store: &Store, key: PubKey) -> Outcome<()> {
    require_unlisted(store, key).await?;
    Ok(store.remove_account(key).await?)
}

pub(super) async fn invitations(State(context): Shared) -> Outcome<Json<Vec<OpenInvitation>>> {
    let open = context.store.invitations().await?.into_iter().map(|open| OpenInvitation {
        id: open.id,
        name: open.name,
        admin: open.role == Role::Admin,
        expires: open.expires,
    });
    Ok(Json(open.collect()))
}

pub(super) async fn cancel_invitation(
    State(context): Shared,
    Path(id): Path<Digest>,
) -> Outcome<StatusCode> {
    context.store.cancel_invitation(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn set_listed(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let mut list = BTreeMap::new();
    for ListedMember { member, quota } in parse::<Vec<ListedMember>>(&body)? {
        let listed = Listed { name: name(&member.name)?.into(), role: role(member.admin), quota };
        if list.insert(usable(member.key)?, listed).is_some() {
            return Err(Refusal::bad_value(format!("{} is listed twice", member.key)));
        }
    }
    context.store.set_listed(&list).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn invite(State(context): Shared, body: Bytes) -> Outcome<Json<IssuedInvitation>> {
    let new: NewInvitation = parse(&body)?;
    let seconds = new.valid_for_seconds.unwrap_or(DEFAULT_INVITATION_SECONDS);
    if !(1..=MAX_INVITATION_SECONDS).contains(&seconds) {
        return Err(Refusal::bad_value("an invitation lasts between a second and a year"));
    }
    let expires = context.store.now() + Duration::from_secs(seconds);
    let invitation =
        context.invite(name(&new.name)?, role(new.admin), expires, new.tls_key).await?;
    let expires = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    Ok(Json(IssuedInvitation { invitation: invitation.to_string(), expires }))
}
