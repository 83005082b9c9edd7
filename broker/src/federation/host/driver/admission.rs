//! Judges an overlay's peers by their passes, and shows them this broker's: the [`Admissions`].
//!
//! A peer that is not admitted keeps its channel for a while, in which it can bring the decisions that
//! admit it, hear of its removal, or show another pass.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lofleet_membership::Admission;
use lofleet_overlay::{Access, Frame, LinkId};
use lofleet_store::Rules;
use lofleet_wire::{COMMITS, Credential, DECISIONS};
use tokio::time::Instant;

use super::Driver;
use crate::federation::credentials::is_admitted;
use crate::federation::link::Channel;
use crate::refusal::Outcome;

/// Shorter than a steady link lasts, so that a removed peer dials ever less often.
const REMOVED_GRACE: Duration = Duration::from_secs(8);
const UNKNOWN_GRACE: Duration = Duration::from_secs(60);
/// A radio link is free to keep, and costly to make again.
const RADIO_GRACE: Duration = Duration::from_secs(6 * 60 * 60);
/// For each overlay. The oldest makes room.
const MAX_UNADMITTED: usize = 32;

const REMOVED: &str = "its pass is of a member or a device that has been removed";
const UNKNOWN: &str =
    "it shows no member's pass; a member must sync there, or give its admin a new token";
const NO_OWN_PASS: &str =
    "this broker has no member's pass; a member must sync here, or give its admin a new token";

struct Verdict {
    access: Access,
    /// Why the peer is not admitted, and since when.
    exclusion: Option<(&'static str, Instant)>,
}

#[derive(Default)]
pub(super) struct Admissions {
    /// Those that the verdicts follow from.
    rules: Option<Arc<Rules>>,
    verdicts: BTreeMap<LinkId, Verdict>,
    /// What this broker shows, and what each channel has last been shown.
    own: Vec<Credential>,
    shown: BTreeMap<LinkId, Vec<Credential>>,
}

impl Admissions {
    pub(super) fn access(&self, link: LinkId) -> Access {
        self.verdicts.get(&link).map_or(Access::Decisions(0), |verdict| verdict.access)
    }

    pub(super) fn exclusion(&self, link: LinkId) -> Option<&'static str> {
        Some(self.verdicts.get(&link)?.exclusion?.0)
    }

    pub(super) fn own_problem(&self) -> Option<&'static str> {
        let is_governed = self.rules.as_ref().is_some_and(|rules| rules.is_governed());
        (is_governed && !self.has_own_pass()).then_some(NO_OWN_PASS)
    }

    pub(super) fn choose_again(&mut self) {
        self.own.clear();
    }

    pub(super) fn forget(&mut self, link: LinkId) {
        self.verdicts.remove(&link);
        self.shown.remove(&link);
    }

    fn has_own_pass(&self) -> bool {
        self.rules.as_ref().is_some_and(|rules| self.own.iter().any(|it| is_admitted(rules, it)))
    }
}

impl Driver {
    /// Brings every channel in line with the overlay's rules and with the passes that it was shown.
    pub(super) async fn judge(&mut self) -> Outcome<()> {
        let (store, rules) = (&self.federation.store, self.host.governance.rules().await?);
        let before = self.admissions.rules.replace(rules.clone());
        if before.is_some_and(|before| before.refills != rules.refills) {
            store.forget_places(store.topic(self.host.overlay, COMMITS)).await?;
            self.router.refill();
        }
        self.log.judged = rules.decisions;
        self.log.carriers.passes.clear();
        if self.channels.is_empty() {
            return Ok(());
        }
        self.show_credentials().await?;
        self.tell_of_upgrade(&rules);
        let mut has_admitted = false;
        for (id, channel) in self.channels.clone() {
            let verdict = self.verdict(&rules, &channel).await;
            has_admitted |=
                verdict.access == Access::Full && self.admissions.exclusion(id).is_some();
            self.router.set_access(id, verdict.access);
            self.admissions.verdicts.insert(id, verdict);
            self.log.carriers.passes.entry(channel.link.peer).or_default().extend(channel.passes());
        }
        self.publish();
        if has_admitted {
            self.hasten_fetching().await;
        }
        let topics = if rules.is_governed() { &[DECISIONS][..] } else { &[] };
        self.router.handle_change(&mut self.log, Some(topics)).await
    }

    async fn verdict(&self, rules: &Rules, channel: &Channel) -> Verdict {
        let (peer, passes) = (channel.link.peer, channel.passes());
        if self.host.admits(rules, &peer, &passes) {
            let access =
                if rules.roster.is_deleted { Access::Decisions(u64::MAX) } else { Access::Full };
            return Verdict { access, exclusion: None };
        }
        let earlier = self.admissions.verdicts.get(&channel.id);
        let (why, count) = match (rules.admits(&passes), earlier.map(|it| it.access)) {
            (Admission::Removed, _) => (REMOVED, self.host.governance.removed_at(&passes).await),
            // It too must shut out whoever has just been removed.
            (_, Some(Access::Full)) if self.host.is_inherited(&peer) => {
                (UNKNOWN, rules.decisions.position)
            }
            (_, Some(Access::Decisions(count))) if count < u64::MAX => (UNKNOWN, count),
            _ => (UNKNOWN, 0),
        };
        let since = earlier.and_then(|it| it.exclusion).map_or_else(Instant::now, |it| it.1);
        Verdict { access: Access::Decisions(count), exclusion: Some((why, since)) }
    }

    /// A pass that the rules admit is kept, so that links carry no other until it ends.
    pub(super) async fn show_credentials(&mut self) -> Outcome<()> {
        let (federation, admissions) = (&self.federation, &mut self.admissions);
        if let Some(rules) = admissions.rules.clone().filter(|_| !admissions.has_own_pass()) {
            let hosting = self.host.hosting().clone();
            admissions.own = federation.choose_credentials(&hosting, &rules).await?;
        }
        let upstream = federation.config.upstream.as_ref().map(|it| it.key);
        for (&id, channel) in &self.channels {
            let shown = admissions.shown.entry(id).or_default();
            if *shown != admissions.own {
                shown.clone_from(&admissions.own);
                channel.send_credentials(Frame::Show, shown.clone());
                if let Some(upstream) = upstream.filter(|key| *key == channel.link.peer) {
                    let endorsed = federation.endorse(shown, &self.host.overlay.name, &upstream);
                    channel.send_credentials(Frame::Endorse, endorsed);
                }
            }
        }
        Ok(())
    }

    /// Closes the channels whose time is up, and the oldest beyond the bound.
    pub(super) fn cut_unadmitted(&mut self) {
        let verdicts = self.admissions.verdicts.iter().rev();
        let excluded = Vec::from_iter(verdicts.filter_map(|(&id, it)| Some((id, it.exclusion?))));
        for (newer, (id, (why, since))) in excluded.into_iter().enumerate() {
            let grace = match self.channels.get(&id) {
                Some(channel) if channel.link.path.is_radio() => RADIO_GRACE,
                _ if why == REMOVED => REMOVED_GRACE,
                _ => UNKNOWN_GRACE,
            };
            if newer >= MAX_UNADMITTED || since.elapsed() >= grace {
                self.router.handle_lost_link(id, self.federation.now());
                self.forget(id, why);
            }
        }
    }
}
