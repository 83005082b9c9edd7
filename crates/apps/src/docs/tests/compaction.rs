//! What a compaction keeps, and what it removes.

use std::time::Instant;

use automerge::ObjType;
use automerge::marks::{ExpandMark, Mark};
use serde_json::json;

use super::*;
use crate::docs::DocError;
use crate::docs::rework::Past;

#[test]
fn what_was_overwritten_or_deleted_is_gone_and_the_document_shrinks() {
    let mut all = vec![write(ADA, &[], |edit| {
        edit.put(ROOT, "large", "secret".repeat(10_000))?;
        edit.put(ROOT, "secret key", 1)?;
        let map = edit.put_object(ROOT, "map", ObjType::Map)?;
        let inner = edit.put_object(&map, "secret name", ObjType::Text)?;
        edit.splice_text(&inner, 0, 0, "secret words")?;
        edit.mark(&inner, Mark::new("secret mark".into(), "secret link", 0, 3), ExpandMark::Both)?;
        let text = edit.put_object(ROOT, "text", ObjType::Text)?;
        edit.splice_text(&text, 0, 0, &format!("<{}>", "secret".repeat(1000)))
    })];
    all.push(write(BO, &all, |edit| {
        edit.put(ROOT, "large", "small")?;
        edit.delete(ROOT, "secret key")?;
        edit.delete(ROOT, "map")?;
        edit.splice_text(child(edit, "text"), 1, 6000, "")
    }));
    let kept = compact(&all);
    assert_eq!(content(&kept), json!({"large": "small", "text": "<>"}));
    assert!(!holds(&kept, "secret") && bytes(&kept) < 1000, "{}", bytes(&kept));
    assert_eq!((kept.len(), kept[0].id, kept[0].author), (1, all[1].id, BO));
    assert_eq!(compact(&kept)[0].ops, kept[0].ops);
}

#[test]
fn a_late_edit_to_a_deleted_key_brings_it_back() {
    let first = [set(ADA, &[], "k", "old")];
    let kept = compact(&compact(&with(&first, &write(ADA, &first, |it| it.delete(ROOT, "k")))));
    assert_eq!(content(&with(&kept, &set(BO, &first, "k", "late"))), json!({"k": "late"}));
    assert_eq!(content(&with(&kept, &write(BO, &first, |it| it.delete(ROOT, "k")))), json!({}));
}

#[test]
fn an_edit_that_expires_is_not_folded_and_blanks_nothing() {
    let mut all = vec![set(ADA, &[], "k", "lasting")];
    all.push(Stored { expires: true, ..set(BO, &all, "k", "fleeting") });
    all.push(set(CY, &all, "other", "dependent"));
    let mut kept = compact(&all);
    assert_eq!(content(&kept), json!({"k": "fleeting", "other": "dependent"}));
    kept.retain(|change| !change.expires);
    assert_eq!(content(&kept), json!({"k": "lasting"}));
    assert!(!holds(&kept, "fleeting"));
}

#[test]
fn a_long_history_is_split_and_an_edit_that_fits_nowhere_keeps_it_whole() {
    let mut all = Vec::new();
    (0..20).for_each(|key| all.push(set(ADA, &all, &key.to_string(), "value")));
    let kept = compact_within(&all, 500);
    assert!((2..20).contains(&kept.len()) && kept.iter().all(|it| it.ops.len() <= 500));
    assert_eq!(content(&kept), content(&all));
    assert_eq!(bytes(&compact_within(&all, 100)), bytes(&all));
}

#[test]
fn heads_from_before_any_compaction_still_serve() {
    let mut all = vec![write(ADA, &[], |edit| {
        let text = edit.put_object(ROOT, "text", ObjType::Text)?;
        edit.splice_text(&text, 0, 0, "abcdef")
    })];
    let mut state = open(BO, &all);
    let mut heads = Vec::new();
    for _ in 0..3 {
        heads.push(state.doc.get_heads());
        all.push(write(ADA, &all, |edit| edit.splice_text(child(edit, "text"), 0, 1, "")));
        all = compact(&all);
        state.rebuild(&edits(&all));
    }
    for (heads, at) in heads.iter().zip([4, 4, 4]) {
        let made = state.make(Some(heads), |it| it.splice_text(child(it, "text"), at, 0, "-"));
        all.push(sent(BO, &made.unwrap().unwrap().change));
    }
    assert_eq!(content(&all), json!({"text": "d-e-f-"}));
    let unknown = state.make(Some(&[ChangeHash([0; 32])]), |_| Ok(()));
    assert!(matches!(unknown, Err(DocError::Edit(AutomergeError::MissingHash(_)))));
}

#[test]
fn an_edit_that_the_first_release_stranded_waits_until_it_is_superseded_for_good() {
    let lost = [set(ADA, &[], "k", "v")];
    let stranded = Stored { is_local: true, ..set(BO, &lost, "late", "secret") };
    let kept = compact(&[set(ADA, &[], "k", "v"), stranded.clone()]);
    let hash = hash_of(&stranded);
    assert_eq!(open(BO, &kept).stranded(), [hash]);
    let past = |own: Stored| Past::new(BO, NAME, with(&lost, &own).into_iter()).around(&hash, &[]);
    assert!(past(stranded.clone()).is_some());
    assert!(past(Stored { expires: true, ..stranded.clone() }).is_none());

    let again = change_of(&set(BO, &kept, "late", "again"));
    let again = stored(BO, edit::encode(NAME, Some(hash), Some(&again)));
    let kept = compact(&compact(&with(&kept, &again)));
    assert!(!holds(&kept, "secret"));
    let all = [kept, vec![stranded, again]].concat();
    assert_eq!(content(&all), json!({"k": "v", "late": "again"}));
    assert!(open(BO, &all).stranded().is_empty());
}

#[test]
#[ignore = "prints timings"]
fn opening_ten_thousand_edits() {
    for (kind, actors) in [("keys", 1), ("text", 1), ("keys", 10_000)] {
        let (mut doc, mut all) = (Automerge::new(), Vec::new());
        for index in 0..10_000_usize {
            if index < actors {
                doc.set_actor(edit::new_actor(&ADA));
            }
            let mut edit = doc.transaction();
            match (kind, index) {
                ("keys", _) => {
                    edit.put(ROOT, format!("key {}", index % 100), format!("{index:40}"))
                }
                (_, 0) => edit.put_object(ROOT, "text", ObjType::Text).map(drop),
                _ => edit.splice_text(child(&edit, "text"), 0, isize::from(index % 4 == 0), "x"),
            }
            .unwrap();
            edit.commit();
            all.push(sent(ADA, &doc.get_last_local_change().unwrap()));
        }
        let time = |work: &dyn Fn()| {
            let runs = (0..3).map(|_| (Instant::now(), work()).0.elapsed());
            runs.min().unwrap()
        };
        let kept = compact(&all);
        let plain = time(&|| Automerge::new().apply_changes(all.iter().map(change_of)).unwrap());
        let [whole, compacted] = [&all, &kept].map(|it| time(&|| drop(open(BO, it))));
        println!(
            "{kind}, {actors} actors: Automerge alone {plain:?}, history {whole:?} ({} bytes), \
             compacted {compacted:?} ({} bytes)",
            bytes(&all),
            bytes(&kept)
        );
    }
}
