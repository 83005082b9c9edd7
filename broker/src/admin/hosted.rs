//! The admin API's routes for the overlays that are shared with other brokers.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use lofleet_api::{Hosted, ListedOverlay, NewHosted};
use lofleet_store::{Listing, Request, Sponsor, Store};
use lofleet_wire::{Digest, Keypair, OverlayToken, Peer, ResultCode};

use super::{Shared, parse};
use crate::refusal::{Outcome, Refusal, within};

const MAX_NAMED_PEERS: usize = 64;

pub(super) async fn list(State(context): Shared) -> Outcome<Json<Vec<Hosted>>> {
    Ok(Json(context.federation.hosted().await?))
}

pub(super) async fn add(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let NewHosted { token, peers, relay, global } = parse(&body)?;
    let request = Request { wants_all: !relay, is_findable: global, ..request(&token, peers)? };
    if global {
        context.federation.find_globally(&request.name).ok_or_else(not_global)?;
    }
    context.store.host(Sponsor::Admin, request).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn set_listed(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let mut list = Vec::new();
    for ListedOverlay { token, peers, quota, retention_seconds, revision } in
        parse::<Vec<_>>(&body)?
    {
        let listing = Some(Listing { quota, retention_seconds, revision });
        list.push(Request { listing, ..request(&token, peers)? });
    }
    context.store.set_listed_overlays(list).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The operator would undo any change to a listed overlay.
pub(super) async fn require_unlisted(store: &Store, id: Digest) -> Outcome<()> {
    if store.fresh_directory().await?.listing(id).is_some() {
        let advice = format!("an Overlay resource lists {id}; delete that first");
        return Err(Refusal::new(ResultCode::WRONG_STATE, advice));
    }
    Ok(())
}

fn request(token: &str, peers: Vec<Peer>) -> Outcome<Request> {
    let OverlayToken { id, secret } = token.parse().map_err(|error| {
        Refusal::bad_value(format!(
            "cannot use the token, which `lofleet repo token` prints: {error}"
        ))
    })?;
    within(peers.len(), MAX_NAMED_PEERS, "named peers of an overlay")?;
    let seed = Keypair::of_overlay(&id, &secret).seed();
    Ok(Request { name: id, seed, peers, wants_all: true, is_findable: false, listing: None })
}

pub(super) async fn remove(State(context): Shared, Path(id): Path<Digest>) -> Outcome<StatusCode> {
    require_unlisted(&context.store, id).await?;
    match context.store.unhost(id, None).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Refusal::new(ResultCode::NOT_FOUND, format!("overlay {id} is not federated"))),
    }
}

pub(super) async fn find(
    State(context): Shared,
    Path(id): Path<Digest>,
) -> Outcome<Json<Vec<Peer>>> {
    context.federation.find_globally(&id).map(Json).ok_or_else(not_global)
}

fn not_global() -> Refusal {
    Refusal::bad_value("this broker takes no part in the global overlay; start it with --global")
}
