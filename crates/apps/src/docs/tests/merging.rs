//! What shows as JSON, and what is a conflict.

use std::collections::BTreeSet;

use automerge::ObjType;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::*;
use crate::docs::{DocError, Patch, check_integers};

fn merge(user: PubKey, seen: &[Stored], patch: Value) -> Stored {
    let made = open(user, seen).write(None, |draft, _| draft.merge(patch.as_object().unwrap()));
    let (promotions, change) = made.unwrap().unwrap();
    stored(user, edit::encode_promoting(NAME, &promotions, &change))
}

#[test]
fn maps_that_plain_automerge_made_at_once_merge_also_when_made_again() {
    let make = |user, seen: &[Stored], key: &str| {
        write(user, seen, |edit| {
            let map = edit.put_object(ROOT, "m", ObjType::Map)?;
            edit.put(map, key, 1)
        })
    };
    let mut all = vec![make(ADA, &[], "a"), make(BO, &[], "b")];
    assert_eq!(content(&compact(&all)), json!({"m": {"a": 1, "b": 1}}));
    all.push(merge(CY, &all, json!({"m": null})));
    all = compact(&all);
    all.extend([make(ADA, &all, "c"), make(BO, &all, "d")]);
    assert_eq!(content(&all), json!({"m": {"c": 1, "d": 1}}));
}

#[test]
fn a_late_edit_in_what_a_compaction_removed_can_be_read() {
    let first = [merge(ADA, &[], json!({"shed": {"code": "secret"}}))];
    let kept = compact(&with(&first, &merge(ADA, &first, json!({"shed": null}))));
    let all = compact(&with(&kept, &merge(BO, &first, json!({"shed": {"lock": 7}}))));
    let lost = Vec::from_iter(conflicts(&open(CY, &all)).into_iter().map(|it| it.value));
    assert_eq!((content(&all), lost), (json!({}), vec![json!({"lock": 7})]));
    assert!(!holds(&all, "secret"));
}

#[test]
fn a_string_that_was_promoted_and_compacted_still_takes_a_late_edit() {
    let first = [set(ADA, &[], "t", "one two three")];
    let kept = compact(&with(&first, &merge(ADA, &first, json!({"t": "1 two three"}))));
    let all = with(&kept, &merge(BO, &first, json!({"t": "one two 3"})));
    assert_eq!(
        [content(&all), content(&compact(&all))],
        [json!({"t": "1 two 3"}), json!({"t": "1 two 3"})]
    );
}

#[test]
fn either_of_two_replacements_of_a_word_can_be_deleted() {
    let first = [set(ADA, &[], "t", "meet at noon")];
    let both = [(ADA, "meet at one"), (BO, "meet at two")];
    let both = both.map(|(user, text)| merge(user, &first, json!({"t": text})));
    for (seen, left) in both.iter().zip(["meet at two", "meet at one"]) {
        let deletion = merge(CY, &with(&first, seen), json!({"t": "meet at "}));
        let mut state = open(ADA, &[&first[..], &both].concat());
        assert!(state.extend(&deletion.edits(NAME)));
        assert_eq!(json(&state), json!({"t": left}));
    }
}

/// An object is a merge patch, and an array holds operations.
fn send(user: PubKey, seen: &[Stored], patch: &Value) -> Stored {
    if patch.is_object() {
        return merge(user, seen, patch.clone());
    }
    let steps: Vec<Patch> = serde_json::from_value(patch.clone()).unwrap();
    let made =
        open(user, seen).write(None, |draft, _| steps.iter().try_for_each(|it| draft.apply(it)));
    let (promotions, change) = made.unwrap().unwrap();
    stored(user, edit::encode_promoting(NAME, &promotions, &change))
}

fn at_once(start: Value, ours: Value, theirs: Value) -> Vec<Stored> {
    let mut all = vec![merge(ADA, &[], start)];
    all.extend([send(ADA, &all, &ours), send(BO, &all, &theirs)]);
    all
}

fn replace(path: &str, value: Value) -> Value {
    json!([{"op": "replace", "path": path, "value": value}])
}

