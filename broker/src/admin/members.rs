//! The admin API's routes for members and invitations.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use lofleet_api::{IssuedInvitation, Member, NewInvitation};
use lofleet_store::{Listed, Role};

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

pub(super) async fn list(State(context): Shared) -> Outcome<Json<Vec<Member>>> {
    let directory = context.store.fresh_directory().await?;
    let members = directory.accounts.iter().map(|(&key, account)| Member {
        key,
        name: account.name.clone(),
        admin: account.role == Role::Admin,
    });
    Ok(Json(members.collect()))
}

pub(super) async fn set_listed(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let mut list = BTreeMap::new();
    for member in parse::<Vec<Member>>(&body)? {
        if !member.key.is_usable() {
            return Err(Refusal::bad_value(format!("{} is not a user's key", member.key)));
        }
        let listed = Listed { name: name(&member.name)?.into(), role: role(member.admin) };
        if list.insert(member.key, listed).is_some() {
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
    let expires = SystemTime::now() + Duration::from_secs(seconds);
    let invitation = context.invite(name(&new.name)?, role(new.admin), expires).await?;
    let expires = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    Ok(Json(IssuedInvitation { invitation: invitation.to_string(), expires }))
}
