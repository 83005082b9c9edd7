//! The rules for concurrent decisions, one by one.

use lofleet_wire::Role::{Owner, Reader, Writer};
use lofleet_wire::{Act, Decision, Pass, RoleGrant};

use super::fixture::Key::{Laptop, Phone};
use super::fixture::Who::{Ada, Bo, Cy, Dee, Eve};
use super::fixture::{Signer, View, demote, invite, key, promote, remove, remove_devices, voucher};
use crate::{Admission, Invalid};

#[test]
fn a_removal_or_demotion_cuts_off_only_what_it_had_not_seen() {
    for (act, left) in [(remove(Bo), None), (demote(Bo), Some(Writer))] {
        let start = View::new().then(Bo, invite(Dee, Writer));
        let end = start.then(Bo, invite(Cy, Writer)).and(&start.then(Ada, act));
        assert_eq!([Bo, Cy, Dee].map(|who| end.role(who)), [left, None, Some(Writer)]);
    }
}

#[test]
fn what_rests_on_a_void_decision_is_void() {
    let start = View::new();
    let invited = start.then(Bo, invite(Cy, Owner)).then(Cy, invite(Dee, Writer));
    assert_eq!(invited.role(Dee), Some(Writer));
    assert_eq!(invited.and(&start.then(Ada, remove(Bo))).role(Dee), None);
}

#[test]
fn a_void_removal_stands_and_cuts_nothing_off() {
    let start = View::of(&[(Ada, Owner), (Bo, Owner), (Eve, Owner)]);
    let cut = start.then(Bo, remove(Eve)).and(&start.then(Eve, invite(Cy, Writer)));
    assert_eq!(cut.role(Cy), None);
    let end = cut.and(&start.then(Ada, remove(Bo)));
    assert_eq!([Bo, Eve, Cy].map(|who| end.role(who)), [None, None, Some(Writer)]);
    assert!(end.roster().uncut_owners.keys().eq([&Eve.id()]));
    assert!(end.then(Ada, remove(Eve)).roster().uncut_owners.is_empty());
}

#[test]
fn a_removal_ends_the_invitations_and_promotions_that_did_not_follow_it() {
    let start = View::new();
    let removed = start.then(Ada, remove(Eve));
    for act in [promote(Eve, start.last()), invite(Eve, Owner)] {
        assert_eq!(removed.and(&start.then(Bo, act)).role(Eve), None);
    }
    assert_eq!(removed.then(Bo, promote(Eve, start.last())).role(Eve), None);
    assert_eq!(removed.then(Bo, invite(Eve, Reader)).role(Eve), Some(Reader));
}

#[test]
fn a_void_removal_spares_an_invitation_by_someone_who_knew_that_its_signer_was_out() {
    let start = View::new();
    let (removed, backdated) = (start.then(Ada, remove(Bo)), start.then(Bo, remove(Eve)));
    assert_eq!(removed.then(Ada, invite(Eve, Writer)).and(&backdated).role(Eve), Some(Writer));
    assert_eq!(start.then(Ada, invite(Eve, Writer)).and(&removed).and(&backdated).role(Eve), None);
}

#[test]
fn an_owner_is_removed_only_by_a_longer_serving_one_or_by_their_own_key() {
    let mut view = View::new();
    for act in [remove(Ada), demote(Ada)] {
        assert_eq!(view.attempt(Bo, act.clone()), Err(Invalid::Outranked));
        assert!(view.then(Ada, act).role(Ada) < Some(Owner));
    }
    let mut back = view.then(Ada, remove(Ada)).then(Bo, invite(Ada, Owner));
    assert_eq!(back.attempt(Ada, remove(Bo)), Err(Invalid::Outranked));
    assert_eq!(back.then(Bo, remove(Ada)).role(Ada), None);
}

#[test]
fn a_device_cannot_remove_another_without_the_own_key() {
    let (mut view, phone) = (View::new(), Signer(Bo, Phone));
    let forged = Act::Devices(voucher(phone, &[], &[Laptop]));
    assert_eq!(view.attempt(phone, forged), Err(Invalid::BadVoucher));
    let roster = view.then(phone, remove_devices(Bo, &[Laptop])).roster();
    assert!(roster.members[&Bo.id()].devices.iter().eq([&phone.id()]));
}

#[test]
fn a_removed_device_is_cut_off_and_never_comes_back() {
    let (start, phone) = (View::new(), Signer(Bo, Phone));
    let old = voucher(Bo.into(), &[Phone], &[]);
    let removed = start.then(Bo, remove_devices(Bo, &[Phone])).then(Bo, Act::Devices(old.clone()));
    let roster = removed.and(&start.then(phone, invite(Cy, Owner))).roster();
    let pass = Pass::new(&start.last(), Bo.id(), phone.key(), Some(old), Cy.id());
    assert_eq!((roster.admits(&pass), Cy.role(&roster)), (Admission::Removed, None));
    assert_eq!(roster.admission(&Bo.id(), &Bo.id()), Admission::Member(Owner));
}

