//! Edits that no honest member makes.

use automerge::ObjType;
use automerge::legacy::{ObjectId, OpId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::*;
use crate::docs::edit::Entry;

fn first_op(stored: &Stored) -> OpId {
    let change = change_of(stored);
    OpId::new(change.start_op().get(), change.actor_id())
}

#[test]
fn a_writers_compacted_form_is_void_even_once_it_is_retained() {
    let honest = [set(ADA, &[], "k", "v")];
    let mut forged = change_of(&set(ADA, &[], "k", "forged")).decode();
    forged.actor_id = change_of(&honest[0]).actor_id().clone();
    let entries = vec![Entry::new(hash_of(&honest[0]), None, &forged.into())];
    let forged = stored(BO, edit::encode_compacted(NAME, honest[0].id, entries));

    let with_chosen_id = with(&honest, &Stored { id: honest[0].id, ..forged.clone() });
    let retained_unread = with(&honest, &Stored { is_retained: true, ..forged });
    for all in [with_chosen_id, retained_unread] {
        assert_eq!(content(&all), json!({"k": "v"}));
        for kept in [compact(&all), compact_within(&all, 0)] {
            assert_eq!(content(&kept), json!({"k": "v"}));
            assert!(!holds(&kept, "forged"));
        }
    }
}

#[test]
fn a_compacted_edit_cannot_be_taken_back() {
    let first = [set(ADA, &[], "k", "old")];
    let overwrite = set(BO, &first, "k", "new");
    let kept = compact(&with(&first, &overwrite));
    let rivals = (0..).map(|time| {
        let mut rival = change_of(&overwrite).decode();
        (rival.time, rival.operations) = (time, Vec::new());
        Change::from(rival)
    });
    let rival = rivals.into_iter().find(|rival| rival.hash() < hash_of(&overwrite)).unwrap();
    for attempt in
        [sent(BO, &rival), stored(BO, edit::encode(NAME, Some(hash_of(&overwrite)), None))]
    {
        let all = with(&kept, &attempt);
        assert_eq!(
            [content(&all), content(&compact(&all))],
            [json!({"k": "new"}), json!({"k": "new"})]
        );
    }
}

#[test]
fn references_that_an_edit_does_not_depend_on_mean_the_same_in_any_order() {
    let map = write(ADA, &[], |edit| edit.put_object(ROOT, "map", ObjType::Map).map(drop));
    let value = set(ADA, &[], "z", "v");
    let mut forged = change_of(&set(BO, &[], "a", "x")).decode();
    forged.start_op = 9.try_into().unwrap();
    forged.operations.push(forged.operations[0].clone());
    forged.operations[0].obj = ObjectId::Id(first_op(&map));
    forged.operations[1].pred = vec![first_op(&value)].into();
    let all = [sent(BO, &forged.into()), map, value];
    let expected = json!({"a": "x", "map": {"a": "x"}, "z": "v"});
    assert_eq!([content(&all), content(&compact(&all))], [expected.clone(), expected]);
}

#[test]
fn damaged_edits_neither_panic_nor_split_replicas() {
    let mut world = random::World::new(1);
    (0..12).for_each(|_| world.edit(0));
    let (honest, mut rng) = (world.originals, StdRng::seed_from_u64(1));
    for _ in 0..400 {
        let mut all = if rng.random() { compact(&honest) } else { honest.clone() };
        let victim = rng.random_range(0..all.len());
        let mut ops = all[victim].ops.to_vec();
        let at = rng.random_range(0..ops.len());
        ops[at] ^= 1 << rng.random_range(0..3);
        let damaged = Stored { ops: ops.into(), ..all[victim].clone() };
        if rng.random() {
            all.push(damaged)
        } else {
            all[victim] = damaged
        }
        assert_eq!(content(&compact(&all)), content(&all));
    }
}

#[test]
fn an_edit_that_leaps_ahead_in_the_counters_does_not_stop_others() {
    for (start, counts) in [(1 << 30, true), (u64::from(u32::MAX), false), (u64::MAX, false)] {
        let mut leap = change_of(&set(BO, &[], "leap", "v")).decode();
        leap.start_op = start.try_into().unwrap();
        let mut all = vec![sent(BO, &leap.into())];
        all.push(set(ADA, &all, "k", "v"));
        let expected = if counts { json!({"k": "v", "leap": "v"}) } else { json!({"k": "v"}) };
        assert_eq!([content(&all), content(&compact(&all))], [expected.clone(), expected]);
    }
}
