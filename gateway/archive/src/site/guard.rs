//! Who is calling, and from where: the [`Visitor`].
//!
//! A page is signed in by a cookie, and takes a form only from its own origin. The API takes only a
//! bearer token, which no browser adds by itself.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::header::{ACCEPT, AUTHORIZATION, COOKIE, HOST, ORIGIN, SET_COOKIE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use lofleet_api::ErrorBody;
use lofleet_api::gateway::archive::is_loopback;

use super::{Shared, Site, api, layout};
use crate::Failure;
use crate::names::ItemId;
use crate::store::Session;

pub(super) const SESSION_COOKIE: &str = "session";

/// An answer that has its own keeps that. A form may lead on to a PDS.
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self' data:; base-uri 'none'; \
         frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

#[derive(Clone)]
pub(super) struct Visitor(pub(super) Option<Arc<Session>>);

/// A handler's failure, until it is given the form that the caller reads.
#[derive(Clone)]
struct Why(String);

impl Visitor {
    pub(super) fn session(&self) -> Result<&Session, Failure> {
        self.0.as_deref().ok_or(Failure::NoSession)
    }

    pub(super) fn did(&self) -> Option<&lofleet_api::gateway::Did> {
        self.0.as_ref().map(|session| &session.did)
    }
}

impl<S: Sync> FromRequestParts<S> for Visitor {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Ok(parts.extensions.get().cloned().unwrap_or(Self(None)))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for ItemId {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Response> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path((did, key))| Self { did, key }).map_err(|_| Failure::NO_ITEM.into_response())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status(), axum::Extension(Why(self.describe()))).into_response()
    }
}

impl Site {
    /// Browsers share cookies between the ports of a host, so each gateway has its own names.
    fn cookie_name(&self, purpose: &str) -> String {
        let prefix = if self.is_secure() { "__Host-" } else { "" };
        format!("{prefix}lofleet-{:.8}-{purpose}", self.archive.address().to_string())
    }

    fn is_secure(&self) -> bool {
        self.archive.settings.site.0.scheme() == "https"
    }

    pub(super) fn cookie<'a>(&self, headers: &'a HeaderMap, purpose: &str) -> Option<&'a str> {
        let (name, lines) = (self.cookie_name(purpose), headers.get_all(COOKIE).into_iter());
        let pairs = lines.flat_map(|line| line.as_bytes().split(|it| *it == b';'));
        let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        pairs.find(|pair| pair.0 == name).map(|pair| pair.1)
    }

    pub(super) fn set_cookie(
        &self,
        purpose: &str,
        value: &str,
        seconds: i64,
    ) -> (HeaderName, String) {
        let (name, secure) =
            (self.cookie_name(purpose), if self.is_secure() { "; Secure" } else { "" });
        let rules = format!("Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        (SET_COOKIE, format!("{name}={value}; {rules}"))
    }

    fn visitor(&self, request: &Request, is_api: bool) -> Result<Visitor, Failure> {
        let (headers, origin) = (request.headers(), self.archive.settings.site.to_string());
        if !is_api
            && !request.method().is_safe()
            && headers.get(ORIGIN).is_none_or(|it| *it != origin)
        {
            return Err(Failure::Forbidden(format!("forms are taken only from pages of {origin}")));
        }
        let token = match is_api {
            true => {
                headers.get(AUTHORIZATION).and_then(|it| lofleet_wire::text::bearer(it.as_bytes()))
            }
            false => self.cookie(headers, SESSION_COOKIE),
        };
        let session = token.map(|token| self.archive.store.session(token.trim())).transpose()?;
        Ok(Visitor(session.flatten().map(Arc::new)))
    }

    /// A PDS sends nobody back to `localhost`, whose cookies are not those of 127.0.0.1.
    fn proper_address(&self, request: &Request) -> Option<String> {
        let (site, host) =
            (&self.archive.settings.site, request.headers().get(HOST)?.to_str().ok()?);
        let is_misnamed = is_loopback(&site.0) && host.split(':').next() == Some("localhost");
        is_misnamed.then(|| Some(format!("{site}{}", request.uri().path_and_query()?))).flatten()
    }
}

pub(super) async fn admit(State(site): Shared, mut request: Request, next: Next) -> Response {
    let is_api = request.uri().path().starts_with(api::PREFIX);
    if let Some(address) = site.proper_address(&request).filter(|_| !is_api) {
        return Redirect::to(&address).into_response();
    }
    let wants_json =
        is_api || request.headers().get(ACCEPT).is_some_and(|it| it == "application/json");
    let (visitor, mut response) = match site.visitor(&request, is_api) {
        Ok(visitor) => {
            request.extensions_mut().insert(visitor.clone());
            (visitor, next.run(request).await)
        }
        Err(failure) => (Visitor(None), failure.into_response()),
    };
    if let Some(Why(error)) = response.extensions_mut().remove() {
        let status = response.status();
        response = match wants_json {
            true => (status, Json(ErrorBody { error })).into_response(),
            false => {
                (status, layout::failure(&visitor, &error, status == StatusCode::UNAUTHORIZED))
                    .into_response()
            }
        };
    }
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
