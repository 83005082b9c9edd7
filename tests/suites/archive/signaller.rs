//! A [`Signaller`]: a gateway in the test's own process, which signs whatever it is told to.

use data_encoding::BASE32_NOPAD;
use lofleet_api::gateway::Config;
use lofleet_mesh::{Kind, Mesh};
use lofleet_tests::gateway::{Gateway, python};
use serde_json::json;
use tokio::runtime::Runtime;

use super::instance::Instance;
use super::pds::Account;
use super::{Item, cid_bytes};

const IS_PIN: u8 = 1;
const IS_PLC: u8 = 2;

pub(super) struct Signaller {
    pub(super) address: String,
    mesh: Mesh,
    runtime: Runtime,
    _folder: Gateway,
}

/// A signal's body as the manual describes it, for two raw blocks and a `did:plc`.
pub(super) fn hint(by: &Account, item: &Item, is_pin: bool, revision: u64) -> Vec<u8> {
    let did = BASE32_NOPAD.decode(by.did["did:plc:".len()..].to_uppercase().as_bytes()).unwrap();
    let [first, second] = item.cids.each_ref().map(|cid| cid_bytes(cid).split_off(4));
    let flags = IS_PLC + u8::from(is_pin) * IS_PIN;
    [&[flags][..], &revision.to_le_bytes(), &did, &first, &second].concat()
}

impl Signaller {
    /// `join` gives the two a way to each other. The instance learns of this one from the admin's
    /// records alone.
    pub(super) fn start(
        admin: &Account,
        instance: &mut Instance,
        join: impl FnOnce(&mut Gateway, &mut Gateway),
    ) -> Self {
        let mut own = Gateway::new().unwrap();
        own.config["peers"] = json!([{"name": "other", "address": instance.gateway.address}]);
        own.config["dataDir"] = json!(own.path("data"));
        join(&mut instance.gateway, &mut own);
        admin.put("net.dmrg.archive.instance", &own.address, json!({"gateway": own.address}));
        let (config, runtime) = (Config::parse(&own.config.to_string()), Runtime::new().unwrap());
        let gateway =
            runtime.block_on(lofleet_mesh::Gateway::start(config.unwrap(), &python().unwrap()));
        let gateway = gateway.unwrap();
        let mesh = gateway.mesh();
        runtime.spawn(gateway.run(std::future::pending::<()>()));
        lofleet_tests::wait_until("its Reticulum runs", || own.admin_page("/readyz").is_some());
        Self { address: own.address.clone(), mesh, runtime, _folder: own }
    }

    /// Writes the record that lets it speak of that account's repository.
    pub(super) fn bind(&self, account: &Account) {
        account.put("net.dmrg.auth.gateway", &self.address, json!({"gateway": self.address}));
    }

    pub(super) fn send(&self, body: &[u8]) {
        self.runtime.block_on(self.mesh.signal(Kind::ARCHIVE, body.to_vec().into())).unwrap();
    }

    pub(super) fn pin(&self, by: &Account, item: &Item) {
        self.send(&hint(by, item, true, by.revision()));
    }

    pub(super) fn unpin(&self, by: &Account, item: &Item) {
        self.send(&hint(by, item, false, by.revision()));
    }
}
