//! The admin API's routes for public blobs. All but pinning work while distribution is off.

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use lofleet_api::distribution::{HeldBlob, NostrKey};
use lofleet_distribution::Uses;
use lofleet_store::{Blob, Holder};
use lofleet_wire::{ResultCode, Sha256};
use serde::Deserialize;

use super::Shared;
use crate::context::Context;
use crate::refusal::{Outcome, Refusal};

const PAGE_BLOBS: usize = 500;

#[derive(Deserialize)]
pub(super) struct Page {
    after: Option<Sha256>,
}

#[derive(Deserialize)]
pub(super) struct Removal {
    #[serde(default)]
    force: bool,
}

/// While distribution is off, nothing is served, and so nothing is in use.
async fn uses(context: &Context) -> Result<Uses, String> {
    match &context.distribution {
        Some(service) => service.uses().await,
        None => Ok(Uses::default()),
    }
}

pub(super) async fn list(
    State(context): Shared,
    Query(page): Query<Page>,
) -> Outcome<Json<Vec<HeldBlob>>> {
    let records =
        context.store.blobs_after(page.after.unwrap_or(Sha256([0; 32])), PAGE_BLOBS).await?;
    let name = |blob: &Blob| match blob.holder {
        Holder::Uploader(key) => NostrKey(key).to_string(),
        own => own.name().unwrap_or_default().into(),
    };
    // The list matters most when something is damaged.
    let uses = uses(&context).await.unwrap_or_default();
    let held = records.chunk_by(|a, b| a.sha256 == b.sha256).map(|records| {
        let Blob { sha256, size, media_type, .. } = records[0].clone();
        HeldBlob {
            sha256,
            size,
            media_type,
            holders: records.iter().map(name).collect(),
            part_of: uses.label(sha256),
        }
    });
    Ok(Json(held.collect()))
}

pub(super) async fn pin(State(context): Shared, Path(blob): Path<Sha256>) -> Response {
    match &context.distribution {
        Some(service) => service.pin(blob).await,
        None => Refusal::new(ResultCode::WRONG_STATE, "this broker serves no public data")
            .into_response(),
    }
}

pub(super) async fn unpin(State(context): Shared, Path(blob): Path<Sha256>) -> Outcome<StatusCode> {
    dropped(
        &context,
        context.store.release_blob(Holder::Pin, blob).await?,
        format!("blob {blob} is not pinned"),
    )
}

pub(super) async fn remove(
    State(context): Shared,
    Path(blob): Path<Sha256>,
    Query(Removal { force }): Query<Removal>,
) -> Outcome<StatusCode> {
    if !force && let Some(why) = uses(&context).await.map_or_else(Some, |it| it.objection(blob)) {
        let advice = format!("{why}, and --force deletes the blob all the same");
        return Err(Refusal::new(ResultCode::WRONG_STATE, advice));
    }
    dropped(&context, context.store.remove_blob(blob).await?, format!("there is no blob {blob}"))
}

fn dropped(context: &Context, was_there: bool, otherwise: String) -> Outcome<StatusCode> {
    context.distribution.iter().for_each(|service| service.handle_change());
    was_there
        .then_some(StatusCode::NO_CONTENT)
        .ok_or(Refusal::new(ResultCode::NOT_FOUND, otherwise))
}
