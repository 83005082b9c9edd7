//! The admin API's routes for the overlays that are shared with other brokers.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use lofleet_api::{Hosted, ListedOverlay, NewHosted};
use lofleet_store::{Listing, Request, Sponsor, Store};
use lofleet_wire::limits::MAX_PASS_BYTES;
use lofleet_wire::{Credential, Digest, Keypair, OverlayToken, Peer, ResultCode, Wire};

use super::{Shared, parse};
use crate::context::Context;
use crate::refusal::{Outcome, Refusal, within};

const MAX_NAMED_PEERS: usize = 64;

pub(super) async fn list(State(context): Shared) -> Outcome<Json<Vec<Hosted>>> {
    Ok(Json(context.federation.hosted().await?))
}

pub(super) async fn add(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let NewHosted { token, peers, relay, global } = parse(&body)?;
    let (keeps_peers, directory) = (peers.is_none(), context.store.fresh_directory().await?);
    let mut request = request(&context, &token, peers.unwrap_or_default())?;
    let overlay = context.store.overlay(request.name, &Keypair::new(&request.seed).public());
    let earlier = directory.hosting(overlay).and_then(|it| it.requests.get(&Sponsor::Admin));
    if let Some(earlier) = earlier.filter(|_| keeps_peers) {
        request.peers.clone_from(&earlier.peers);
    }
    request.wants_all = relay.map_or(earlier.is_none_or(|it| it.wants_all), |relay| !relay);
    request.is_findable = global.unwrap_or(earlier.is_some_and(|it| it.is_findable));
    if global == Some(true) {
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
        list.push(Request { listing, ..request(&context, &token, peers)? });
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

fn request(context: &Context, token: &str, peers: Vec<Peer>) -> Outcome<Request> {
    let OverlayToken { id, secret, pass } = token.parse().map_err(|error| {
        Refusal::bad_value(format!(
            "cannot use the token, which `lofleet repo token` prints: {error}"
        ))
    })?;
    within(peers.len(), MAX_NAMED_PEERS, "named peers of an overlay")?;
    let seed = Keypair::of_overlay(&id, &secret).seed();
    let broker = context.keypair.public();
    let credential =
        pass.map(|it| Credential::endorsed(it.pass, &id, &Keypair::new(&it.bearer), &broker));
    if credential
        .as_ref()
        .is_some_and(|it| !it.is_for(&id, &broker) || it.pass.to_bytes().len() > MAX_PASS_BYTES)
    {
        return Err(Refusal::bad_value(
            "the token's pass does not hold; `lofleet repo token` prints another",
        ));
    }
    Ok(Request { credentials: Vec::from_iter(credential), ..Request::new(id, seed, peers) })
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
