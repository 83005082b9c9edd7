//! What another bridge has, and what has come of asking for it: its [`Offers`]. It does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_api::gateway::radicle::RepoId;
use lofleet_wire::Wire;
use tokio::time::Instant;

use crate::retry::Retry;
use crate::wire::{Catalogue, Change, MAX_REPOS, Short, digest};

const LONGEST_PAUSE: Duration = Duration::from_secs(900);

/// How things stand here with a repository that is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Need {
    /// `None` if it is not here.
    pub(crate) state: Option<Short>,
    /// Changes with what is wanted of it.
    pub(crate) wish: Short,
}

pub(crate) struct Asked {
    pub(crate) change: Change,
    need: Need,
    /// Whether the last try was for the same state.
    pub(crate) is_repeat: bool,
}

pub(crate) enum Outcome {
    Done,
    /// It is asked for again when something changes here or there.
    Declined(String),
    /// It is asked for again after a pause.
    Failed(String),
}

#[derive(Default)]
struct Offer {
    state: Short,
    last: Option<(Short, Need, Outcome)>,
    retry: Retry,
}

#[derive(Default)]
pub(crate) struct Offers(BTreeMap<RepoId, Offer>);

impl Offer {
    fn is_due(&self, now: Instant, need: Need) -> bool {
        match self.last.as_ref().filter(|it| it.0 == self.state && it.1.wish == need.wish) {
            _ if need.state == Some(self.state) => false,
            None => true,
            // Ours has more, or has lost it all since.
            Some((_, then, Outcome::Done)) => then.state.is_some() && need.state.is_none(),
            Some((_, then, Outcome::Declined(_))) => *then != need,
            Some((_, _, Outcome::Failed(_))) => self.retry.is_due(now),
        }
    }
}

impl Offers {
    pub(crate) fn digest(&self) -> Short {
        digest(&Catalogue::from_iter(self.0.iter().map(|(id, it)| (*id, it.state))).to_bytes())
    }

    pub(crate) fn handle_catalogue(&mut self, catalogue: Catalogue) {
        self.0.retain(|repo, _| catalogue.contains_key(repo));
        catalogue.into_iter().for_each(|(repo, state)| self.handle_change(Change { repo, state }));
    }

    pub(crate) fn handle_change(&mut self, Change { repo, state }: Change) {
        if self.0.len() < MAX_REPOS || self.0.contains_key(&repo) {
            self.0.entry(repo).or_default().state = state;
        }
    }

    /// The one that has failed least goes first, so that none holds up the rest.
    pub(crate) fn next(
        &self,
        now: Instant,
        need: impl Fn(&RepoId) -> Option<Need>,
    ) -> Option<Asked> {
        let needed = self.0.iter().filter_map(|(repo, offer)| Some((*repo, offer, need(repo)?)));
        let due = needed.filter(|(_, offer, need)| offer.is_due(now, *need));
        let (repo, offer, need) = due.min_by_key(|it| it.1.retry.failures)?;
        let is_repeat = offer.last.as_ref().is_some_and(|it| it.0 == offer.state);
        Some(Asked { change: Change { repo, state: offer.state }, need, is_repeat })
    }

    pub(crate) fn handle_outcome(&mut self, now: Instant, asked: Asked, outcome: Outcome) {
        let Some(offer) = self.0.get_mut(&asked.change.repo) else { return };
        let has_failed = matches!(outcome, Outcome::Failed(_));
        if !has_failed || !asked.is_repeat {
            offer.retry = Retry::default();
        }
        if has_failed {
            offer.retry.put_off(now, LONGEST_PAUSE);
        }
        offer.last = Some((asked.change.state, asked.need, outcome));
    }

    /// There is a new link or session. If it `is_fast`, it may carry what was declined.
    pub(crate) fn encourage(&mut self, is_fast: bool) {
        for offer in self.0.values_mut() {
            offer.retry = Retry::default();
            offer.last.take_if(|it| is_fast && matches!(it.2, Outcome::Declined(_)));
        }
    }

    pub(crate) fn waiting(
        &self,
        need: impl Fn(&RepoId) -> Option<Need>,
    ) -> impl Iterator<Item = (RepoId, &str)> {
        self.0.iter().filter_map(move |(repo, offer)| match &offer.last {
            Some((_, _, Outcome::Declined(why) | Outcome::Failed(why))) => {
                (need(repo)?.state != Some(offer.state)).then_some((*repo, &why[..]))
            }
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPO: RepoId = RepoId([1; 20]);
    const BEHIND: Need = Need { state: Some([1; 8]), wish: [0; 8] };
    const MOVED: Need = Need { state: Some([3; 8]), ..BEHIND };

    fn after(outcome: Outcome, now: Instant) -> Offers {
        let mut offers = Offers::default();
        offers.handle_catalogue([(REPO, [2; 8])].into());
        assert!(offers.next(now, |_| None).is_none());
        let asked = offers.next(now, |_| Some(BEHIND)).unwrap();
        offers.handle_outcome(now, asked, outcome);
        offers
    }

    fn is_due(offers: &Offers, now: Instant, need: Need) -> bool {
        offers.next(now, |_| Some(need)).is_some()
    }

    #[test]
    fn what_is_done_is_asked_for_again_only_if_there_may_be_more() {
        let now = Instant::now();
        let mut offers = after(Outcome::Done, now);
        let needs =
            [BEHIND, MOVED, Need { wish: [1; 8], ..BEHIND }, Need { state: None, ..BEHIND }];
        assert_eq!(needs.map(|need| is_due(&offers, now, need)), [false, false, true, true]);
        offers.handle_change(Change { repo: REPO, state: [3; 8] });
        assert_eq!([BEHIND, MOVED].map(|need| is_due(&offers, now, need)), [true, false]);
    }

    #[test]
    fn what_is_declined_waits_for_a_change_or_a_fast_path_and_what_has_failed_for_a_pause() {
        let (now, later) = (Instant::now(), Instant::now() + LONGEST_PAUSE);
        let mut offers = after(Outcome::Declined("large".into()), now);
        assert_eq!(Vec::from_iter(offers.waiting(|_| Some(BEHIND))), [(REPO, "large")]);
        assert_eq!(offers.waiting(|_| Some(Need { state: Some([2; 8]), ..BEHIND })).count(), 0);
        offers.encourage(false);
        assert_eq!([BEHIND, MOVED].map(|need| is_due(&offers, later, need)), [false, true]);
        offers.encourage(true);
        assert!(is_due(&offers, now, BEHIND));
        let offers = after(Outcome::Failed("cut".into()), now);
        assert_eq!([now, later].map(|time| is_due(&offers, time, BEHIND)), [false, true]);
    }
}