/// The content and the values of the conflicts, which a compaction must not change.
fn outcome(all: &[Stored]) -> (Value, Vec<Value>) {
    let (lost, kept) = (conflicts(&open(CY, all)), compact(all));
    assert_eq!((content(&kept), &conflicts(&open(CY, &kept))), (content(all), &lost));
    (content(all), lost.into_iter().map(|it| it.value).collect())
}

#[track_caller]
fn assert_one_of(all: &[Stored], key: &str, [a, b]: [Value; 2]) {
    let found = outcome(all);
    let either = [(json!({key: a}), vec![b.clone()]), (json!({key: b}), vec![a])];
    assert!(either.contains(&found), "{found:?}");
}

fn dismiss_first(all: &[Stored]) -> Vec<Stored> {
    let made = open(CY, all).write(None, |draft, view| {
        draft.dismiss(&view.conflicts()[0]);
        Ok(())
    });
    with(all, &sent(CY, &made.unwrap().unwrap().1))
}

#[test]
fn lists_that_the_first_release_wrote_over_another_do_not_merge() {
    let put = |user, seen: &[Stored], items: &[i64]| {
        write(user, seen, |edit| {
            let list = edit.put_object(ROOT, "l", ObjType::List)?;
            items.iter().enumerate().try_for_each(|(at, item)| edit.insert(&list, at, *item))
        })
    };
    let first = [put(ADA, &[], &[1, 2])];
    let both = |a, b| [&first[..], &[put(ADA, &first, a), put(BO, &first, b)]].concat();
    assert_one_of(&both(&[1, 2, 3], &[1, 2, 4]), "l", [json!([1, 2, 3]), json!([1, 2, 4])]);
    let mut all = both(&[1, 2], &[1, 2]);
    assert_eq!(outcome(&all), (json!({"l": [1, 2]}), vec![]));
    all.push(merge(CY, &all, json!({"l": [1]})));
    assert_eq!(outcome(&all), (json!({"l": [1]}), vec![]));

    let mut late = compact(&with(&first, &merge(CY, &first, json!({"l": null}))));
    late.extend([put(ADA, &first, &[3]), put(BO, &first, &[4])]);
    assert_one_of(&late, "l", [json!([3]), json!([4])]);
}

#[test]
fn an_edit_does_not_land_on_the_item_that_took_its_place() {
    let item = |name, done| json!({"t": name, "done": done, "tags": []});
    let list = |name, done| json!({"l": [item(name, done)]});
    let all = at_once(list("milk", false), list("pay rent", false), list("milk", true));
    assert_eq!(outcome(&all), (list("pay rent", false), vec![item("milk", true)]));

    let item = |id, paid| json!({"id": id, "sum": 5, "paid": paid});
    for ours in [replace("/l/0", item(2, false)), json!({"l": [item(2, false)]})] {
        let all = at_once(json!({"l": [item(1, false)]}), ours, replace("/l/0/paid", json!(true)));
        assert_eq!(outcome(&all), (json!({"l": [item(2, false)]}), vec![item(1, true)]));
    }
}

#[test]
fn add_and_replace_set_a_value_as_one() {
    for [old, a, b] in [
        [json!("12 High Street"), json!("14 High Street"), json!("12 Mill Street")],
        [json!([10, 20]), json!([11, 20]), json!([10, 21])],
        [json!({"x": 1}), json!({"x": 1, "y": 2}), json!({"x": 1, "z": 3})],
    ] {
        let add = json!([{"op": "add", "path": "/k", "value": b}]);
        for ours in [replace("/k", a.clone()), replace("", json!({"k": a}))] {
            let all = at_once(json!({"k": old}), ours, add.clone());
            assert_one_of(&all, "k", [a.clone(), b.clone()]);
        }
        let mut state = open(BO, &[merge(ADA, &[], json!({"k": old}))]);
        let same = Patch::Replace { path: "/k".into(), value: old };
        assert!(state.write(None, |draft, _| draft.apply(&same)).unwrap().is_none());
    }
    let add = |key: &str| json!([{"op": "add", "path": "/o", "value": {key: 1}}]);
    let all = at_once(json!({"k": 0}), add("a"), add("b"));
    assert_eq!(outcome(&all), (json!({"k": 0, "o": {"a": 1, "b": 1}}), vec![]));
}

