//! A [`Group`]: a repository's decisions as a member reads them, with the real keys behind the
//! pseudonyms, the content keys and the notes.

mod keys;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lofleet_membership::{Invalid, Ledger, Roster};
use lofleet_wire::{
    Act, Decision, Digest, Event, KeyId, Keypair, PubKey, Raw, Role, choice, record,
};

pub use self::keys::KeyPlan;
use self::keys::Keys;
use crate::{BranchNote, BrokerHint, ContentKey, Names, Policies, RepoSecret, SignedDevices};

/// The most members of a repository.
pub const MAX_MEMBERS: usize = 1024;

choice! {
    /// What took a member some work to find out, and is worth storing.
    pub enum Learned {
        0 => Name(Name),
        1 => Key(ContentKey),
        /// A decision that hands out a key, in no envelope that the user's own key opens.
        2 => Unopened(Digest),
    }

    pub enum Subject {
        0 => Nothing,
        1 => Branch(BranchNote),
        2 => File(LinkedFile),
    }
}

record! {
    /// The real key behind the pseudonym of a member, or of one of their devices.
    pub struct Name {
        member: PubKey,
        pseudonym: PubKey,
        key: PubKey,
    }

    /// The file that a link gives.
    pub struct LinkedFile {
        pub id: Digest,
        pub name: String,
    }

    pub struct NoteContent {
        pub subject: Subject,
        /// With a decision that takes rights away, the commits that go on counting.
        pub heads: Vec<Digest>,
    }
}

pub struct Group {
    pub secret: RepoSecret,
    pub ledger: Ledger,
    /// As of the last [`Self::refresh`].
    pub roster: Roster,
    overlay: Digest,
    /// By pseudonym, and then by the member's. A dishonest member can list another's as a device.
    names: HashMap<PubKey, BTreeMap<PubKey, PubKey>>,
    keys: Keys,
    notes: HashMap<Digest, Option<NoteContent>>,
    nonces: HashSet<(PubKey, u64)>,
    /// The decisions on each broker.
    brokers: BTreeMap<PubKey, Vec<Digest>>,
    learned: Vec<Learned>,
}

impl Group {
    pub fn new(overlay: Digest, secret: RepoSecret) -> Self {
        let (roster, names, keys, notes, nonces, brokers, learned) = Default::default();
        let ledger = Ledger::new(overlay);
        Self { secret, ledger, roster, overlay, names, keys, notes, nonces, brokers, learned }
    }

    /// Adds a decision if it is valid, and says whether it is new. [`Self::refresh`] must follow.
    pub fn insert(&mut self, event: &Raw<Event>) -> Result<bool, Invalid> {
        let is_new = self.ledger.insert(event)?;
        if let Some(decision) = event.as_decision().filter(|_| is_new) {
            self.index(event.id(), decision);
            self.learn_names(decision);
            self.keys.unwrap_share(&self.ledger, decision, &mut self.learned);
        }
        Ok(is_new)
    }

    /// The same for a stored one. What it taught comes by [`Self::remember`].
    pub fn restore(&mut self, event: &Raw<Event>) -> Result<(), Invalid> {
        if let (true, Some(decision)) = (self.ledger.restore(event)?, event.as_decision()) {
            self.index(event.id(), decision);
        }
        Ok(())
    }

    pub fn remember(&mut self, learned: Learned) {
        match learned {
            Learned::Key(key) => _ = self.keys.known.insert(key.id(), key),
            Learned::Unopened(decision) => _ = self.keys.unopened.insert(decision),
            Learned::Name(Name { member, pseudonym, key }) => {
                self.names.entry(pseudonym).or_default().insert(member, key);
            }
        }
    }

    pub fn poll_learned(&mut self) -> Vec<Learned> {
        std::mem::take(&mut self.learned)
    }

    pub fn learn_key(&mut self, key: ContentKey) {
        self.keys.learn(&self.ledger, key, &mut self.learned);
    }

    /// Opens the envelopes for these keys of `user`, and says whether that taught anything.
    pub fn open_envelopes(&mut self, user: &PubKey, openers: &[Keypair]) -> bool {
        let (blind, before) = (self.secret.blind(user), self.learned.len());
        self.keys.open_envelopes(&self.ledger, &blind, openers, &mut self.learned);
        let has_learned = self.learned.len() > before;
        if openers.iter().any(|opener| opener.public() == *user) {
            let untried = self.keys.untried(&self.ledger, &self.secret.member(user));
            self.keys.unopened.extend(&untried);
            self.learned.extend(untried.into_iter().map(Learned::Unopened));
        }
        has_learned
    }

    /// Works out the roster, and reads the notes whose keys are known.
    pub fn refresh(&mut self) {
        self.roster = self.ledger.roster();
        for id in self.roster.notes.values() {
            if !self.notes.contains_key(id)
                && let Some(note) = self.ledger.get(id).and_then(|it| it.note.as_ref())
                && let Some(key) = self.keys.known.get(&note.key)
            {
                self.notes.insert(*id, key.open_note(note));
            }
        }
    }

    pub fn key(&self, id: &KeyId) -> Option<&ContentKey> {
        self.keys.known.get(id)
    }

    /// A member's real key. One whose inviter gave none goes by their pseudonym.
    pub fn user(&self, member: &PubKey) -> PubKey {
        self.real_key(member, member).unwrap_or(*member)
    }

