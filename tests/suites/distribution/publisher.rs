//! A [`Publisher`] of releases, with a root and a release key.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use lofleet_tests::{User, samples};
use lofleet_wire::{Keypair, PrivKey, parse_hex32};
use serde_json::Value;

use super::{json_of, run, sha256};

pub(super) const MANIFEST: &str = "lofleet-release.json";
pub(crate) const DATA_BYTES: usize = 6_000_000;

pub(crate) struct Publisher {
    pub(crate) user: User,
    pub(crate) channel: String,
}

impl Publisher {
    pub(crate) fn new() -> Self {
        let user = User::new();
        let root = json_of(&user, "release keygen root --output key")["root"].take();
        Self { channel: format!("{}/app/stable", root.as_str().unwrap()), user }
    }

    /// Makes a folder named `version`, and signs it with that sequence.
    pub(crate) fn release(&self, version: u64) -> PathBuf {
        self.release_as(&version.to_string(), version, "--key-file key --product app")
    }

    pub(super) fn release_as(&self, name: &str, version: u64, flags: &str) -> PathBuf {
        let folder = self.user.path(name);
        fs::create_dir_all(folder.join("bin")).unwrap();
        fs::write(folder.join("bin/app"), format!("#!/bin/sh\necho {version}\n")).unwrap();
        fs::set_permissions(folder.join("bin/app"), PermissionsExt::from_mode(0o755)).unwrap();
        fs::write(folder.join("data"), samples::bytes(DATA_BYTES)).unwrap();
        fs::write(folder.join("empty & #1?.txt"), "").unwrap();
        let line = format!("release sign {name} --version {version} --sequence {version} {flags}");
        run(&self.user, &line).ok();
        folder
    }

    /// Changes what a manifest says and signs it again, as a thief of the key could.
    pub(super) fn forge(&self, folder: &Path, change: impl FnOnce(&mut Value)) {
        let key = read_json(&self.user.path("key"));
        let key = Keypair::new(&PrivKey(parse_hex32(key["secret"].as_str().unwrap()).unwrap()));
        edit(folder, |manifest| {
            change(&mut manifest["release"]);
            manifest.sort_all_objects();
            let signed = format!("Lofleet release manifest v1\0{}", manifest["release"]);
            manifest["signature"] = hex::encode(key.sign(signed.as_bytes()).0).into();
        });
    }
}

pub(super) fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

pub(super) fn edit(folder: &Path, change: impl FnOnce(&mut Value)) {
    let mut manifest = read_json(&folder.join(MANIFEST));
    change(&mut manifest);
    fs::write(folder.join(MANIFEST), manifest.to_string()).unwrap();
}

pub(crate) fn data_hash(folder: &Path) -> String {
    sha256(&fs::read(folder.join("data")).unwrap())
}

#[track_caller]
pub(super) fn assert_same(copy: &Path, original: &Path) {
    for name in ["data", "bin/app", "empty & #1?.txt", MANIFEST] {
        let [copy, original] = [copy, original].map(|folder| folder.join(name));
        assert!(fs::read(&copy).unwrap() == fs::read(&original).unwrap(), "{name} differs");
        let runs = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o100;
        assert_eq!(runs(&copy), runs(&original));
    }
}
