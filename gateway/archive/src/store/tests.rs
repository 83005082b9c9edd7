use lofleet_api::gateway::Did;
use serde_json::json;

use super::*;
use crate::atproto::Listed;
use crate::hint::tests::ordinary;
use crate::names::RecordKey;
use crate::records::Record;

const HERE: Address = Address([1; 16]);

fn open(folder: &tempfile::TempDir, key: u8) -> Outcome<Store> {
    Store::open(&folder.path().join("db"), SymKey([key; 32]), HERE, Some(Duration::from_secs(60)))
}

fn listed<R: Record>(record: serde_json::Value) -> [Listed<R>; 1] {
    let (key, version) = (RecordKey::derive(record.to_string().as_bytes()), ordinary(0).cids[0]);
    [Listed { key, version, record: R::read(&record).unwrap() }]
}

fn publish(store: &Store, publisher: u8, created: &str, gateway: Option<Address>) -> ItemId {
    let (did, [cid1, cid2]) = (Did::from_plc_bytes([publisher; 15]), ordinary(1).cids);
    store.set_publishers(&listed(json!({"did": did})), &[]).unwrap();
    let items = listed(
        json!({"cid1": cid1, "cid2": cid2, "title": "t", "createdAt": created, "gateway": gateway}),
    );
    store.put_items(&did, &items).unwrap();
    ItemId { did, key: items[0].key.clone() }
}

#[test]
fn a_pin_is_unclaimed_only_when_its_last_claim_has_gone() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&folder, 0).unwrap();
    let [first, second] = [1, 2].map(|who| publish(&store, who, "2999-01-01T00:00:00Z", None));
    let [made, found] = ordinary(1).cids;
    assert_eq!(store.wanted(9).unwrap().len(), 2);
    store.set_pin(made, Origin::Made, 5).and(store.set_pin(found, Origin::Found, 6)).unwrap();
    store.remove_item(&first).unwrap();
    assert_eq!((store.unclaimed(true).unwrap(), store.item_counts().unwrap()), (vec![], [1, 1, 0]));
    store.set_publishers(&[], &[second.did]).unwrap();
    assert_eq!(store.unclaimed(false).unwrap(), [made]);
    assert_eq!(store.unclaimed(true).unwrap().len(), 2);
}

#[test]
fn retention_spares_what_was_published_here() {
    for (gateway, claims) in [(None, 0), (Some(Address([2; 16])), 0), (Some(HERE), 2)] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(&folder, 0).unwrap();
        publish(&store, 1, "2001-01-01T00:00:00Z", gateway);
        store.apply_retention().unwrap();
        assert_eq!(store.wanted(9).unwrap().len(), claims);
    }
}

#[test]
fn a_secret_opens_only_under_its_identity_and_a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let keys = [1, 1, 2].map(|key| json!(open(&folder, key).unwrap().client_key().unwrap()));
    assert!(keys[0] == keys[1] && keys[1] != keys[2]);
    open(&folder, 1).unwrap().db.lock().pragma_update(None, "user_version", 2).unwrap();
    assert!(matches!(open(&folder, 1), Err(StoreError::Newer(2))));
}

#[test]
fn the_admin_can_change_only_until_someone_has_been_allowed() {
    let folder = tempfile::tempdir().unwrap();
    let (store, [typo, admin]) =
        (open(&folder, 0).unwrap(), [8, 9].map(|it| Did::from_plc_bytes([it; 15])));
    store.claim_for(&typo).and(store.claim_for(&admin)).unwrap();
    publish(&store, 1, "2999-01-01T00:00:00Z", None);
    assert!(store.claim_for(&typo).unwrap_err().to_string().contains(admin.as_str()));
    store.claim_for(&admin).unwrap();
}
