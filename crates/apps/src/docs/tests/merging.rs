//! What shows as JSON, and what is a conflict.

use automerge::ObjType;
use serde_json::json;

use super::*;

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
