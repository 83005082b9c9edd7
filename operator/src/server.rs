//! The operator's own admin port: `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::{Router, extract::State, http::StatusCode, routing::get};

use crate::controller::Context;

pub(crate) fn router(context: Arc<Context>) -> Router {
    // The port opens only once the API server has listed the resources, so to answer is to be
    // ready, if only to take over.
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(async || "ok\n"))
        .route("/metrics", get(metrics))
        .with_state(context)
}

async fn metrics(State(context): State<Arc<Context>>) -> Result<String, (StatusCode, String)> {
    let text = context.metrics.encode(&context.cache);
    text.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
