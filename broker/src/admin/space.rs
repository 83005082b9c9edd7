//! The admin API's routes for usage, quotas and erasing.

use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use lofleet_api::{Erased, MemberUsage, OverlayUsage, Quota, Usage};
use lofleet_store::{Holder, Payer};
use lofleet_wire::{Digest, PubKey, ResultCode};
use tokio::time::Instant;

use super::{Shared, parse};
use crate::refusal::{Outcome, Refusal};

/// Well within the time that a caller waits.
const ERASE_FOR: Duration = Duration::from_secs(5);

pub(super) async fn usage(State(context): Shared) -> Outcome<Json<Usage>> {
    let lofleet_store::Usage { payers, packs, pack_bytes, live_bytes } =
        context.store.usage().await?;
    let (directory, mut members, mut overlays) =
        (context.store.directory(), Vec::new(), Vec::new());
    for (payer, bytes, quota) in payers {
        match payer {
            Payer::Member(key) => {
                let name = directory.accounts.get(&key).map(|account| account.name.clone());
                let name = name.or((key == lofleet_store::PEERS).then(|| "(peers)".into()));
                let own = Holder::of(key).name().map(|name| format!("(public {name})"));
                let name = name.or(own);
                members.push(MemberUsage { key, name, bytes, quota });
            }
            Payer::Overlay(id) => overlays.push(OverlayUsage { id, bytes, quota }),
        }
    }
    let subscriptions = context.store.subscription_count().await?;
    Ok(Json(Usage { members, overlays, subscriptions, packs, pack_bytes, live_bytes }))
}

pub(super) async fn set_member_quota(
    context: Shared,
    Path(key): Path<PubKey>,
    body: Bytes,
) -> Outcome<StatusCode> {
    set_quota(context, Payer::Member(key), &body).await
}

pub(super) async fn set_overlay_quota(
    context: Shared,
    Path(id): Path<Digest>,
    body: Bytes,
) -> Outcome<StatusCode> {
    set_quota(context, Payer::Overlay(id), &body).await
}

async fn set_quota(context: Shared, payer: Payer, body: &Bytes) -> Outcome<StatusCode> {
    let directory = context.store.fresh_directory().await?;
    let listed = match payer {
        Payer::Member(key) => directory.accounts.get(&key).and_then(|it| it.listed_quota),
        Payer::Overlay(id) => directory.listing(id).and_then(|it| it.quota),
    };
    if listed.is_some() {
        let advice = "this quota comes from a Community or an Overlay resource; change it there";
        return Err(Refusal::new(ResultCode::WRONG_STATE, advice));
    }
    context.store.set_quota(payer, parse::<Quota>(body)?.bytes).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn erase(State(context): Shared, Path(id): Path<Digest>) -> Outcome<Json<Erased>> {
    super::hosted::require_unlisted(&context.store, id).await?;
    let (start, mut done) = (Instant::now(), false);
    while !done && start.elapsed() < ERASE_FOR {
        done = context.store.erase_some(id).await?;
    }
    Ok(Json(Erased { done }))
}
