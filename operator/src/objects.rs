//! Reads and writes the [`Objects`] of one Community or Gateway, and refuses to touch any that the
//! operator did not make for it. An object that is as it should be is not written.

use kube::Client;
use kube::api::{ListParams, ObjectMeta};
use lofleet_wire::Digest;
use serde_json::{Value, json};

use crate::kinds::{Endpoint, Kind, items, name_of, without_nulls};
use crate::labels;
use crate::problem::{Problem, Reason};

/// The annotation with a hash of all that the operator last applied. It shows that a field has been
/// taken out, which comparing the remaining ones cannot.
const APPLIED: &str = "lofleet.io/applied";
const MAX_BALANCER_HOSTS: usize = 2;

/// What one object should be. With no body, it should not exist.
pub(crate) struct Wanted {
    pub(crate) kind: Kind,
    pub(crate) name: String,
    pub(crate) body: Option<Value>,
}

impl Wanted {
    pub(crate) fn new(kind: Kind, name: String, body: Option<Value>) -> Self {
        let complete = |mut body: Value| {
            (body["apiVersion"], body["kind"]) = (kind.api_version().into(), kind.name.into());
            body["metadata"]["name"] = name.as_str().into();
            body = without_nulls(body);
            body["metadata"]["annotations"][APPLIED] = hash(&body).into();
            body
        };
        Self { kind, body: body.map(complete), name }
    }

    /// Whether `object` was made from this very body.
    pub(crate) fn has_made(&self, object: &Value) -> bool {
        let mark = |object: &Value| object["metadata"]["annotations"][APPLIED].clone();
        self.body.as_ref().is_some_and(|body| mark(body) == mark(object))
    }
}

pub(crate) fn hash(value: &Value) -> String {
    Digest::of(value.to_string().as_bytes()).to_string()[..16].into()
}

pub(crate) struct Objects<'a> {
    client: &'a Client,
    owner_kind: Kind,
    owner: &'a ObjectMeta,
}

impl<'a> Objects<'a> {
    pub(crate) fn new(client: &'a Client, owner_kind: Kind, owner: &'a ObjectMeta) -> Self {
        Self { client, owner_kind, owner }
    }

    pub(crate) fn of(&self, kind: Kind) -> Endpoint<'a> {
        kind.at(self.client, self.owner.namespace.as_deref())
    }

    pub(crate) async fn pods(&self) -> Result<Vec<Value>, Problem> {
        let selector =
            labels::selector_of(self.owner_kind, self.owner.name.as_deref().unwrap_or_default());
        self.of(Kind::POD).list(&ListParams::default().labels(&selector)).await
    }

    /// Someone else's object is a problem, and so is one that is on its way out.
    pub(crate) async fn get(&self, kind: Kind, name: &str) -> Result<Option<Value>, Problem> {
        self.of(kind).get(name).await?.map(|object| self.usable(kind, object)).transpose()
    }

    pub(crate) fn usable(&self, kind: Kind, object: Value) -> Result<Value, Problem> {
        let what = format!("{} {}", kind.name, name_of(&object));
        if !self.is_ours(&object) {
            let owner = self.owner_kind.name;
            return Err(Reason::NameTaken.because(format!(
                "{what} exists and was not made for this {owner}; remove it, or give the \
                 {owner} another name"
            )));
        }
        let is_predecessor = |owner: &Value| {
            owner["kind"] == self.owner_kind.name
                && owner["uid"].as_str() != self.owner.uid.as_deref()
        };
        if is_going(&object) || items(&object["metadata"]["ownerReferences"]).any(is_predecessor) {
            return Err(Reason::Starting.because(format!("waiting for the old {what} to go")));
        }
        Ok(object)
    }

    /// The object, if it is there and is ours, even on its way out.
    pub(crate) async fn find(&self, kind: Kind, name: &str) -> Result<Option<Value>, Problem> {
        Ok(self.of(kind).get(name).await?.filter(|object| self.is_ours(object)))
    }

    /// Makes, changes or deletes an object. It gives the object as stored, or null.
    pub(crate) async fn sync(&self, wanted: &Wanted) -> Result<Value, Problem> {
        if wanted.body.is_some() {
            return self.apply(wanted, self.get(wanted.kind, &wanted.name).await?).await;
        }
        if let Some(object) = self.find(wanted.kind, &wanted.name).await?.filter(|it| !is_going(it))
        {
            self.of(wanted.kind).delete(&object, false).await?;
        }
        Ok(Value::Null)
    }

    /// The same for an object that has been read. If that has gone since, it is not made anew.
    pub(crate) async fn apply(
        &self,
        wanted: &Wanted,
        found: Option<Value>,
    ) -> Result<Value, Problem> {
        let Some(mut body) = wanted.body.clone() else { return Ok(Value::Null) };
        match found {
            Some(found) if covers(&found, &body) => return Ok(found),
            Some(found) => body["metadata"]["uid"] = found["metadata"]["uid"].clone(),
            None => {}
        }
        self.of(wanted.kind).apply(&body).await
    }

    fn is_ours(&self, object: &Value) -> bool {
        let labels = &object["metadata"]["labels"];
        labels[labels::MANAGED_BY] == labels::MANAGER
            && labels[labels::naming(self.owner_kind)] == json!(self.owner.name)
    }
}

/// The hosts that a load balancer has given to a stored Service, ready for a port to be added.
pub(crate) fn balancer_hosts(service: &Value) -> Vec<String> {
    let points = items(&service["status"]["loadBalancer"]["ingress"]);
    let hosts = points.filter_map(|point| point["hostname"].as_str().or(point["ip"].as_str()));
    let bracketed =
        hosts.map(|host| if host.contains(':') { format!("[{host}]") } else { host.into() });
    let mut hosts = Vec::from_iter(bracketed);
    hosts.sort();
    hosts.truncate(MAX_BALANCER_HOSTS);
    hosts
}

pub(crate) fn is_going(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

/// Whether `stored` has all that `wanted` says. The API server adds defaults, and drops empty values.
fn covers(stored: &Value, wanted: &Value) -> bool {
    match (stored, wanted) {
        (_, Value::Object(fields)) => {
            fields.iter().all(|(name, field)| covers(&stored[name], field))
        }
        (_, Value::Array(wanted)) => {
            items(stored).count() == wanted.len()
                && items(stored).zip(wanted).all(|(a, b)| covers(a, b))
        }
        (Value::Null, _) => *wanted == false || *wanted == "",
        _ => stored == wanted,
    }
}

#[test]
fn defaults_are_no_difference_but_a_changed_or_lost_value_is() {
    let wanted = json!({"ports": [{"port": 1}], "open": false, "from": []});
    assert!(covers(&json!({"ports": [{"port": 1, "protocol": "TCP"}], "ip": "x"}), &wanted));
    for stored in
        [json!({"ports": [{"port": 2}]}), json!({}), json!({"ports": [{"port": 1}], "open": true})]
    {
        assert!(!covers(&stored, &wanted), "{stored}");
    }
}
