//! Each reason to refuse a decision.

use lofleet_wire::Role::{Owner, Writer};
use lofleet_wire::limits::{MAX_DECISION_BYTES, MAX_DEVICES, MAX_PARENTS, MAX_REMOVED_DEVICES};
use lofleet_wire::{Act, Bytes, Decision, Digest, EventV2, Raw};

use super::fixture::Key::{Laptop, Phone};
use super::fixture::Who::{Ada, Bo, Cy, Eve};
use super::fixture::{
    Signer, View, demote, found, invite, promote, remove, remove_devices, voucher,
};
use crate::{Invalid, Ledger};

/// Ada's note, changed before she signs it.
fn note_with(change: impl FnOnce(&mut Decision)) -> Result<Digest, Invalid> {
    let mut view = View::new();
    let mut decision = view.draft(Ada, Act::Note);
    change(&mut decision);
    view.take(&Signer::from(Ada).sign(decision))
}

#[test]
fn a_commit_is_no_decision() {
    let (needs, replaces, sealed) = (Vec::new(), Vec::new(), Bytes::new());
    let commit = EventV2 { signer: Ada.id(), key: [0; 16], needs, replaces, sealed };
    let event = commit.sign(Signer::from(Ada).key()).into();
    assert_eq!(View::new().take(&event), Err(Invalid::NoDecision));
}

#[test]
fn too_many_bytes_parents_or_devices_are_too_large() {
    let devices = |kept, removed| {
        let list = voucher(Ada.into(), &vec![Phone; kept], &vec![Laptop; removed]);
        note_with(|it| it.act = Act::Devices(list))
    };
    let parents = |count| note_with(|it| it.parents = it.parents.repeat(count));
    assert!(devices(MAX_DEVICES, MAX_REMOVED_DEVICES).is_ok() && parents(MAX_PARENTS).is_ok());
    let results = [
        note_with(|it| it.names = vec![0; MAX_DECISION_BYTES].into()),
        parents(MAX_PARENTS + 1),
        devices(MAX_DEVICES + 1, 0),
        devices(0, MAX_REMOVED_DEVICES + 1),
    ];
    assert_eq!(results, [Err(Invalid::TooLarge); 4]);
}

#[test]
fn a_signature_by_another_key_is_bad() {
    assert_eq!(note_with(|it| it.signer = Bo.id()), Err(Invalid::BadSignature));
}

#[test]
fn only_the_overlays_own_founding_is_taken_and_it_names_nobody_twice() {
    assert_eq!(note_with(|it| it.parents.clear()), Err(Invalid::BadFounding));
    assert_eq!(View::new().take(&View::of(&[(Bo, Owner)]).events[0]), Err(Invalid::BadFounding));
    let twice = View::new().draft(Ada, found(&[(Ada, Owner), (Ada, Writer)]));
    let twice: Raw<_> = Signer::from(Ada).sign(Decision { parents: Vec::new(), ..twice });
    assert_eq!(Ledger::new(twice.id()).insert(&twice), Err(Invalid::BadFounding));
}

#[test]
fn a_decision_waits_for_its_parent_and_is_new_once() {
    let View { mut ledger, .. } = View::new();
    let events = View::new().then(Ada, Act::Note).then(Bo, Act::Note).events;
    let results = [2, 1, 2, 2].map(|place| ledger.insert(&events[place]));
    assert_eq!(
        results,
        [Err(Invalid::UnknownParent(events[1].id())), Ok(true), Ok(true), Ok(false)]
    );
}

#[test]
fn a_device_that_is_unknown_removed_or_being_removed_cannot_sign() {
    let (mut view, phone) = (View::new().then(Ada, invite(Cy, Writer)), Signer(Bo, Phone));
    assert_eq!(view.attempt(Signer(Cy, Phone), Act::Note), Err(Invalid::NotDevice));
    assert_eq!(view.attempt(phone, remove_devices(Bo, &[Phone])), Err(Invalid::NotDevice));
    view.attempt(Bo, remove_devices(Bo, &[Phone])).unwrap();
    assert_eq!(view.attempt(phone, Act::Note), Err(Invalid::NotDevice));
}

#[test]
fn another_members_voucher_is_bad() {
    assert_eq!(View::new().attempt(Ada, remove_devices(Bo, &[Phone])), Err(Invalid::BadVoucher));
}

#[test]
fn strangers_former_members_and_writers_lack_an_owners_rights() {
    let mut view = View::new().then(Ada, remove(Bo));
    for who in [Bo, Cy, Eve] {
        for act in [invite(Cy, Writer), remove(Ada), Act::Sharing(false), Act::Compact(vec![])] {
            assert_eq!(view.attempt(who, act), Err(Invalid::NotPermitted));
        }
    }
    let claim = Decision { role: Owner, ..view.draft(Eve, invite(Cy, Writer)) };
    assert_eq!(view.take(&Signer::from(Eve).sign(claim)), Err(Invalid::NotPermitted));
}

#[test]
fn a_target_that_the_decision_does_not_follow_is_unknown_even_if_the_ledger_has_it() {
    let start = View::new();
    let mut invited = start.then(Bo, invite(Cy, Writer));
    for act in [remove(Cy), promote(Cy, invited.last())] {
        let event = Signer::from(Ada).sign(start.draft(Ada, act));
        assert_eq!(invited.take(&event), Err(Invalid::UnknownTarget));
    }
}

#[test]
fn a_later_owner_is_outranked() {
    let mut view = View::new().then(Ada, invite(Cy, Owner));
    assert_eq!(view.attempt(Cy, remove(Bo)), Err(Invalid::Outranked));
}

#[test]
fn the_last_owner_cannot_leave_or_step_down() {
    let mut view = View::new().then(Bo, remove(Bo)).then(Ada, invite(Ada, Owner));
    for act in [remove(Ada), demote(Ada)] {
        assert_eq!(view.attempt(Ada, act), Err(Invalid::LastOwner));
    }
    assert_eq!(view.then(Eve, remove(Eve)).role(Eve), None);
}

#[test]
fn leaving_and_deleting_need_the_own_key() {
    for act in [remove(Ada), demote(Ada), Act::Delete] {
        assert_eq!(View::new().attempt(Signer(Ada, Phone), act), Err(Invalid::NeedsOwnKey));
    }
}
