//! The gateway's admin port. Health, metrics and status are open; signals need the admin token.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};
use lofleet_api::gateway::{Address, Status};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::sync::{mpsc, oneshot};

use crate::Kind;
use crate::hub::{Answer, Input};
use crate::metrics::Metrics;

pub(crate) const STATUS: &str = "/status";
pub(crate) const SIGNALS: &str = "/admin/v0/signals";
const MAX_BODY_BYTES: usize = 64 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct NewNote {
    pub(crate) text: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListedSignal {
    /// The gateway that signed it, and its name if it is a peer.
    pub address: Address,
    pub peer: Option<String>,
    pub number: u32,
    pub kind: u8,
    /// In hex.
    pub body: String,
    /// The body of a note.
    pub text: Option<String>,
    /// Unix seconds, by this gateway's clock.
    pub stored_at: i64,
}

pub(crate) struct Admin {
    pub(crate) hub: mpsc::Sender<Input>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) token: String,
}

type Reply<T> = Result<T, (StatusCode, String)>;
type Shared = State<Arc<Admin>>;

impl Admin {
    pub(crate) fn router(self) -> Router {
        Router::new()
            .route("/healthz", get(async |admin| status(admin).await.map(|_| "ok\n")))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route(STATUS, get(status))
            .route(SIGNALS, get(signals).post(note))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(Arc::new(self))
    }

    async fn ask<T>(&self, input: impl FnOnce(Answer<T>) -> Input) -> Reply<Json<T>> {
        let (answer, answered) = oneshot::channel();
        let _ = self.hub.send(input(answer)).await;
        let stopping = |_| (StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping".into());
        answered
            .await
            .map_err(stopping)?
            .map(Json)
            .map_err(|why| (StatusCode::UNPROCESSABLE_ENTITY, why))
    }

    fn authorize(&self, headers: &HeaderMap) -> Reply<()> {
        let given = headers.get(header::AUTHORIZATION).map(|it| it.as_bytes()).unwrap_or_default();
        let is_right: bool = lofleet_wire::text::bearer(given)
            .unwrap_or_default()
            .as_bytes()
            .ct_eq(self.token.as_bytes())
            .into();
        let refusal = "the token is not that of this gateway's identity";
        is_right.then_some(()).ok_or((StatusCode::UNAUTHORIZED, refusal.into()))
    }
}

async fn status(State(admin): Shared) -> Reply<Json<Status>> {
    admin.ask(Input::Status).await
}

async fn ready(admin: Shared) -> Reply<&'static str> {
    let refusal = (StatusCode::SERVICE_UNAVAILABLE, format!("not ready; {STATUS} says why\n"));
    status(admin).await?.is_ready().then_some("ok\n").ok_or(refusal)
}

async fn metrics(admin: Shared) -> Reply<String> {
    status(admin.clone()).await.map(|_| admin.metrics.render())
}

async fn signals(State(admin): Shared, headers: HeaderMap) -> Reply<Json<Vec<ListedSignal>>> {
    admin.authorize(&headers)?;
    admin.ask(Input::Signals).await
}

async fn note(
    State(admin): Shared,
    headers: HeaderMap,
    Json(note): Json<NewNote>,
) -> Reply<Json<ListedSignal>> {
    admin.authorize(&headers)?;
    admin.ask(|answer| Input::Signal(Kind::NOTE, note.text.into(), answer)).await
}
