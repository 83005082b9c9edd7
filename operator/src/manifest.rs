//! The [`Manifest`] that has a Community host a repository.

use bytesize::{GIB, MIB};
use lofleet_wire::OverlayToken;
use serde::Serialize;
use serde_json::{Value, json};

use crate::kinds::{Kind, without_nulls};
use crate::overlay::TOKEN_KEY;
use crate::resources::{OverlayPeer, OverlaySpec, SecretEntry};

const MAX_NAME_LEN: usize = 54;

/// A Secret and an Overlay, with no namespace. As JSON it is one `List`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    api_version: &'static str,
    kind: &'static str,
    items: [Value; 2],
}

impl Manifest {
    pub fn new(
        repository: &str,
        token: &OverlayToken,
        community: Option<String>,
        peers: Vec<OverlayPeer>,
        quota_bytes: Option<u64>,
    ) -> Self {
        let name = object_name(repository, token);
        let secret_from = SecretEntry { name: format!("{name}-overlay"), key: None };
        // Immutable, so that another repository of the same name cannot silently replace this one.
        let secret = json!({
            "apiVersion": "v1",
            "kind": Kind::SECRET.name,
            "metadata": {"name": secret_from.name},
            "immutable": true,
            "stringData": {TOKEN_KEY: token.to_text()},
        });
        let quota = quota_bytes.map(|bytes| match bytes {
            _ if bytes.is_multiple_of(GIB) => format!("{}Gi", bytes / GIB),
            _ if bytes.is_multiple_of(MIB) => format!("{}Mi", bytes / MIB),
            _ => bytes.to_string(),
        });
        let overlay = json!({
            "apiVersion": Kind::OVERLAY.api_version(),
            "kind": Kind::OVERLAY.name,
            "metadata": {"name": name},
            "spec": OverlaySpec { community, secret_from, peers, quota, retention: None },
        });
        Self { api_version: "v1", kind: "List", items: [secret, without_nulls(overlay)] }
    }

    pub fn to_yaml(&self) -> Result<String, impl std::error::Error + Send + Sync + use<>> {
        let [secret, overlay] = self.items.each_ref().map(serde_saphyr::to_string);
        secret.and_then(|secret| Ok(format!("{secret}---\n{}", overlay?)))
    }
}

/// The repository's name if Kubernetes allows it. If not, what is left of it and some of the id.
fn object_name(repository: &str, token: &OverlayToken) -> String {
    let lower = repository.to_ascii_lowercase();
    let words = lower.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut name = Vec::from_iter(words).join("-");
    name.truncate(MAX_NAME_LEN);
    if name == repository && !name.is_empty() {
        return name;
    }
    format!("{}-{}", name.trim_end_matches('-'), &token.id.to_string()[..8])
        .trim_start_matches('-')
        .into()
}

#[test]
fn any_name_of_a_repository_gives_one_that_kubernetes_allows() {
    let token = OverlayToken {
        id: lofleet_wire::Digest([0xab; 32]),
        secret: lofleet_wire::SymKey([1; 32]),
        pass: None,
    };
    let names = ["notes", "My Notes: 2\n---", "메모"].map(|name| object_name(name, &token));
    assert_eq!(names, ["notes", "my-notes-2-abababab", "abababab"]);
}
