//! Finds a Gateway's identity, from which its address derives.
//!
//! The operator makes one only for a Gateway that has never run. That Secret has no owner, so a Gateway
//! that is deleted and applied again keeps the address that its peers trust.

use lofleet_api::gateway::Identity;
use serde_json::json;

use super::Pass;
use crate::kinds::{Kind, name_of};
use crate::labels;
use crate::problem::{Problem, Reason};
use crate::secrets::entry;

pub(super) const IDENTITY_KEY: &str = "identity";

impl Pass<'_> {
    pub(super) async fn find_identity(&mut self, has_volume: bool) -> Result<Identity, Problem> {
        let (object, key) = match &self.gateway.spec.identity_from {
            Some(given) => {
                let (name, key) = given.or_key(IDENTITY_KEY);
                (self.secrets.require(name, "spec.identityFrom").await?, key)
            }
            None => match self.objects.get(Kind::SECRET, &self.names.identity()).await? {
                Some(object) => (object, IDENTITY_KEY),
                None => return self.make_identity(has_volume).await,
            },
        };
        Identity::decode(&entry(&object, key)?).map_err(|error| {
            Reason::SecretInvalid.because(format!("{key} of Secret {}: {error}", name_of(&object)))
        })
    }

    async fn make_identity(&self, has_volume: bool) -> Result<Identity, Problem> {
        let name = self.names.identity();
        if has_volume {
            return Err(Reason::IdentityLost.because(format!(
                "Secret {name} is gone, and peers would not trust a new address; name the exported \
                 identity in spec.identityFrom or, to start afresh, delete PersistentVolumeClaim \
                 {} and the pod",
                self.names.volume()
            )));
        }
        let identity = Identity::generate();
        let object = json!({
            "apiVersion": "v1",
            "kind": Kind::SECRET.name,
            "metadata": {"name": name, "labels": labels::of_gateway(self.names.gateway)},
            "immutable": true,
            "stringData": {IDENTITY_KEY: identity.to_hex()},
        });
        self.objects.of(Kind::SECRET).create(&object).await.map(|_| identity)
    }
}