    pub fn real_key(&self, member: &PubKey, pseudonym: &PubKey) -> Option<PubKey> {
        self.names.get(pseudonym)?.get(member).copied()
    }

    /// The pseudonym of someone whom a decision names, given what [`Self::user`] gives.
    pub fn member(&self, user: &PubKey) -> PubKey {
        let is_nameless = self.roster.members.contains_key(user) && self.user(user) == *user;
        if is_nameless { *user } else { self.secret.member(user) }
    }

    /// The members for whom this pseudonym has ever signed.
    pub fn signs_for(&self, signer: &PubKey) -> impl Iterator<Item = PubKey> {
        self.names.get(signer).into_iter().flat_map(|members| members.keys().copied())
    }

    pub fn has_decided(&self, member: &PubKey, nonce: u64) -> bool {
        self.nonces.contains(&(*member, nonce))
    }

    /// An invitation, as a branch's grants name it.
    pub fn invitation(&self, id: Digest) -> Option<Digest> {
        (id != self.overlay).then_some(id)
    }

    /// Where the latest decision on a broker says that it is.
    pub fn broker(&self, key: &PubKey) -> Option<BrokerHint> {
        self.brokers.get(key)?.iter().rev().find_map(|id| {
            match self.names_in(self.ledger.get(id)?) {
                Some(Names::Broker(hint)) if hint.key == *key => Some(hint),
                _ => None,
            }
        })
    }

    pub fn note(&self, decision: &Digest) -> Option<&NoteContent> {
        self.notes.get(decision)?.as_ref()
    }

    /// The list of devices in a decision, if `user` signed it.
    pub fn devices_in(&self, decision: &Decision, user: &PubKey) -> Option<SignedDevices> {
        match self.names_in(decision)? {
            Names::Devices(devices) if devices.is_signed_by(user) => Some(devices),
            _ => None,
        }
    }

    /// Applies the notes to `policies`. Gives the commits that they list, each with who did.
    pub fn apply_notes(&self, policies: &mut Policies) -> Vec<(Digest, Lister)> {
        let mut listed = Vec::new();
        for id in self.roster.notes.values() {
            let (Some(decision), Some(note)) = (self.ledger.get(id), self.note(id)) else {
                continue;
            };
            let invitation = match self.ledger.get(&decision.basis).map(|basis| &basis.act) {
                Some(Act::Grant(grant)) => {
                    self.invitation(grant.invitation.unwrap_or(decision.basis))
                }
                _ => None,
            };
            let lister = (self.user(&decision.member), decision.role, invitation);
            if let Subject::Branch(note) = &note.subject {
                policies.apply(note, (&lister.0, lister.1, lister.2));
            }
            listed.extend(note.heads.iter().map(|&head| (head, lister)));
        }
        listed
    }

    /// The pseudonyms and real keys of all current members and devices, but for `excluded` members.
    fn recipients(&self, excluded: &BTreeSet<PubKey>) -> Vec<(PubKey, PubKey)> {
        let mut all = Vec::new();
        for (member, standing) in self.roster.members.iter().filter(|it| !excluded.contains(it.0)) {
            let pseudonyms = [member].into_iter().chain(&standing.devices);
            all.extend(pseudonyms.filter_map(|it| Some((*it, self.real_key(member, it)?))));
        }
        all
    }

    fn names_in(&self, decision: &Decision) -> Option<Names> {
        self.secret.open(&decision.names)
    }

    fn index(&mut self, id: Digest, decision: &Decision) {
        self.nonces.insert((decision.member, decision.nonce));
        match &decision.act {
            Act::Key(share) => self.keys.add_share(&self.ledger, id, share.id),
            Act::Broker(choice) => self.brokers.entry(choice.key).or_default().push(id),
            _ => {}
        }
    }

    /// A name counts only if it gives a pseudonym that the act has.
    fn learn_names(&mut self, decision: &Decision) {
        match (&decision.act, self.names_in(decision)) {
            (Act::Found(founding), Some(Names::Founders(named))) => {
                for (founder, named) in founding.founders.iter().zip(named) {
                    let pseudonyms = [&[founder.member], &founder.devices[..]].concat();
                    let keys = [&[named.user], &named.devices.kept[..]].concat();
                    self.learn(founder.member, named.user, &keys, &pseudonyms);
                }
            }
            (Act::Grant(grant), Some(Names::User(user))) => {
                self.learn(grant.member, user, &[user], &[grant.member]);
            }
            (Act::Devices(voucher), Some(Names::Devices(named))) => {
                let (member, pseudonyms) = (decision.member, voucher.pseudonyms().kept);
                self.learn(member, self.user(&member), &named.list.kept, &pseudonyms);
            }
            _ => {}
        }
    }

    fn learn(&mut self, member: PubKey, user: PubKey, keys: &[PubKey], pseudonyms: &[PubKey]) {
        let blind = self.secret.blind(&user);
        for (&key, &pseudonym) in keys.iter().zip(pseudonyms) {
            if self.real_key(&member, &pseudonym).is_none()
                && blind.pseudonym(&key) == Some(pseudonym)
                && (pseudonym != member || key == user)
            {
                let name = Learned::Name(Name { member, pseudonym, key });
                self.remember(name.clone());
                self.learned.push(name);
            }
        }
    }
}

/// A user, the role in which they signed, and their invitation.
pub type Lister = (PubKey, Role, Option<Digest>);
