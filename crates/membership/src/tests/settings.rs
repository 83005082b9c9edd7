//! Sharing, links, brokers, compactions and deletion.

use lofleet_wire::BrokerUse::{Restore, Retire, Use};
use lofleet_wire::{Act, BrokerChoice, BrokerUse, Digest, FileShare, PubKey, Timestamp};

use super::fixture::Key::Phone;
use super::fixture::Who::{Ada, Bo, Eve};
use super::fixture::{Signer, View, demote, remove, remove_devices};
use crate::Invalid;

const LINK: Digest = Digest([1; 32]);
const SHARE: Act = Act::Share(FileShare { link: LINK, expiry: Timestamp(9) });

fn has_link(view: &View) -> bool {
    view.roster().links.contains_key(&LINK)
}

fn broker(number: u8, usage: BrokerUse) -> Act {
    Act::Broker(BrokerChoice { key: PubKey([number; 32]), usage })
}

fn retired(view: &View) -> [bool; 2] {
    [1, 2].map(|number| view.roster().has_retired(&PubKey([number; 32])))
}

#[test]
fn of_concurrent_choices_on_sharing_off_wins_unless_it_is_void() {
    let start = View::new();
    let off = start.then(Bo, Act::Sharing(false));
    let both = off.and(&start.then(Ada, Act::Sharing(true)));
    assert!(!both.roster().allows_sharing);
    assert!(both.then(Ada, Act::Sharing(true)).roster().allows_sharing);
    assert!(off.and(&start.then(Ada, remove(Bo))).roster().allows_sharing);
}

#[test]
fn turning_sharing_off_spares_only_the_links_that_it_had_seen() {
    let start = View::new();
    let (shared, off) = (start.then(Eve, SHARE), start.then(Ada, Act::Sharing(false)));
    assert!(has_link(&shared.then(Ada, Act::Sharing(false))));
    assert!(!has_link(&off.then(Eve, SHARE)));
    assert!(!has_link(&off.and(&shared).then(Ada, Act::Sharing(true))));
}

#[test]
fn a_link_ends_with_the_member_or_the_device_that_made_it() {
    let shared = View::new().then(Signer(Bo, Phone), SHARE);
    assert!(has_link(&shared.then(Ada, demote(Bo))));
    assert!(!has_link(&shared.then(Ada, remove(Bo))));
    assert!(!has_link(&shared.then(Bo, remove_devices(Bo, &[Phone]))));
}

#[test]
fn a_link_is_withdrawn_for_good_by_its_maker_or_an_owner() {
    let (shared, withdraw) = (View::new().then(Eve, SHARE), || Act::Withdraw(LINK));
    for who in [Eve, Bo] {
        assert!(!has_link(&shared.then(who, withdraw()).then(Eve, SHARE)));
    }
    assert!(!has_link(&shared.then(Bo, withdraw()).and(&shared.then(Ada, remove(Bo)))));
    assert_eq!(View::new().then(Bo, SHARE).attempt(Eve, withdraw()), Err(Invalid::NotPermitted));
    assert!(has_link(&View::new().then(Bo, SHARE).then(Eve, SHARE).then(Eve, withdraw())));
}

#[test]
fn anybody_names_a_broker_and_only_an_owner_retires_or_restores_it() {
    let mut view = View::new().then(Eve, broker(1, Use)).then(Eve, broker(2, Use));
    for usage in [Retire, Restore] {
        assert_eq!(view.attempt(Eve, broker(1, usage)), Err(Invalid::NotPermitted));
    }
    let moved = view.then(Bo, broker(1, Retire)).then(Eve, broker(1, Use));
    assert_eq!(retired(&moved), [true, false]);
    assert_eq!(retired(&moved.then(Ada, broker(1, Restore))), [false, false]);
}

#[test]
fn owners_who_retire_each_others_brokers_keep_both() {
    let start = View::new().then(Ada, broker(1, Use)).then(Bo, broker(2, Use));
    let end = start.then(Ada, broker(2, Retire)).and(&start.then(Bo, broker(1, Retire)));
    assert_eq!(retired(&end), [false, false]);
}

#[test]
fn a_compaction_that_was_cut_off_is_listed_as_void() {
    let start = View::new().then(Bo, Act::Compact(vec![]));
    let end = start.then(Bo, Act::Compact(vec![])).and(&start.then(Ada, remove(Bo)));
    assert!(end.roster().compactions.values().map(|it| it.is_void).eq([false, true]));
}

#[test]
fn only_the_longest_serving_owner_deletes_and_not_by_backdating() {
    let mut start = View::new();
    assert_eq!(start.attempt(Bo, Act::Delete), Err(Invalid::Outranked));
    let (deleted, left) = (start.then(Ada, Act::Delete), start.then(Ada, remove(Ada)));
    assert!(deleted.roster().is_deleted && left.then(Bo, Act::Delete).roster().is_deleted);
    assert!(!deleted.and(&left).roster().is_deleted);
}
