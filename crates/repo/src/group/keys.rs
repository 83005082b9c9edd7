//! Which content keys a member has, which of them to send under, and what the others lack of it.
//!
//! A key is *safe* if every decision that hands it out follows every removal. Whoever has such a key
//! knows of those removals, and so gives it to nobody who is out. Before sending, a member makes sure
//! that each member and device has a right envelope for a safe key, and that it unwraps all the others.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lofleet_membership::{Ledger, Rank};
use lofleet_wire::{
    Act, Blind, Decision, Digest, KeyEnvelope, KeyId, KeyShare, KeyWrap, Keypair, PubKey,
};

use super::{Group, Learned};
use crate::ContentKey;

/// With as many wraps, these fit one decision.
const MAX_ENVELOPES: usize = 2048;

#[derive(Default)]
pub(super) struct Keys {
    pub(super) known: HashMap<KeyId, ContentKey>,
    /// The decisions that hand out each key.
    shares: HashMap<KeyId, Vec<Digest>>,
    by_rank: BTreeMap<Rank, KeyId>,
    /// Wraps that have been opened, by the key that they are under.
    unwraps: HashMap<KeyId, HashSet<KeyId>>,
    /// See [`Learned::Unopened`].
    pub(super) unopened: HashSet<Digest>,
}

/// What it takes for all members to read what is sent under a key, and all that came before.
pub struct KeyPlan {
    /// The decisions to make.
    pub shares: Vec<KeyShare>,
    /// The pseudonyms that then have a right envelope.
    pub served: BTreeSet<PubKey>,
}

impl Keys {
    pub(super) fn add_share(&mut self, ledger: &Ledger, decision: Digest, key: KeyId) {
        let shares = self.shares.entry(key).or_default();
        self.by_rank
            .extend(ledger.rank(&decision).filter(|_| shares.is_empty()).map(|it| (it, key)));
        shares.push(decision);
    }

    pub(super) fn learn(&mut self, ledger: &Ledger, key: ContentKey, learned: &mut Vec<Learned>) {
        let mut new = vec![key];
        while let Some(key) = new.pop() {
            if self.known.insert(key.id(), key).is_none() {
                learned.push(Learned::Key(key));
                let wraps = self.shares_of(ledger, &key.id()).flat_map(|share| &share.wraps);
                let closed = wraps.filter(|wrap| !self.known.contains_key(&wrap.id));
                new.extend(closed.filter_map(|wrap| key.unwrap(wrap)));
            }
        }
    }

    pub(super) fn unwrap_share(
        &mut self,
        ledger: &Ledger,
        decision: &Decision,
        learned: &mut Vec<Learned>,
    ) {
        let Act::Key(share) = &decision.act else { return };
        let Some(key) = self.known.get(&share.id).copied() else { return };
        for inner in share.wraps.iter().filter_map(|wrap| key.unwrap(wrap)) {
            self.learn(ledger, inner, learned);
        }
    }

    /// The latest go first, since they unwrap the rest.
    pub(super) fn open_envelopes(
        &mut self,
        ledger: &Ledger,
        blind: &Blind,
        openers: &[Keypair],
        learned: &mut Vec<Learned>,
    ) {
        let closed = self.by_rank.values().rev().filter(|id| !self.known.contains_key(*id));
        let closed = Vec::from_iter(closed.copied());
        let openers = openers.iter().filter(|_| !closed.is_empty());
        let openers: HashMap<_, _> = openers.map(|it| (blind.apply(it).public(), it)).collect();
        for id in closed {
            let envelopes = self.shares_of(ledger, &id).flat_map(|share| &share.envelopes);
            let open =
                |it: &KeyEnvelope| ContentKey::from_envelope(&id, &it.sealed, openers.get(&it.to)?);
            let opened = envelopes.filter(|_| !self.known.contains_key(&id)).find_map(open);
            if let Some(key) = opened {
                self.learn(ledger, key, learned);
            }
        }
    }

    /// The decisions with an envelope for `member` that may hold a key which is not known.
    pub(super) fn untried(&self, ledger: &Ledger, member: &PubKey) -> Vec<Digest> {
        let closed = self.by_rank.values().filter(|id| !self.known.contains_key(*id));
        let decisions = closed.flat_map(|id| self.shares.get(id)).flatten().copied();
        let has_envelope = |id: &Digest| match ledger.get(id).map(|it| &it.act) {
            Some(Act::Key(share)) => share.envelopes.iter().any(|it| it.to == *member),
            _ => false,
        };
        decisions.filter(|id| !self.unopened.contains(id)).filter(has_envelope).collect()
    }

