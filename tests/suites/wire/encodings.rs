//! Messages, filters and result codes.

use std::fmt::Debug;

use lofleet_tests::vectors;
use lofleet_wire::*;
use serde_json::Value;

use super::values::{FromJson, hex_bytes};

/// The value that the vector describes must encode to its bytes, and decode from them.
fn check<T: FromJson + Wire + PartialEq + Debug>(name: &str, vector: &Value) {
    let (value, bytes) = (T::from_json(&vector["value"]), hex_bytes(&vector["hex"]));
    assert_eq!(hex::encode(value.to_bytes()), hex::encode(&bytes), "{name}");
    assert_eq!(T::from_bytes(bytes), Ok(value), "{name}");
}

#[test]
fn every_encoding_matches_unless_it_is_divergent() {
    let Some(vectors) = vectors() else { return };
    let all = vectors["encodings"].as_object().unwrap();
    let followed: Vec<_> = all.iter().filter(|(name, _)| !name.ends_with("DIVERGENT")).collect();
    assert!(followed.len() > 60);
    for (name, vector) in followed {
        let check = match vector["type"].as_str().unwrap() {
            "CommitBody" => check::<CommitBody>,
            "Commit" => check::<Commit>,
            "CommitContent" => check::<CommitContent>,
            "StartProtocol" => check::<StartProtocol>,
            "ServerHello" => check::<ServerHello>,
            "ClientAuth" => check::<ClientAuth>,
            "AuthResult" => check::<AuthResult>,
            "BrokerMessage" => check::<BrokerMessage>,
            "OverlayPayload" => check::<OverlayPayload>,
            "EventResp" => check::<EventResp>,
            "ExtResponse" => check::<ExtResponse>,
            "RepoLink" => check::<RepoLink>,
            "RepoKeys" => check::<RepoKeys>,
            "ObjectLink" => check::<ObjectLink>,
            other => panic!("{name} has the unknown type {other}"),
        };
        check(name, vector);
    }
}

#[test]
fn keys_and_signatures_match() {
    let Some(vectors) = vectors() else { return };
    let keypair = |name: &str| Keypair::new(&PrivKey::from_json(&vectors["keys"][name]["seed"]));
    for (name, key) in vectors["keys"].as_object().unwrap() {
        if key.get("seed").is_some() {
            assert_eq!(keypair(name).public(), PubKey::from_json(&key["public"]), "{name}");
        }
    }
    let commit = Commit::from_json(&vectors["encodings"]["commit_transaction"]["value"]);
    assert_eq!(keypair("member").sign(&commit.content.to_bytes()), commit.sig);
    for signer in ["user", "client"] {
        let vector = &vectors["encodings"][format!("client_auth_signed_by_{signer}")];
        let auth = ClientAuthV0::from_json(&vector["value"]);
        assert!(keypair(signer).public().verifies(&auth.content.to_bytes(), &auth.sig));
    }
}

#[test]
fn bloom_filters_match() {
    let Some(vectors) = vectors() else { return };
    for (name, capacity) in [("n10_p001", 10), ("n100_p001", 100)] {
        let vector = &vectors["bloom"][name];
        let items = Vec::<Digest>::from_json(&vector["items"]);
        let expected = Bloom { k: u32::from_json(&vector["k"]), bits: hex_bytes(&vector["bits"]) };
        assert_eq!(Bloom::new(&items, capacity, 0.01), expected, "{name}");
        assert!(items.iter().all(|item| expected.contains(item)));
    }
}

#[test]
fn result_codes_match() {
    let Some(vectors) = vectors() else { return };
    let ours = [
        ("WriteError", ResultCode::WRITE_FAILED),
        ("ActorError", ResultCode::TASK_FAILED),
        ("InvalidState", ResultCode::WRONG_STATE),
        ("SignatureError", ResultCode::COULD_NOT_SIGN),
        ("InvalidSignature", ResultCode::BAD_SIGNATURE),
        ("SerializationError", ResultCode::ENCODING_FAILED),
        ("PartialContent", ResultCode::STREAM_ITEM),
        ("AccessDenied", ResultCode::ACCESS_DENIED),
        ("OverlayNotJoined", ResultCode::OVERLAY_NOT_JOINED),
        ("OverlayNotFound", ResultCode::OVERLAY_UNKNOWN),
        ("BrokerError", ResultCode::BROKER_FAILED),
        ("NotFound", ResultCode::NOT_FOUND),
        ("EndOfStream", ResultCode::STREAM_END),
        ("StoreError", ResultCode::STORAGE_FAILED),
        ("MissingBlocks", ResultCode::BLOCKS_MISSING),
        ("ObjectParseError", ResultCode::OBJECT_UNPARSABLE),
        ("InvalidValue", ResultCode::BAD_VALUE),
        ("UserAlreadyExists", ResultCode::USER_EXISTS),
        ("RepoIdRequired", ResultCode::REPO_KEY_REQUIRED),
        ("Closing", ResultCode::CLOSING),
    ];
    assert_eq!(vectors["result_codes"].as_object().unwrap().len(), ours.len());
    for (name, code) in ours {
        assert_eq!(ResultCode::from_json(&vectors["result_codes"][name]["code"]), code, "{name}");
    }
}
