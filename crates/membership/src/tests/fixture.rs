//! A cast with fixed keys, and a [`View`]: the decisions that one of them has seen.

use std::sync::LazyLock;

use lofleet_wire::{
    Act, Blind, BlindedKey, Bytes, Decision, DeviceList, Digest, Event, Founder, Founding, Keypair,
    PrivKey, PubKey, Raw, Restriction, Role, RoleGrant, SymKey, Voucher,
};

use crate::{Invalid, Ledger, Roster};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Who {
    Ada,
    Bo,
    Cy,
    Dee,
    Eve,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Own,
    Phone,
    Laptop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Signer(pub(super) Who, pub(super) Key);

pub(super) fn key(number: usize) -> BlindedKey {
    let seed = PrivKey(Digest::of(&number.to_le_bytes()).0);
    Blind { secret: SymKey([7; 32]) }.apply(&Keypair::new(&seed))
}

impl Who {
    pub(super) fn id(self) -> PubKey {
        Signer::from(self).id()
    }

    pub(super) fn role(self, roster: &Roster) -> Option<Role> {
        roster.members.get(&self.id()).map(|it| it.role)
    }
}

impl From<Who> for Signer {
    fn from(who: Who) -> Self {
        Self(who, Key::Own)
    }
}

impl Signer {
    pub(super) fn key(self) -> &'static BlindedKey {
        static KEYS: LazyLock<Vec<BlindedKey>> = LazyLock::new(|| (0..15).map(key).collect());
        &KEYS[self.0 as usize * 3 + self.1 as usize]
    }

    pub(super) fn id(self) -> PubKey {
        self.key().public()
    }

    pub(super) fn sign(self, decision: Decision) -> Raw<Event> {
        decision.sign(self.key()).into()
    }
}

pub(super) fn invite(who: Who, role: Role) -> Act {
    Act::Grant(RoleGrant { member: who.id(), role, invitation: None })
}

pub(super) fn promote(who: Who, invitation: Digest) -> Act {
    Act::Grant(RoleGrant { member: who.id(), role: Role::Owner, invitation: Some(invitation) })
}

pub(super) fn remove(who: Who) -> Act {
    Act::Restrict(Restriction { member: who.id(), role: None })
}

pub(super) fn demote(who: Who) -> Act {
    Act::Restrict(Restriction { member: who.id(), role: Some(Role::Writer) })
}

pub(super) fn voucher(by: Signer, kept: &[Key], removed: &[Key]) -> Voucher {
    let ids = |keys: &[Key]| keys.iter().map(|&key| Signer(by.0, key).id()).collect();
    let devices = DeviceList { kept: ids(kept), removed: ids(removed) };
    Voucher { sig: devices.sign_blinded(by.key()), devices, unblinded: None }
}

pub(super) fn remove_devices(who: Who, removed: &[Key]) -> Act {
    Act::Devices(voucher(who.into(), &[], removed))
}

/// Each founder has a phone and a laptop.
pub(super) fn found(founders: &[(Who, Role)]) -> Act {
    let founder = |&(who, role): &(Who, Role)| {
        let devices = [Key::Phone, Key::Laptop].map(|key| Signer(who, key).id()).into();
        Founder { member: who.id(), role, devices, removed_devices: Vec::new() }
    };
    Act::Found(Founding { founders: founders.iter().map(founder).collect(), allows_sharing: true })
}

/// A decision that follows all of a ledger. Whoever is no member claims to be a founding owner.
pub(super) fn draft(ledger: &Ledger, roster: &Roster, by: Signer, act: Act) -> Decision {
    let (member, signer, mut parents) = (by.0.id(), by.id(), ledger.heads());
    parents.sort();
    let standing = roster.members.get(&member);
    let (role, basis) = standing.map_or((Role::Owner, ledger.overlay), |it| (it.role, it.basis));
    let (nonce, names, note) = (0, Bytes::new(), None);
    Decision { parents, member, signer, role, basis, nonce, act, names, note }
}

/// A clone is somebody who sees nothing further, or who pretends so in order to backdate.
#[derive(Clone)]
pub(super) struct View {
    pub(super) ledger: Ledger,
    pub(super) events: Vec<Raw<Event>>,
}

impl View {
    /// Ada and then Bo are owners, and Eve is a writer.
    pub(super) fn new() -> Self {
        Self::of(&[(Who::Ada, Role::Owner), (Who::Bo, Role::Owner), (Who::Eve, Role::Writer)])
    }

    pub(super) fn of(founders: &[(Who, Role)]) -> Self {
        let mut view = Self { ledger: Ledger::new(Digest([0; 32])), events: Vec::new() };
        let first = Signer::from(Who::Ada).sign(view.draft(Who::Ada, found(founders)));
        view.ledger = Ledger::new(first.id());
        view.take(&first).unwrap();
        view
    }

    pub(super) fn draft(&self, by: impl Into<Signer>, act: Act) -> Decision {
        draft(&self.ledger, &self.roster(), by.into(), act)
    }

    pub(super) fn take(&mut self, event: &Raw<Event>) -> Result<Digest, Invalid> {
        if self.ledger.insert(event)? {
            self.events.push(event.clone());
        }
        Ok(event.id())
    }

    pub(super) fn attempt(&mut self, by: impl Into<Signer>, act: Act) -> Result<Digest, Invalid> {
        let by = by.into();
        self.take(&by.sign(self.draft(by, act)))
    }

    /// This view after one more decision.
    pub(super) fn then(&self, by: impl Into<Signer>, act: Act) -> Self {
        let mut next = self.clone();
        next.attempt(by, act).unwrap();
        next
    }

    /// Both views together, which must say the same whichever came first.
    pub(super) fn and(&self, other: &Self) -> Self {
        let [one, another] = [(self, other), (other, self)].map(|(first, second)| {
            let mut both = first.clone();
            second.events.iter().for_each(|event| _ = both.take(event).unwrap());
            both
        });
        assert_eq!(one.roster(), another.roster());
        one
    }

    pub(super) fn last(&self) -> Digest {
        self.events.last().unwrap().id()
    }

    pub(super) fn roster(&self) -> Roster {
        self.ledger.roster()
    }

    pub(super) fn role(&self, who: Who) -> Option<Role> {
        who.role(&self.roster())
    }
}
