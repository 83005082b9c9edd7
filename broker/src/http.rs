//! The routes of the client port.

mod blocks;
mod public;
mod upgrade;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use lofleet_api::ErrorBody;
use lofleet_wire::ResultCode;

use crate::context::Context;
use crate::gate::Ticket;
use crate::refusal::Refusal;

pub(crate) fn router(context: Arc<Context>) -> Router {
    Router::new()
        .route(
            "/v0/overlays/{overlay}/blocks/{block}",
            get(blocks::get).put(blocks::put).options(preflight),
        )
        .layer(middleware::map_response(allow_any_origin))
        .fallback(other)
        .with_state(context)
}

/// A WebSocket may have any path: a proxy may serve the broker below one, and lofire-rs dials any.
async fn other(
    State(context): State<Arc<Context>>,
    Extension(ticket): Extension<Arc<Ticket>>,
    request: Request,
) -> Response {
    // Some clients offer HTTP/2 in the same header.
    let upgrade = request.headers().get(header::UPGRADE).map(|it| it.as_bytes());
    if request.uri().path() == "/"
        || upgrade.is_some_and(|it| it.eq_ignore_ascii_case(b"websocket"))
    {
        upgrade::accept(context, ticket, request)
    } else {
        public::answer(context, ticket, request).await
    }
}

/// A page gains nothing without a token, and browsers send none by themselves.
async fn allow_any_origin(response: Response) -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "accept-ranges, content-range, etag"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, response)
}

async fn preflight() -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT"),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "authorization, content-type, if-none-match, if-range, range",
        ),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers)
}

pub(crate) fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    lofleet_wire::text::bearer(headers.get(header::AUTHORIZATION)?.as_bytes())
}

pub(crate) fn error(status: StatusCode, text: impl ToString) -> Response {
    let mut response = (status, Json(ErrorBody { error: text.to_string() })).into_response();
    if status == StatusCode::UNAUTHORIZED {
        let challenge = header::HeaderValue::from_static("Bearer");
        response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.code {
            ResultCode::BAD_SIGNATURE => StatusCode::UNAUTHORIZED,
            ResultCode::ACCESS_DENIED
            | ResultCode::OVERLAY_NOT_JOINED
            | ResultCode::REMOVED
            | ResultCode::NOT_MEMBER => StatusCode::FORBIDDEN,
            ResultCode::DELETED => StatusCode::GONE,
            ResultCode::NOT_FOUND => StatusCode::NOT_FOUND,
            ResultCode::WRONG_STATE => StatusCode::CONFLICT,
            ResultCode::BAD_VALUE => StatusCode::BAD_REQUEST,
            ResultCode::LIMIT_EXCEEDED => StatusCode::PAYLOAD_TOO_LARGE,
            ResultCode::QUOTA_EXCEEDED | ResultCode::STORAGE_FULL => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            ResultCode::STORAGE_FAILED | ResultCode::CLOSING => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        error(status, self.detail)
    }
}
