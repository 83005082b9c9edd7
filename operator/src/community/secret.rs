//! The broker's secret, from which its identity and at-rest keys derive.
//!
//! It is made before the volume and never written again. A volume with no Secret therefore means
//! that the Secret was lost, and a new one could read none of the data.

use k8s_openapi::api::core::v1::Secret as SecretObject;
use lofleet_api::Secret;

use super::{apply::Objects, names::Names};
use crate::problem::{Problem, Reason};

/// The entry of the Secret that holds the 64 hex digits.
pub(super) const KEY: &str = "secret";

pub(super) async fn find_or_create(
    objects: &Objects<'_>,
    names: &Names<'_>,
    has_volume: bool,
) -> Result<Secret, Problem> {
    let name = names.secret();
    if let Some(object) = objects.get::<SecretObject>(&name).await? {
        return decode(&object).ok_or_else(|| {
            Reason::SecretInvalid.because(format!(
                "Secret {name} must hold 64 hex digits under the key `{KEY}`; restore it from a backup"
            ))
        });
    }
    if has_volume {
        return Err(Reason::SecretLost.because(format!(
            "Secret {name} is gone, and the data in PersistentVolumeClaim {} cannot be read without \
             it; restore the Secret, or delete the claim and the pod to start again with no data",
            names.volume()
        )));
    }
    let secret = Secret::generate();
    let object = SecretObject {
        metadata: names.retained(name),
        string_data: Some([(KEY.to_owned(), secret.to_hex())].into()),
        ..SecretObject::default()
    };
    objects.create(&object).await?;
    Ok(secret)
}

fn decode(object: &SecretObject) -> Option<Secret> {
    let bytes = object.data.as_ref()?.get(KEY)?;
    str::from_utf8(&bytes.0).ok()?.parse().ok()
}
