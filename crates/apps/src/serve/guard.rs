//! Who may call.
//!
//! The token travels in a header and never in a cookie, which a browser would add to other sites'
//! requests and give to every other port of this machine. Requests that a browser makes for another
//! site are refused besides, and so is a host name that merely resolves to loopback.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::problem::Problem;

/// An answer that has its own, such as a file, keeps that.
const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) async fn keep_other_sites_out(request: Request, next: Next) -> Response {
    let mut response = match refusal(request.headers()) {
        Some(why) => Problem(StatusCode::FORBIDDEN, why.into()).into_response(),
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn refusal(headers: &HeaderMap) -> Option<&'static str> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(HOST.as_str()).unwrap_or_default();
    let is_loopback = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    });
    let is_own = text(ORIGIN.as_str())
        .is_none_or(|origin| origin.strip_prefix("http://") == Some(host))
        && text("sec-fetch-site").is_none_or(|site| ["same-origin", "none"].contains(&site));
    match (is_loopback, is_own) {
        (false, _) => Some("call this server as 127.0.0.1 or localhost"),
        (_, false) => Some("other sites may not call this server; type or paste its address"),
        _ => None,
    }
}

pub(super) async fn require_token(
    State(token): State<Arc<str>>,
    request: Request,
    next: Next,
) -> Response {
    let shown = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| lofleet_wire::text::bearer(value.as_bytes()));
    if shown.is_some_and(|shown| shown.as_bytes().ct_eq(token.as_bytes()).into()) {
        return next.run(request).await;
    }
    let why =
        "send `Authorization: Bearer TOKEN`, with what the file api-token in the home folder holds";
    ([(WWW_AUTHENTICATE, "Bearer")], Problem(StatusCode::UNAUTHORIZED, why.into())).into_response()
}
