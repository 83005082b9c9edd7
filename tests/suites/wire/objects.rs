//! Derived keys, and objects block by block.

use std::collections::{BTreeMap, HashMap};

use lofleet_repo::{BlockSize, ObjectBuilder, ObjectReader, RepoKeys};
use lofleet_tests::vectors;
use lofleet_wire::{
    Bytes, Digest, File, ObjectContent, PubKey, SymKey, Timestamp, Wire, parse_hex32,
};
use serde_json::Value;

fn raw(value: &Value) -> [u8; 32] {
    parse_hex32(value.as_str().unwrap()).unwrap()
}

fn bytes(value: &Value) -> Option<Bytes> {
    Some(hex::decode(value.as_str()?).unwrap().into())
}

fn repo(vectors: &Value) -> RepoKeys {
    let keys = &vectors["keys"];
    RepoKeys {
        id: PubKey(raw(&keys["repo"]["public"])),
        secret: SymKey(raw(&keys["repo_secret"]["secret"])),
    }
}

fn content(object: &Value) -> Bytes {
    bytes(&object["content_hex"]).unwrap_or_else(|| {
        let content = (0..object["file_len"].as_u64().unwrap()).map(|i| (i % 251) as u8).collect();
        let file = File { content_type: "text/plain".into(), metadata: Bytes::new(), content };
        ObjectContent::File(file).to_bytes()
    })
}

#[test]
fn every_derivation_matches() {
    let Some(vectors) = vectors() else { return };
    let (repo, keys) = (repo(&vectors), &vectors["keys"]);
    let [branch, member] = ["branch", "member"].map(|name| PubKey(raw(&keys[name]["public"])));
    let secret = SymKey(raw(&keys["branch_secret"]["secret"]));
    let ours = BTreeMap::from([
        ("convergence_key", repo.convergence_key().0),
        ("overlay_id_key", repo.overlay_id_key().0),
        ("overlay_secret", repo.overlay_secret().0),
        ("root_branch_secret", repo.root_branch_secret().0),
        ("ext_request_key", repo.ext_request_key().0),
        ("event_publisher_key", repo.event_publisher_key(&branch, &secret).0),
        ("change_key", repo.change_key(&branch, &secret, &member).0),
        ("overlay_id_public", repo.public_overlay_id().0),
        ("overlay_id_private", repo.overlay_id().0),
    ]);
    let theirs = vectors["derivations"].as_object().unwrap().iter();
    assert_eq!(ours, theirs.map(|(name, value)| (name.as_str(), raw(&value["hex"]))).collect());
}

#[test]
fn every_object_is_built_with_the_same_blocks_and_reads_back() {
    let Some(vectors) = vectors() else { return };
    let (key, objects) =
        (repo(&vectors).convergence_key(), vectors["objects"].as_object().unwrap());
    assert!(objects.len() >= 14);
    for (name, object) in objects {
        let size = BlockSize::at_least(object["block_size"].as_u64().unwrap() as usize);
        let expiry = object["expiry"].as_u64().map(|minutes| Timestamp(minutes as u32));
        let deps: Vec<_> = object["deps"].as_array().unwrap().iter().map(raw).map(Digest).collect();
        let (mut builder, mut blocks) = (ObjectBuilder::new(key, size, expiry), Vec::new());
        for part in content(object).chunks(1000) {
            builder.write(part);
            blocks.extend(builder.poll_block());
        }
        let built = builder.finish(&deps);
        assert_eq!((built.root.id.0, built.root.key.0), (raw(&object["id"]), raw(&object["key"])));
        if name == "file_9_deps" {
            assert_eq!(built.dep_list[0].id().0, raw(&objects["dep_list_of_file_9_deps"]["id"]));
        }

        let blocks = blocks.into_iter().chain(built.blocks);
        let blocks: HashMap<_, _> = blocks.map(|block| (block.id(), block)).collect();
        let expected = object["blocks"].as_array().unwrap();
        assert_eq!(blocks.len(), expected.len(), "{name}");
        for theirs in expected {
            let ours = &blocks[&Digest(raw(&theirs["id"]))];
            assert_eq!(theirs["len"], ours.bytes().len(), "{name}");
            assert_eq!(theirs["children"], ours.children.len(), "{name}");
            assert!(bytes(&theirs["hex"]).is_none_or(|hex| hex == ours.bytes()), "{name}");
        }

        let (mut reader, mut read) = (ObjectReader::new(key, built.root), Vec::new());
        while let Some(id) = reader.wanted() {
            read.extend_from_slice(&reader.handle_block(&blocks[&id]).unwrap());
        }
        assert!(read == content(object), "{name}");
    }
}
