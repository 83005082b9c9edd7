//! Why a piece of the archive's work has failed: a [`Failure`].

use axum::http::StatusCode;
use bytesize::ByteSize;
use lofleet_api::gateway::Did;

use crate::atproto::AtError;
use crate::kubo::KuboError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    At(#[from] AtError),
    #[error(transparent)]
    Kubo(#[from] KuboError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the signal cannot be stored: {0}")]
    Signal(String),
    #[error("the allowlist cannot be read: {0}")]
    NoAllowlist(String),
    #[error("{0} is not on the allowlist; the admin adds it with `lofleet archive allow`")]
    Unlisted(Did),
    #[error("this instance does not trust the PDS at {0}")]
    UntrustedPds(String),
    #[error("this needs you to sign in")]
    NoSession,
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Absent(&'static str),
    #[error("it is larger than the {} that this instance takes for a file", ByteSize(*.0))]
    TooLarge(u64),
    #[error("it does not fit in what is left of this instance's quota of {}", ByteSize(*.0))]
    OverQuota(u64),
    #[error("{0}; try again later")]
    Busy(&'static str),
    #[error("{0}")]
    Unavailable(&'static str),
    #[error("this instance's operator has a direct pin on it, and must make that recursive")]
    PinnedDirectly,
    #[error("Kubo cannot pin it, as when it collects garbage meanwhile; upload it again")]
    Unpinnable(#[source] KuboError),
}

impl Failure {
    pub(crate) const NO_ITEM: Self =
        Self::Absent("this instance knows no such item; it may have been withdrawn");

    pub(crate) fn describe(&self) -> String {
        lofleet_wire::text::describe(self)
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::NoSession | Self::At(AtError::SignedOut(_)) => StatusCode::UNAUTHORIZED,
            Self::Unlisted(_) | Self::UntrustedPds(_) | Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::Invalid(_) | Self::At(AtError::UnknownHandle(_)) => StatusCode::BAD_REQUEST,
            Self::Absent(_) => StatusCode::NOT_FOUND,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::OverQuota(_) => StatusCode::INSUFFICIENT_STORAGE,
            Self::Busy(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::PinnedDirectly => StatusCode::CONFLICT,
            Self::At(_)
            | Self::Kubo(_)
            | Self::NoAllowlist(_)
            | Self::Unavailable(_)
            | Self::Unpinnable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Store(_) | Self::Signal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}
