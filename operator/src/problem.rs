//! What is wrong with a resource: a [`Reason`] from a fixed set, and a message for its admin.

/// Messages quote other programs, whose output has no bound of its own. An Event takes no more.
const MAX_MESSAGE_LEN: usize = 1024;

macro_rules! reasons {
    ($($name:ident => $advice:expr,)*) => {
        /// The `reason` of a condition that is not true, and a metric label.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Reason { $($name,)* }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$name,)*];

            pub(crate) fn as_str(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }

            /// What an admin should do, unless this is what they asked for.
            pub(crate) fn advice(self) -> Option<&'static str> {
                match self { $(Self::$name => $advice,)* }
            }
        }
    };
}

reasons! {
    Paused => None,
    Stopped => None,
    NoBackupYet => None,
    Starting => Some("wait; if it lasts, `kubectl get events` says why"),
    Restoring => Some("wait; `kubectl logs job/NAME-restore` follows it"),
    Moving => Some("wait; `kubectl logs job/NAME-move` follows it"),
    InvalidSpec => Some("correct the spec; no part of it is applied until then"),
    NameTaken => Some("remove the other object, or rename this resource"),
    SecretMissing => Some("create the Secret, or correct its name and key in the spec"),
    SecretInvalid => Some("correct the Secret; the change takes effect by itself"),
    SecretLost => Some("put the recovery kit in a Secret, and name that in spec.secretFrom"),
    VolumeLost => Some("bring the claim back, or restore a backup into a new Community"),
    StorageUnavailable => Some("check the database's URL, the bucket and its key, and that both \
        services run"),
    RestoreFailed => Some("correct spec.restore, the storage or their Secrets; it is tried again \
        by itself"),
    MoveFailed => Some("correct the database, the bucket or their Secrets; the volume is unharmed"),
    Unschedulable => Some("check the storage class, the size, spec.resources and spec.pod"),
    ImageUnavailable => Some("push or load the image, or correct its name and pull secrets"),
    BrokerFailed => Some("correct what the message names; `kubectl logs --previous` has more"),
    MembersNotApplied => Some("let the operator reach the brokers' port 3013"),
    KubernetesError => Some("correct what the API server names; it is tried again by itself"),
    BackupFailed => Some("correct spec.backup, then run `kubectl create job NAME-now --from \
        cronjob/NAME`"),
    NoCommunity => Some("apply the Community, or name one of this namespace in spec.community"),
    CommunityNotReady => Some("see to the Community first"),
    Duplicate => Some("merge the two Overlays into one"),
    PeerUnlinked => Some("check that the peer hosts the same token, and that its port 3014 can \
        be reached"),
    IdentityLost => Some("put the exported identity in a Secret, and name that in \
        spec.identityFrom"),
    WaitingForRadio => Some("plug a radio in, and choose it in the chart's devicePlugin.ports; the \
        plugin's log lists the ports"),
    RadioLost => Some("check the cable and the power; the pod is replaced by itself"),
    RadioDenied => Some("add the port's group to spec.radio.supplementalGroups"),
    NotAnRnode => Some("flash the RNode firmware, or narrow the chart's devicePlugin.ports"),
    RadioFailed => Some("choose settings that the board can do, or reset it"),
    GatewayFailed => Some("correct what the message names; `kubectl logs NAME-gateway-0` has more"),
    GatewayUnreachable => Some("let the operator reach the gateway's port 3015"),
    KuboUnavailable => Some("check that Kubo runs, and that spec.archive.kubo is its RPC"),
    AllowlistUnavailable => Some("check spec.archive.admin and .allow, and that the pod reaches the \
        admin's PDS"),
    RadicleNodeDown => Some("read the pod's log, and check that its volume has room"),
    RadicleBehind => Some("give the seed a backbone to that node, or raise spec.radicle.airtimeBudget"),
    ArchiveBehind => Some("correct what the message names; it is tried again by itself"),
}

impl Reason {
    pub(crate) fn because(self, message: impl Into<String>) -> Problem {
        Problem { reason: self, message: bounded(message.into()) }
    }
}

pub(crate) fn bounded(mut message: String) -> String {
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_LEN));
    message
}

/// What ends a reconcile early. It is written to the status, so it never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub(crate) reason: Reason,
    pub(crate) message: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let problem = Reason::BrokerFailed.because("€".repeat(MAX_MESSAGE_LEN));
        assert_eq!(problem.message, "€".repeat(MAX_MESSAGE_LEN / 3));
    }

    #[test]
    fn the_manual_explains_every_reason() {
        let manual = include_str!("../../docs/runbooks.md");
        for reason in Reason::ALL {
            assert!(manual.contains(&format!("`{}`", reason.as_str())), "{reason:?}");
        }
    }
}
