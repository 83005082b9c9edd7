//! A failure as the API answers it: a status, and `{"error": "..."}`.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures::stream::{Fuse, poll_fn};
use futures::{StreamExt, TryStreamExt};
use lofleet_client::{ReadError, RepositoryError, StorageError, SyncError, WriteError};
use parking_lot::Mutex;

use crate::describe;
use crate::docs::DocError;
use crate::files::{NameError, RemoveError, VersionError};

const MAX_HEARING: Duration = Duration::from_secs(30);
const MAX_REJECTION_BYTES: usize = 4096;

pub(super) type Answer<T = Json<serde_json::Value>> = Result<T, Problem>;

pub(super) struct Problem(pub(super) StatusCode, pub(super) String);

impl Problem {
    pub(super) fn new(status: StatusCode, error: &dyn std::error::Error) -> Self {
        Self(status, describe(error))
    }

    pub(super) fn internal(error: &dyn std::error::Error) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    }

    pub(super) fn bad(why: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, why.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({"error": self.1}))).into_response()
    }
}

/// Reads the rest of a refused request's body. Many clients read no answer until they have sent all.
pub(super) async fn hear_out(request: Request, next: Next) -> Response {
    if request.headers().contains_key(EXPECT) {
        return next.run(request).await;
    }
    let (head, body) = request.into_parts();
    let body = Arc::new(Mutex::new(body.into_data_stream().fuse()));
    let share = |body: Arc<Mutex<Fuse<_>>>| poll_fn(move |cx| body.lock().poll_next_unpin(cx));
    let response =
        next.run(Request::from_parts(head, Body::from_stream(share(body.clone())))).await;
    if !response.status().is_success() {
        let _ = tokio::time::timeout(MAX_HEARING, share(body).try_for_each(async |_| Ok(()))).await;
    }
    response
}

/// Gives the router's own refusals the same form.
pub(super) async fn in_one_form(request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    let is_json =
        response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, MAX_REJECTION_BYTES).await.unwrap_or_default();
    let why = match String::from_utf8_lossy(&text) {
        why if why.is_empty() => "there is no such operation; see /openapi.json".into(),
        why => why.into_owned(),
    };
    head.headers.remove(CONTENT_LENGTH);
    head.headers.remove(CONTENT_TYPE);
    (head.headers, Problem(head.status, why)).into_response()
}

impl From<StorageError> for Problem {
    fn from(error: StorageError) -> Self {
        Self::internal(&error)
    }
}

impl From<NameError> for Problem {
    fn from(error: NameError) -> Self {
        Self::bad(error)
    }
}

impl From<VersionError> for Problem {
    fn from(error: VersionError) -> Self {
        match error {
            VersionError::Unknown(_) => Self::new(StatusCode::NOT_FOUND, &error),
            VersionError::Ambiguous(_) => Self::bad(error),
        }
    }
}

impl From<SyncError> for Problem {
    fn from(error: SyncError) -> Self {
        let status = match &error {
            SyncError::Storage(_) => StatusCode::INTERNAL_SERVER_ERROR,
            SyncError::Revoked | SyncError::Deleted | SyncError::Locked => StatusCode::FORBIDDEN,
            SyncError::NoRoom { .. } => StatusCode::BAD_GATEWAY,
            SyncError::Broker(cause) if !cause.is_temporary() => StatusCode::BAD_GATEWAY,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, &error)
    }
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        let status = match error {
            ReadError::NotDownloaded => StatusCode::SERVICE_UNAVAILABLE,
            ReadError::Expired => StatusCode::NOT_FOUND,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, &error)
    }
}

impl From<WriteError> for Problem {
    fn from(error: WriteError) -> Self {
        use WriteError::*;
        let status = match error {
            Storage(_) => StatusCode::INTERNAL_SERVER_ERROR,
            NotWriter | NotOwner | Outranked | Revoked | Deleted | SharingOff => {
                StatusCode::FORBIDDEN
            }
            Source(_) | LengthChanged | UnusableKey(_) | NotMember(_) => StatusCode::BAD_REQUEST,
            TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, &error)
    }
}

impl From<RemoveError> for Problem {
    fn from(error: RemoveError) -> Self {
        match error {
            RemoveError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, &error),
            RemoveError::Commit(error) => error.into(),
        }
    }
}

impl From<RepositoryError> for Problem {
    fn from(error: RepositoryError) -> Self {
        match error {
            RepositoryError::Write(error) => error.into(),
            RepositoryError::Storage(error) => error.into(),
            RepositoryError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, &error),
            RepositoryError::NameTaken(_) => Self::new(StatusCode::CONFLICT, &error),
            RepositoryError::Locked => Self(
                StatusCode::FORBIDDEN,
                "this needs your password; run `lofleet repo join`".into(),
            ),
            _ => Self::new(StatusCode::BAD_REQUEST, &error),
        }
    }
}

impl From<DocError> for Problem {
    fn from(error: DocError) -> Self {
        match error {
            DocError::Write(error) => error.into(),
            DocError::Storage(error) => error.into(),
            DocError::UnknownVersion(_) | DocError::NoConflict(_) | DocError::NoDocument(_) => {
                Self::new(StatusCode::NOT_FOUND, &error)
            }
            DocError::CompactedVersion(_) => Self::new(StatusCode::GONE, &error),
            DocError::NoValue(_) | DocError::NotText(_) | DocError::BeyondText { .. } => {
                Self::new(StatusCode::CONFLICT, &error)
            }
            _ => Self::new(StatusCode::BAD_REQUEST, &error),
        }
    }
}
