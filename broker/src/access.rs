//! What one connection may do in one overlay: its [`Access`], which is judged afresh whenever the
//! overlay's rules change.

use std::sync::Arc;

use lofleet_membership::Admission;
use lofleet_store::{Governance, Rules, WriteError};
use lofleet_wire::{Cursor, Pass, ResultCode};
use parking_lot::Mutex;

use crate::refusal::{Outcome, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The overlay has no decisions, so its secret is enough.
    Open,
    Member,
    Frozen,
    NotEntered,
    /// A decision that is still to come may admit it.
    Unknown,
    Removed,
    Deleted,
}

impl Standing {
    /// For someone who has shown these passes. A frozen overlay counts as open.
    pub(crate) fn of(rules: &Rules, passes: &[Pass]) -> Self {
        match rules.admits(passes) {
            _ if !rules.is_governed() => Self::Open,
            _ if passes.is_empty() => Self::NotEntered,
            _ if rules.roster.is_deleted => Self::Deleted,
            Admission::Member(_) => Self::Member,
            Admission::Unknown => Self::Unknown,
            Admission::Removed => Self::Removed,
        }
    }

    pub(crate) fn is_in(self) -> bool {
        matches!(self, Self::Open | Self::Member)
    }

    pub(crate) fn check(self) -> Outcome<()> {
        Err(match self {
            Self::Open | Self::Member => return Ok(()),
            Self::Frozen => WriteError::Frozen.into(),
            Self::Deleted => WriteError::Deleted.into(),
            Self::NotEntered => Refusal::denied(
                "this repository needs a newer Lofleet, which shows whose member it is; install one",
            ),
            Self::Unknown => Refusal::new(
                ResultCode::NOT_MEMBER,
                "no decision here admits this member or device; ask whoever invited you to sync",
            ),
            Self::Removed => Refusal::new(
                ResultCode::REMOVED,
                "this member or device has been removed from the repository; an owner can invite again",
            ),
        })
    }

    /// Like [`Self::check`], for what only a governed overlay allows.
    pub(crate) fn check_member(self) -> Outcome<()> {
        if self == Self::Open { Err(WriteError::NotGoverned.into()) } else { self.check() }
    }
}

#[derive(Default)]
struct Shown {
    pass: Option<Pass>,
    /// What the pass was worth at this end of the log of decisions.
    judged: Option<(Cursor, Standing)>,
}

pub(crate) struct Access {
    pub(crate) governance: Governance,
    /// Whether it came by `Freeze`, and so reads a frozen overlay.
    pub(crate) is_upgrading: bool,
    shown: Mutex<Shown>,
}

impl Access {
    pub(crate) fn new(governance: Governance, is_upgrading: bool) -> Arc<Self> {
        Arc::new(Self { governance, is_upgrading, shown: Mutex::default() })
    }

    /// The caller has checked that the pass is for this login.
    pub(crate) fn show(&self, pass: Pass) {
        *self.shown.lock() = Shown { pass: Some(pass), judged: None };
    }

    pub(crate) fn pass(&self) -> Option<Pass> {
        self.shown.lock().pass.clone()
    }

    pub(crate) fn under(&self, rules: &Rules) -> Standing {
        if rules.is_frozen && !self.is_upgrading {
            return Standing::Frozen;
        }
        let Shown { pass, judged } = &mut *self.shown.lock();
        judged.take_if(|(end, _)| *end != rules.decisions);
        judged.get_or_insert_with(|| (rules.decisions, Standing::of(rules, pass.as_slice()))).1
    }

    /// By the rules as last read.
    pub(crate) fn standing(&self) -> Standing {
        self.governance.known().map_or(Standing::Unknown, |rules| self.under(&rules))
    }

    /// The rules that admit it. Nobody is refused on the strength of a replica's old copy.
    pub(crate) async fn require(&self) -> Outcome<Arc<Rules>> {
        let mut rules = self.governance.rules().await?;
        if !self.under(&rules).is_in() {
            rules = self.governance.current().await?;
        }
        self.under(&rules).check().map(|()| rules)
    }
}
