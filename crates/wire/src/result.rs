//! Result codes. Those up to 20 are version 0's; later ones go only to version 1 logins.

use std::fmt;

use crate::codec::Reader;
use crate::{DecodeError, Wire};

/// The outcome of a request. Codes from a newer broker decode, and count as failures.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ResultCode(pub u16);

macro_rules! codes {
    ($($(#[$meta:meta])* $code:literal $name:ident $label:literal,)*) => {
        impl ResultCode {
            $($(#[$meta])* pub const $name: Self = Self($code);)*

            /// A name from a fixed set, fit for a metric label.
            #[doc(hidden)]
            pub fn label(self) -> &'static str {
                match self.0 {
                    $($code => $label,)*
                    _ => "unknown_result",
                }
            }
        }
    };
}

codes! {
    0 OK "ok",
    1 WRITE_FAILED "write_failed",
    2 TASK_FAILED "task_failed",
    3 WRONG_STATE "wrong_state",
    4 COULD_NOT_SIGN "could_not_sign",
    5 BAD_SIGNATURE "bad_signature",
    6 ENCODING_FAILED "encoding_failed",
    7 STREAM_ITEM "stream_item",
    8 ACCESS_DENIED "access_denied",
    9 OVERLAY_NOT_JOINED "overlay_not_joined",
    10 OVERLAY_UNKNOWN "overlay_unknown",
    11 BROKER_FAILED "broker_failed",
    12 NOT_FOUND "not_found",
    13 STREAM_END "stream_end",
    /// A write may or may not have happened. Sending it again is harmless.
    14 STORAGE_FAILED "storage_failed",
    15 BLOCKS_MISSING "blocks_missing",
    16 OBJECT_UNPARSABLE "object_unparsable",
    17 BAD_VALUE "bad_value",
    18 USER_EXISTS "user_exists",
    19 REPO_KEY_REQUIRED "repo_key_required",
    20 CLOSING "closing",
    /// The log is not the one that the cursor came from.
    21 CURSOR_MISMATCH "cursor_mismatch",
    22 LIMIT_EXCEEDED "limit_exceeded",
    /// The host that was dialled is not one of the broker's.
    23 WRONG_HOST "wrong_host",
    /// Stored data failed its check.
    24 DAMAGED "damaged",
    25 QUOTA_EXCEEDED "quota_exceeded",
    26 STORAGE_FULL "storage_full",
    /// The repository's decisions have removed this member or device.
    27 REMOVED "removed",
    /// The broker has no decision that lets this connection in.
    28 NOT_MEMBER "not_member",
    /// The broker has a decision on members that the sender had not read.
    29 STALE "stale",
    /// An owner has taken the repository off this broker.
    30 MOVED "moved",
    31 DELETED "deleted",
}

impl ResultCode {
    /// The nearest code that a version 0 client knows.
    #[doc(hidden)]
    pub fn for_version_0(self) -> Self {
        match self {
            Self(0..=20) => self,
            Self::WRONG_HOST => Self::ACCESS_DENIED,
            Self::DAMAGED => Self::STORAGE_FAILED,
            Self::QUOTA_EXCEEDED | Self::STORAGE_FULL => Self::WRITE_FAILED,
            _ => Self::BAD_VALUE,
        }
    }
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (code {})", self.label().replace('_', " "), self.0)
    }
}

impl fmt::Debug for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Wire for ResultCode {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        u16::decode(input).map(Self)
    }
}
