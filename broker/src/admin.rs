//! The admin port: health, readiness, metrics and the admin API.
//!
//! The same API answers an admin who has logged in on the client port.

mod blobs;
mod hosted;
mod jobs;
mod members;
mod space;

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, put};
use axum::{Extension, Json, Router};
use lofleet_api::{ErrorBody, Secret, Status, routes};
use lofleet_store::Role;
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{AdminCall, AdminReply};
use serde::de::DeserializeOwned;
use subtle::ConstantTimeEq;
use tower::ServiceExt;

pub(crate) use self::members::remove_member;
use crate::context::Context;
use crate::http::{bearer_token, error};
use crate::refusal::{Outcome, Refusal};

const READY_DEADLINE: Duration = Duration::from_secs(2);

type Shared = State<Arc<Context>>;

fn api() -> Router<Arc<Context>> {
    Router::new()
        .route(routes::STATUS, get(status))
        .route(routes::MEMBERS, get(members::list).post(members::set))
        .route(&format!("{}/{{key}}", routes::MEMBERS), delete(members::remove))
        .route(&format!("{}/{{key}}/quota", routes::MEMBERS), put(space::set_member_quota))
        .route(routes::LISTED_MEMBERS, put(members::set_listed))
        .route(routes::LISTED_OVERLAYS, put(hosted::set_listed))
        .route(routes::INVITATIONS, get(members::invitations).post(members::invite))
        .route(&format!("{}/{{id}}", routes::INVITATIONS), delete(members::cancel_invitation))
        .route(routes::USAGE, get(space::usage))
        .route(&format!("{}/{{id}}", routes::OVERLAYS), delete(space::erase))
        .route(&format!("{}/{{id}}/quota", routes::OVERLAYS), put(space::set_overlay_quota))
        .route(routes::HOSTED, get(hosted::list).post(hosted::add))
        .route(&format!("{}/{{id}}", routes::HOSTED), delete(hosted::remove))
        .route(&format!("{}/{{id}}", routes::GLOBAL), get(hosted::find))
        .route(routes::BLOBS, get(blobs::list))
        .route(&format!("{}/{{blob}}", routes::BLOBS), delete(blobs::remove))
        .route(&format!("{}/{{blob}}/pin", routes::BLOBS), put(blobs::pin).delete(blobs::unpin))
        .route(routes::SCRUB, get(jobs::last_scrub).post(jobs::scrub))
        .route(routes::BACKUP, get(jobs::last_backup).post(jobs::back_up))
}

pub(crate) fn port(context: Arc<Context>, secret: &Secret) -> Router {
    api()
        .layer(Extension(jobs::HasSecret))
        .layer(middleware::from_fn_with_state(Arc::new(secret.admin_token()), require_token))
        .route("/healthz", get("ok\n"))
        .route(routes::READY, get(ready))
        .route("/metrics", get(metrics))
        .with_state(context)
}

/// Answers a call from someone who is known to be an admin.
pub(crate) async fn call(context: Arc<Context>, call: AdminCall) -> Outcome<AdminReply> {
    let request = Request::builder().method(call.method.as_str()).uri(call.path);
    let request = request.body(Body::from(call.body)).map_err(Refusal::bad_value)?;
    let Ok(response) = api().with_state(context).oneshot(request).await;
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), MAX_BLOCK_BYTES).await;
    let body = body.map_err(|_| Refusal::over_limit("bytes in an answer", MAX_BLOCK_BYTES))?;
    Ok(AdminReply { status, body })
}

async fn require_token(State(token): State<Arc<String>>, request: Request, next: Next) -> Response {
    let given = bearer_token(request.headers()).unwrap_or_default();
    if given.as_bytes().ct_eq(token.as_bytes()).into() {
        return next.run(request).await;
    }
    error(
        StatusCode::UNAUTHORIZED,
        "this needs the admin token of this broker's secret; check that --data and --admin-listen are those of one broker",
    )
}

fn parse<T: DeserializeOwned>(body: &Bytes) -> Outcome<T> {
    serde_json::from_slice(body)
        .map_err(|error| Refusal::bad_value(format!("bad request: {error}")))
}

async fn ready(State(context): Shared) -> Response {
    let why_not = match tokio::time::timeout(READY_DEADLINE, context.store.fresh_directory()).await
    {
        _ if context.draining.is_cancelled() => "the broker is stopping",
        Ok(Ok(_)) => return "ok\n".into_response(),
        _ => "the database does not answer",
    };
    (StatusCode::SERVICE_UNAVAILABLE, Json(ErrorBody { error: why_not.into() })).into_response()
}

async fn metrics(State(context): Shared) -> impl IntoResponse {
    context.metrics.members.set(context.store.directory().accounts.len() as i64);
    context.federation.measure();
    context.distribution.iter().for_each(|service| service.measure());
    // The other metrics matter most when the database does not answer.
    let _ = tokio::time::timeout(READY_DEADLINE, context.store.measure()).await;
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], context.metrics.render())
}

async fn status(State(context): Shared) -> Outcome<Json<Status>> {
    let accounts = &context.store.fresh_directory().await?.accounts;
    Ok(Json(Status {
        key: context.keypair.public(),
        version: env!("CARGO_PKG_VERSION").into(),
        urls: context.urls.iter().map(ToString::to_string).collect(),
        peers: context.federation.own_peers(),
        nostr_key: context.distribution.as_ref().map(|service| service.nostr_key()),
        members: accounts.len() as u64,
        admins: accounts.values().filter(|account| account.role == Role::Admin).count() as u64,
    }))
}