#[test]
fn the_first_edit_of_a_part_of_a_string_does_not_undo_its_removal() {
    let splice = json!([{"op": "splice", "path": "/s", "at": 0, "insert": "X"}]);
    for (removal, left) in [
        (json!({"s": null}), json!({})),
        (replace("", json!({})), json!({})),
        (json!({"s": 7}), json!({"s": 7})),
    ] {
        let all = at_once(json!({"s": "my note"}), removal, splice.clone());
        let removal_late = with(&compact(&[all[0].clone(), all[2].clone()]), &all[1]);
        for all in [with(&compact(&all[..2]), &all[2]), removal_late, all] {
            assert_eq!(outcome(&all), (left.clone(), vec![json!("Xmy note")]));
            assert_eq!(outcome(&dismiss_first(&all)), (left.clone(), vec![]));
        }
    }
    let [start, reworded] =
        ["buy some oats", "buy some more oats"].map(|it| json!({"l": [it, "x"]}));
    let all = at_once(start, json!({"l": ["x"]}), reworded);
    assert_eq!(outcome(&all), (json!({"l": ["x"]}), vec![json!("buy some more oats")]));
}

#[test]
fn the_twin_of_a_replacement_does_not_come_back() {
    let text = |words: &str| json!({"s": format!("the door code is {words} for now")});
    let all = at_once(text("unknown"), text("really hunter2"), text("really hunter2"));
    let splice = json!([{"op": "splice", "path": "/s", "at": 31, "insert": "3"}]);
    for (edit, words) in [(text("really"), "really"), (splice, "really hunter23")] {
        assert_eq!(outcome(&with(&all, &send(CY, &all, &edit))), (text(words), vec![]));
    }
}

#[test]
fn any_number_of_items_are_matched_by_id() {
    let list = |first: Option<i32>, v: i32, w: i32| {
        let ids = first.into_iter().chain(0..1100);
        json!({"l": Vec::from_iter(ids.map(|id| json!({"id": id, "v": v, "w": w})))})
    };
    let all = at_once(list(None, 0, 0), list(Some(-1), 1, 0), list(Some(-2), 0, 1));
    let mut shown = json(&open(CY, &all));
    shown["l"].as_array_mut().unwrap().drain(..2);
    assert!(shown == list(None, 1, 1));
}

#[test]
fn an_integer_that_would_be_rounded_is_refused() {
    let kept = r#"[18446744073709551615, -9223372036854775808, 100000000000000000000, 1e+30,
        0.123456789012345678901234567890, "\" 123456789012345678901234567890"]"#;
    assert!(check_integers(kept).is_ok());
    for json in ["18446744073709551617", r#"{"\\":-9223372036854775809}"#] {
        assert!(matches!(check_integers(json), Err(DocError::IntegerTooLarge(_))), "{json}");
    }
}

#[test]
fn edits_of_words_that_overlap_are_a_conflict() {
    let text = |words: &str| json!(format!("we shall meet {words}at the old mill"));
    let patch = |words| json!({"s": text(words)});
    for [old, wide, narrow] in [
        ["Monday morning ", "Friday evening ", "Monday night "],
        ["by a red car ", "", "by a blue car "],
        ["bb cc ", "YY ZZ ", "XX cc "],
    ] {
        for [ours, theirs] in [[wide, narrow], [narrow, wide]] {
            let all = at_once(patch(old), patch(ours), patch(theirs));
            assert_eq!(outcome(&all), (patch(wide), vec![text(narrow)]));
            assert_eq!(outcome(&dismiss_first(&all)), (patch(wide), vec![]));
        }
    }
    let all = at_once(json!({"s": "one two"}), json!({"s": "one"}), json!({"s": "two"}));
    assert_one_of(&all, "s", [json!("one"), json!("two")]);
}

