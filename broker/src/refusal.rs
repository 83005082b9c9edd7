//! Why a request failed, as its sender is told.

use lofleet_store::{DecideError, Failure, ReadError, WriteError};
use lofleet_wire::{Digest, ResultCode, TreeTooLarge};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub(crate) code: ResultCode,
    pub(crate) detail: String,
}

pub(crate) type Outcome<T> = Result<T, Refusal>;

impl Refusal {
    pub(crate) fn new(code: ResultCode, detail: impl ToString) -> Self {
        Self { code, detail: detail.to_string() }
    }

    pub(crate) fn denied(detail: impl ToString) -> Self {
        Self::new(ResultCode::ACCESS_DENIED, detail)
    }

    pub(crate) fn bad_value(detail: impl ToString) -> Self {
        Self::new(ResultCode::BAD_VALUE, detail)
    }

    pub(crate) fn over_limit(what: &str, limit: usize) -> Self {
        Self::new(ResultCode::LIMIT_EXCEEDED, format!("the limit is {limit} {what}"))
    }

    pub(crate) fn no_block(id: Digest) -> Self {
        Self::new(ResultCode::NOT_FOUND, format!("the broker does not have block {id}"))
    }

    pub(crate) fn not_joined() -> Self {
        Self::new(ResultCode::OVERLAY_NOT_JOINED, "this login has not joined the overlay")
    }

    pub(crate) fn closing() -> Self {
        Self::new(ResultCode::CLOSING, "the connection is closing")
    }
}

/// Refuses a count above its limit.
pub(crate) fn within(count: usize, limit: usize, what: &str) -> Outcome<()> {
    if count <= limit { Ok(()) } else { Err(Refusal::over_limit(what, limit)) }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        if let Failure::Full = failure {
            return Self::new(ResultCode::STORAGE_FULL, failure);
        }
        // The cause names paths and hosts, which are the admin's business.
        tracing::warn!(error = &failure as &dyn std::error::Error, "a request failed");
        Self::new(
            ResultCode::STORAGE_FAILED,
            "the broker's storage failed; it is safe to try again",
        )
    }
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        let code = match error {
            WriteError::BlockMissing(_) => ResultCode::BLOCKS_MISSING,
            WriteError::Busy => ResultCode::BROKER_FAILED,
            WriteError::OverQuota(..) => ResultCode::QUOTA_EXCEEDED,
            WriteError::NotFound(_) => ResultCode::NOT_FOUND,
            WriteError::TreeTooLarge | WriteError::TooMany(..) => ResultCode::LIMIT_EXCEEDED,
            WriteError::Expired | WriteError::Replaced | WriteError::Governed => {
                ResultCode::BAD_VALUE
            }
            WriteError::Stale => ResultCode::STALE,
            WriteError::NotGoverned => ResultCode::NOT_MEMBER,
            WriteError::Frozen => ResultCode::ACCESS_DENIED,
            WriteError::Deleted => ResultCode::DELETED,
            WriteError::Failed(failure) => return failure.into(),
        };
        Self::new(code, error)
    }
}

impl From<DecideError> for Refusal {
    fn from(error: DecideError) -> Self {
        let code = match error {
            DecideError::Invalid(_) => ResultCode::BAD_VALUE,
            DecideError::Removed => ResultCode::REMOVED,
            DecideError::NotMember => ResultCode::NOT_MEMBER,
            DecideError::Failed(failure) => return failure.into(),
        };
        Self::new(code, error)
    }
}

impl From<ReadError> for Refusal {
    fn from(error: ReadError) -> Self {
        let code = match error {
            ReadError::BlockDamaged(_) | ReadError::EventDamaged(_) => ResultCode::DAMAGED,
            ReadError::NotFound(_) => ResultCode::NOT_FOUND,
            ReadError::HistoryTooLarge(_) => ResultCode::LIMIT_EXCEEDED,
            ReadError::CursorMismatch => ResultCode::CURSOR_MISMATCH,
            ReadError::Failed(failure) => return failure.into(),
        };
        Self::new(code, error)
    }
}

impl From<TreeTooLarge> for Refusal {
    fn from(error: TreeTooLarge) -> Self {
        Self::new(ResultCode::LIMIT_EXCEEDED, error)
    }
}
