//! The admin API's routes for the overlays that are shared with other brokers.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use lofleet_api::{Hosted, NewHosted};
use lofleet_store::{Request, Sponsor};
use lofleet_wire::{Digest, Keypair, OverlayToken, Peer, ResultCode};

use super::{Shared, parse};
use crate::refusal::{Outcome, Refusal, within};

const MAX_NAMED_PEERS: usize = 64;

pub(super) async fn list(State(context): Shared) -> Outcome<Json<Vec<Hosted>>> {
    Ok(Json(context.federation.hosted().await?))
}

pub(super) async fn add(State(context): Shared, body: Bytes) -> Outcome<StatusCode> {
    let NewHosted { token, peers, relay, global } = parse(&body)?;
    let OverlayToken { id, secret } = token.parse().map_err(|error| {
        Refusal::bad_value(format!(
            "cannot use the token, which `lofleet repo token` prints: {error}"
        ))
    })?;
    within(peers.len(), MAX_NAMED_PEERS, "named peers of an overlay")?;
    if global {
        context.federation.find_globally(&id).ok_or_else(not_global)?;
    }
    let seed = Keypair::of_overlay(&id, &secret).seed();
    let request = Request { name: id, seed, peers, wants_all: !relay, is_findable: global };
    context.store.host(Sponsor::Admin, request).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn remove(State(context): Shared, Path(id): Path<Digest>) -> Outcome<StatusCode> {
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