#[test]
fn a_replacement_within_one_that_lost_loses_with_it() {
    let text = |words: &str| json!(format!("the door code is {words} for now, ask at the desk"));
    let patch = |words| json!({"s": text(words)});
    let mut all = at_once(patch("not known"), patch("not one two three"), patch("lost"));
    all.push(merge(ADA, &all[..2], patch("not one TWO three")));
    assert_eq!(outcome(&all), (patch("lost"), vec![text("not one TWO three")]));
    assert_eq!(outcome(&dismiss_first(&all)), (patch("lost"), vec![]));
}

#[test]
fn a_replacement_whose_first_word_was_changed_still_loses_whole() {
    let text = |words: &str| json!(format!("the door code is {words} for now, ask at the desk"));
    let patch = |words| json!({"s": text(words)});
    let mut all = at_once(patch("unknown so far"), patch("one two so far"), patch("lost"));
    all.push(merge(ADA, &all[..2], patch("ONE two so far")));
    assert_eq!(outcome(&all), (patch("lost"), vec![text("ONE two so far")]));
    assert_eq!(outcome(&dismiss_first(&all)), (patch("lost"), vec![]));
}

#[test]
fn equal_losers_are_dismissed_together() {
    for [old, a, b] in [["0", "1", "2"], ["meet at noon", "meet at one", "meet at two"]] {
        let first = [merge(ADA, &[], json!({"k": old}))];
        let writes = [(ADA, a), (BO, a), (CY, b), (ADA, b)];
        let writes = writes.map(|(user, value)| merge(user, &first, json!({"k": value})));
        let all = [&first[..], &writes].concat();
        assert_one_of(&all, "k", [json!(a), json!(b)]);
        assert_eq!(outcome(&dismiss_first(&all)), (content(&all), vec![]));
    }
}

#[test]
fn a_late_deletion_from_a_text_that_a_compaction_blanked_is_no_conflict() {
    let mut first = vec![merge(ADA, &[], json!({"s": "aa bb cc dd"}))];
    first.push(merge(ADA, &first, json!({"s": "aa bb cc dd ee"})));
    let kept = compact(&with(&first, &merge(ADA, &first, json!({"s": "new"}))));
    let all = with(&kept, &merge(BO, &first, json!({"s": "aa bb dd ee"})));
    assert_eq!(outcome(&all), (json!({"s": "new"}), vec![]));
}

#[test]
fn no_word_vanishes_when_three_members_reword_one_string() {
    for seed in 0..std::env::var("LOFLEET_DOC_SEEDS").map_or(60, |it| it.parse().unwrap()) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut unused = (0x2_0000..).filter_map(char::from_u32);
        let mut word = || String::from_iter(unused.by_ref().take(2));
        let start = [(); 8].map(|()| word()).join(" ");
        let mut held = [(); 3].map(|()| Vec::new());
        held.fill(vec![merge(ADA, &[], json!({"s": start}))]);
        let readable = |all: &[Stored]| json!(outcome(all)).to_string();
        let mut due = BTreeSet::new();
        for _ in 0..10 {
            let [who, from] = [(); 2].map(|()| rng.random_range(0..3));
            if rng.random_bool(0.3) {
                held[who] = [&held[who][..], &held[from]].concat();
            }
            let state = open(CY, &held[who]);
            let shown = json(&state)["s"].as_str().unwrap().to_owned();
            let mut words = Vec::from_iter(shown.split(' ').map(String::from));
            let at = rng.random_range(0..words.len());
            let end = words.len().min(at + rng.random_range(1..3));
            let new = Vec::from_iter((0..rng.random_range(1..3)).map(|_| word()));
            due.extend(new.concat().chars());
            words.splice(at..end, new);
            let before = readable(&held[who]);
            let edit = merge([ADA, BO, CY][who], &held[who], json!({"s": words.join(" ")}));
            held[who].push(edit);
            let after = readable(&held[who]);
            due.retain(|it| after.contains(*it) || !before.contains(*it));
        }
        let end = readable(&held.concat());
        assert!(due.iter().all(|it| end.contains(*it)), "seed {seed}: {end}");
    }
}
