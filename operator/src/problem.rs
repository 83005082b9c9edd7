//! Why a Community is not ready: a [`Reason`] from a fixed set, and a message for its admin.

use std::{error::Error, fmt::Write};

/// Messages quote other programs, whose output has no bound of its own.
const MAX_MESSAGE_LEN: usize = 1024;

/// The `reason` of a false `Ready` condition, and a metric label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Starting,
    InvalidSpec,
    NameTaken,
    SecretLost,
    SecretInvalid,
    Unschedulable,
    ImageUnavailable,
    BrokerFailed,
    MembersNotApplied,
    KubernetesError,
}

impl Reason {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Starting => "Starting",
            Self::InvalidSpec => "InvalidSpec",
            Self::NameTaken => "NameTaken",
            Self::SecretLost => "SecretLost",
            Self::SecretInvalid => "SecretInvalid",
            Self::Unschedulable => "Unschedulable",
            Self::ImageUnavailable => "ImageUnavailable",
            Self::BrokerFailed => "BrokerFailed",
            Self::MembersNotApplied => "MembersNotApplied",
            Self::KubernetesError => "KubernetesError",
        }
    }

    pub(crate) fn because(self, message: impl Into<String>) -> Problem {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_LEN));
        Problem { reason: self, message }
    }
}

/// What ends a reconcile early. It is written to the status, so it never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) reason: Reason,
    pub(crate) message: String,
}

impl Problem {
    /// A failed request to the API server; `action` completes "cannot ...".
    pub(crate) fn kubernetes(action: &str, error: &kube::Error) -> Self {
        let cause = match error {
            kube::Error::Api(status) => status.message.clone(),
            other => other.to_string(),
        };
        Reason::KubernetesError.because(format!("cannot {action}: {cause}"))
    }
}

/// An error and all its causes, on one line.
pub(crate) fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let _ = write!(text, ": {cause}");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let problem = Reason::BrokerFailed.because("€".repeat(MAX_MESSAGE_LEN));
        assert_eq!(problem.message, "€".repeat(MAX_MESSAGE_LEN / 3));
    }
}
