//! A [`Refusal`]: an HTTP status and its reason.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use lofleet_api::ErrorBody;
use lofleet_store::{Failure, ReadError, WriteError};
use lofleet_wire::text::describe;

use crate::download::Miss;
use crate::tokens::TokenError;
use crate::{DownloadError, WebError};

const MAX_HEADER_CHARS: usize = 500;

pub(super) type Outcome<T> = Result<T, Refusal>;

#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    pub(super) reason: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string() }
    }

    pub(super) fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(super) fn forbidden(reason: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub(super) fn not_found(reason: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    pub(super) fn unavailable(reason: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }

    pub(super) fn no_route() -> Self {
        Self::not_found("there is no such route")
    }

    pub(super) fn stopping() -> Self {
        Self::unavailable("the broker is stopping")
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let plain = self.reason.chars().map(|c| if c.is_ascii_graphic() { c } else { ' ' });
        let reason = [("x-reason", String::from_iter(plain.take(MAX_HEADER_CHARS)))];
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Nostr")]);
        (self.status, reason, challenge, Json(ErrorBody { error: self.reason })).into_response()
    }
}

impl From<TokenError> for Refusal {
    fn from(error: TokenError) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, error)
    }
}

/// The cause is for the admin, and not for a stranger.
impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        tracing::warn!(error = describe(&failure), "cannot serve public data");
        match failure {
            Failure::Full => Self::new(StatusCode::INSUFFICIENT_STORAGE, failure),
            _ => Self::unavailable("the broker's storage failed; try again"),
        }
    }
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Failed(failure) => failure.into(),
            WriteError::OverQuota(..) | WriteError::TooMany(..) => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, error)
            }
            _ => Self::unavailable("the blob was deleted or damaged meanwhile; try again"),
        }
    }
}

impl From<ReadError> for Refusal {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Failed(failure) => failure.into(),
            _ => Self::unavailable("the blob was deleted or damaged meanwhile; try again"),
        }
    }
}

impl From<WebError> for Refusal {
    fn from(error: WebError) -> Self {
        let is_absent = error.status() == Some(StatusCode::NOT_FOUND);
        Self::new(
            if is_absent { StatusCode::NOT_FOUND } else { StatusCode::BAD_GATEWAY },
            describe(&error),
        )
    }
}

impl From<DownloadError> for Refusal {
    fn from(error: DownloadError) -> Self {
        let is_absent = |miss: &Miss| match miss {
            Miss::Web(error) => error.status() == Some(StatusCode::NOT_FOUND),
            other => matches!(other, Miss::Swarm(_)),
        };
        let status = match &error {
            DownloadError::Unavailable(misses) if misses.iter().all(is_absent) => {
                StatusCode::NOT_FOUND
            }
            DownloadError::Unavailable(_) => StatusCode::BAD_GATEWAY,
            DownloadError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            DownloadError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            DownloadError::Disk(_) => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self::new(status, describe(&error))
    }
}
