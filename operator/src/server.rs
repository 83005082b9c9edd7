//! The operator's own admin port: `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::{Router, extract::State, http::StatusCode, routing::get};
use kube::runtime::reflector::Store;

use crate::community::{Context, Watched};

#[derive(Clone)]
struct Shared {
    context: Arc<Context>,
    communities: Store<Watched>,
}

pub(crate) fn router(context: Arc<Context>, communities: Store<Watched>) -> Router {
    // The port opens only once the API server has listed Communities, so to answer is to be ready.
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(async || "ok\n"))
        .route("/metrics", get(metrics))
        .with_state(Shared { context, communities })
}

async fn metrics(State(shared): State<Shared>) -> Result<String, (StatusCode, String)> {
    let communities = shared.communities.state();
    let ready = communities
        .iter()
        .filter_map(|watched| watched.0.as_ref().ok()?.status.as_ref()?.ready())
        .filter(|condition| condition.status == "True")
        .count();
    let text = shared.context.metrics.encode(ready, communities.len() - ready);
    text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