#[test]
fn a_new_device_gets_in_with_a_voucher_and_adds_itself() {
    let (view, phone) = (View::new().then(Ada, invite(Cy, Writer)), Signer(Cy, Phone));
    let voucher = voucher(Cy.into(), &[Phone], &[]);
    let pass = |voucher| Pass::new(&view.ledger.overlay, Cy.id(), phone.key(), voucher, Dee.id());
    assert_eq!(view.roster().admits(&pass(None)), Admission::Unknown);
    assert_eq!(view.roster().admits(&pass(Some(voucher.clone()))), Admission::Member(Writer));
    let added = view.then(phone, Act::Devices(voucher));
    assert_eq!(added.roster().admits(&pass(None)), Admission::Member(Writer));
}

#[test]
fn a_removed_owner_cannot_void_his_past_by_backdating_that_he_or_his_device_left() {
    let (start, phone) = (View::new(), Signer(Bo, Phone));
    let invited = start.then(phone, invite(Cy, Owner));
    for ousting in [remove(Bo), demote(Bo)] {
        let settled = invited.then(Ada, ousting).then(Cy, invite(Dee, Writer));
        for act in [remove(Bo), demote(Bo), remove_devices(Bo, &[Phone])] {
            let mut backdated = start.clone();
            let as_reader = Decision { role: Reader, ..start.draft(Bo, act) };
            backdated.take(&Signer::from(Bo).sign(as_reader)).unwrap();
            assert_eq!(invited.and(&backdated).role(Cy), None);
            assert_eq!(settled.and(&backdated).role(Dee), Some(Writer));
        }
    }
}

#[test]
fn a_removed_owner_cannot_revive_an_invitation_by_backdating() {
    let (start, laptop) =
        (View::of(&[(Ada, Owner), (Bo, Owner), (Eve, Owner)]), Signer(Bo, Laptop));
    let cases = [
        (Eve.into(), remove(Eve), remove(Bo)),
        (Signer(Bo, Phone), remove_devices(Bo, &[Phone]), remove_devices(Bo, &[Phone, Laptop])),
    ];
    for (inviter, cut, backdated) in cases {
        let void = start.then(inviter, invite(Cy, Owner)).and(&start.then(laptop, cut));
        assert_eq!(void.then(Ada, remove(Bo)).and(&start.then(Bo, backdated)).role(Cy), None);
    }
}

#[test]
fn removing_an_owner_who_has_left_settles_his_past() {
    let start = View::new();
    let left = start.then(Bo, invite(Cy, Writer)).then(Bo, remove(Bo));
    let backdated = start.then(Bo, remove(Bo));
    assert_eq!(left.and(&backdated).role(Cy), None);
    assert_eq!(left.then(Ada, remove(Bo)).and(&backdated).role(Cy), Some(Writer));
}

#[test]
fn two_owners_who_leave_at_once_leave_none_and_the_writers_remain() {
    let start = View::new();
    let end = start.then(Ada, remove(Ada)).and(&start.then(Bo, remove(Bo)));
    assert_eq!([Ada, Bo, Eve].map(|who| end.role(who)), [None, None, Some(Writer)]);
}

#[test]
fn a_line_of_4000_owners_fits_a_small_stack() {
    let (mut view, mut owner) = (View::new(), key(100));
    let first = RoleGrant { member: owner.public(), role: Owner, invitation: None };
    let (ousted, template) = (view.then(Ada, remove(Bo)), view.draft(Bo, Act::Note));
    let mut last = view.attempt(Bo, Act::Grant(first)).unwrap();
    for number in 1..4000 {
        let (member, next) = (owner.public(), key(100 + number));
        let act = Act::Grant(RoleGrant { member: next.public(), ..first });
        let (parents, signer, basis) = (vec![last], member, last);
        let decision = Decision { parents, member, signer, basis, act, ..template.clone() };
        let event = decision.sign(&owner).into();
        // Each check walks the whole line, so the last one alone is made, below.
        if number < 3999 {
            view.ledger.restore(&event).unwrap();
        }
        (last, owner) = (event.id(), next);
        view.events.push(event);
    }
    let walk = move || {
        assert_eq!(view.ledger.insert(view.events.last().unwrap()), Ok(true));
        assert_eq!(view.roster().members.len(), 4003);
        view.take(ousted.events.last().unwrap()).unwrap();
        assert_eq!(view.roster().members.len(), 2);
    };
    std::thread::Builder::new().stack_size(128 * 1024).spawn(walk).unwrap().join().unwrap();
}
