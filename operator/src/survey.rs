//! Reads the [`Health`] of resources from their statuses, for `lofleet cluster status`.

use futures::future::LocalBoxFuture;
use kube::api::ListParams;
use serde::Serialize;
use serde_json::Value;

use crate::kinds::{Kind, condition, items, name_of, text};
use crate::problem::Reason;
use crate::status::READY;
use crate::{RunError, connect};

pub enum Namespaces {
    /// That of the kubeconfig's context.
    Current,
    One(String),
    All,
}

#[derive(Debug, Serialize)]
pub struct Health {
    pub kind: &'static str,
    pub namespace: String,
    pub name: String,
    /// The reason of its `Ready` condition.
    pub state: String,
    pub summary: String,
    pub troubles: Vec<Trouble>,
}

#[derive(Debug, Serialize)]
pub struct Trouble {
    pub reason: String,
    pub message: String,
    pub advice: String,
}

pub fn survey(namespaces: Namespaces) -> LocalBoxFuture<'static, Result<Vec<Health>, RunError>> {
    Box::pin(async move {
        let (client, mut all) = (connect().await?, Vec::new());
        let namespace = match &namespaces {
            Namespaces::Current => Some(client.default_namespace()),
            Namespaces::One(name) => Some(name.as_str()),
            Namespaces::All => None,
        };
        for kind in Kind::OURS {
            let resources = kind.at(&client, namespace).list(&ListParams::default()).await?;
            all.extend(resources.iter().map(|resource| health(kind, resource)));
        }
        all.sort_by(|a, b| a.namespace.cmp(&b.namespace));
        Ok(all)
    })
}

fn health(kind: Kind, resource: &Value) -> Health {
    let (status, name) = (&resource["status"], name_of(resource));
    let trouble = |condition: &Value| {
        let reason = Reason::ALL.iter().find(|reason| condition["reason"] == reason.as_str())?;
        let (message, advice) =
            (text(&condition["message"]).into(), reason.advice()?.replace("NAME", name));
        Some(Trouble { reason: reason.as_str().into(), message, advice })
    };
    let mut troubles = Vec::from_iter(items(&status["conditions"]).filter_map(trouble));
    let mut state = condition(resource, READY).map_or("", |ready| text(&ready["reason"]));
    if status["observedGeneration"] != resource["metadata"]["generation"] {
        state = "Unseen";
        troubles = vec![Trouble {
            reason: state.into(),
            message: "the operator has not acted on the latest spec".into(),
            advice: "if it lasts, check that the operator runs and watches this namespace".into(),
        }];
    }
    let parts = [
        ("readyReplicas", format!("{{}}/{} brokers", resource["spec"]["replicas"])),
        ("address", "{}".into()),
        ("lastBackupTime", "backed up {}".into()),
        ("community", "on {}".into()),
        ("linked", "{} peers linked".into()),
        ("backlog", "backlog {}".into()),
        ("radio/state", "radio {}".into()),
        ("radio/rssiDbm", "{} dBm".into()),
        ("radio/airtimeLeftSeconds", "{} s of airtime left".into()),
        ("backboneConnected", "{} backbone peers connected".into()),
        ("archive/held", "{} items held".into()),
        ("radicle/repositories", "{} repositories seeded".into()),
    ];
    let part = |(field, form): &(&str, String)| {
        let value = status.pointer(&format!("/{field}"))?;
        Some(form.replace("{}", &value.as_str().map_or_else(|| value.to_string(), String::from)))
    };
    Health {
        kind: kind.name,
        namespace: text(&resource["metadata"]["namespace"]).into(),
        name: name.into(),
        state: state.into(),
        summary: Vec::from_iter(parts.iter().filter_map(part)).join(", "),
        troubles,
    }
}

#[test]
fn a_failed_backup_is_a_trouble_and_so_is_a_spec_that_nobody_has_seen() {
    let conditions = serde_json::json!([
        {"type": "Ready", "reason": "Paused"},
        {"type": "BackedUp", "reason": "BackupFailed", "message": "no bucket"},
    ]);
    let mut resource = serde_json::json!({
        "metadata": {"name": "makers", "generation": 1},
        "spec": {"replicas": 3},
        "status": {"observedGeneration": 1, "readyReplicas": 2, "conditions": conditions},
    });
    let Health { state, summary, troubles, .. } = health(Kind::COMMUNITY, &resource);
    assert_eq!((&*state, &*summary, troubles.len()), ("Paused", "2/3 brokers", 1));
    assert!(troubles[0].advice.contains("cronjob/makers"));
    resource["metadata"]["generation"] = 2.into();
    assert_eq!(health(Kind::COMMUNITY, &resource).troubles[0].reason, "Unseen");
}