    fn shares_of<'a, 's>(
        &'s self,
        ledger: &'a Ledger,
        key: &KeyId,
    ) -> impl Iterator<Item = &'a KeyShare> + use<'a, 's> {
        let decisions = self.shares.get(key).into_iter().flatten().filter_map(|id| ledger.get(id));
        decisions.filter_map(|it| if let Act::Key(share) = &it.act { Some(share) } else { None })
    }

    /// Adds the keys that `from` unwraps, directly or through others.
    fn reach(&mut self, ledger: &Ledger, from: KeyId, reached: &mut HashSet<KeyId>) {
        let mut ahead = vec![from];
        while let Some(id) = ahead.pop() {
            let Some(key) = self.known.get(&id).filter(|_| reached.insert(id)) else { continue };
            let wraps = Vec::from_iter(self.shares_of(ledger, &id).flat_map(|share| &share.wraps));
            let opened = self.unwraps.entry(id).or_default();
            for wrap in wraps {
                if opened.contains(&wrap.id) || key.unwrap(wrap).is_some() {
                    opened.insert(wrap.id);
                    ahead.push(wrap.id);
                }
            }
        }
    }

    fn lacking_wraps(&mut self, ledger: &Ledger, key: &ContentKey) -> Vec<KeyWrap> {
        let (mut reached, mut wraps) = (HashSet::new(), Vec::new());
        self.reach(ledger, key.id(), &mut reached);
        for id in Vec::from_iter(self.by_rank.values().rev().copied()) {
            if let Some(other) = self.known.get(&id).filter(|_| !reached.contains(&id)) {
                wraps.push(key.wrap(other));
                self.reach(ledger, id, &mut reached);
            }
        }
        wraps
    }
}

impl Group {
    /// The latest key that this member has, safe or not.
    pub fn latest_key(&self) -> Option<ContentKey> {
        self.keys.by_rank.values().rev().find_map(|id| self.keys.known.get(id)).copied()
    }

    /// `excluded` are members who must not have it, though no decision here says so.
    pub fn safe_key(&self, excluded: &BTreeSet<PubKey>) -> Option<ContentKey> {
        let mut ids = self.keys.by_rank.values().rev();
        ids.find_map(|id| self.keys.known.get(id).filter(|_| self.is_safe(id, excluded))).copied()
    }

    pub fn is_safe(&self, key: &KeyId, excluded: &BTreeSet<PubKey>) -> bool {
        let mut decisions = self.keys.shares.get(key).into_iter().flatten();
        let is_excluded =
            |it: &KeyEnvelope| self.signs_for(&it.to).any(|it| excluded.contains(&it));
        let mut envelopes = self.keys.shares_of(&self.ledger, key).flat_map(|it| &it.envelopes);
        decisions.all(|id| self.ledger.follows_all_removals(id))
            && (excluded.is_empty() || !envelopes.any(is_excluded))
    }

    /// Whether the own key of `member` may open a key that this device lacks.
    pub fn has_closed_envelope(&self, member: &PubKey) -> bool {
        !self.keys.untried(&self.ledger, member).is_empty()
    }

    /// `served` are pseudonyms whose envelopes for this key have been checked before.
    pub fn plan(
        &mut self,
        key: &ContentKey,
        excluded: &BTreeSet<PubKey>,
        mut served: BTreeSet<PubKey>,
    ) -> KeyPlan {
        let mut given = HashMap::<_, Vec<_>>::new();
        for envelope in self.keys.shares_of(&self.ledger, &key.id()).flat_map(|it| &it.envelopes) {
            given.entry(envelope.to).or_default().push(&envelope.sealed);
        }
        let mut envelopes = Vec::new();
        for (to, real) in self.recipients(excluded).into_iter().filter(|it| served.insert(it.0)) {
            let Some(sealed) = key.envelope(&real) else { continue };
            if !given.get(&to).is_some_and(|given| given.contains(&&sealed)) {
                envelopes.push(KeyEnvelope { to, sealed });
            }
        }
        let wraps = self.keys.lacking_wraps(&self.ledger, key);
        let (mut envelopes, mut wraps) =
            (envelopes.chunks(MAX_ENVELOPES), wraps.chunks(MAX_ENVELOPES));
        let shares = std::iter::from_fn(|| match (envelopes.next(), wraps.next()) {
            (None, None) => None,
            (envelopes, wraps) => Some(KeyShare {
                id: key.id(),
                envelopes: envelopes.unwrap_or_default().to_vec(),
                wraps: wraps.unwrap_or_default().to_vec(),
            }),
        });
        KeyPlan { shares: shares.collect(), served }
    }
}
