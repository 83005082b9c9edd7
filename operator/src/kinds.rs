//! Each [`Kind`] of object that the operator deals with, and requests for them as plain JSON.

use kube::api::{
    ApiResource, DeleteParams, DynamicObject, GetParams, GroupVersionKind, ListParams, Patch,
    PatchParams, PostParams, Preconditions,
};
use kube::core::{Request, request};
use kube::{Client, Resource};
use serde_json::{Value, json};

use crate::labels::MANAGER;
use crate::problem::{Problem, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kind {
    group: &'static str,
    version: &'static str,
    pub(crate) name: &'static str,
    plural: &'static str,
}

const fn kind(group: &'static str, name: &'static str, plural: &'static str) -> Kind {
    Kind { group, version: "v1", name, plural }
}

impl Kind {
    pub(crate) const COMMUNITY: Self =
        Self { version: "v1alpha1", ..kind("lofleet.io", "Community", "communities") };
    pub(crate) const OVERLAY: Self =
        Self { version: "v1alpha1", ..kind("lofleet.io", "Overlay", "overlays") };
    pub(crate) const GATEWAY: Self =
        Self { version: "v1alpha1", ..kind("lofleet.io", "Gateway", "gateways") };
    pub(crate) const OURS: [Self; 3] = [Self::COMMUNITY, Self::OVERLAY, Self::GATEWAY];
    pub(crate) const CONFIG_MAP: Self = kind("", "ConfigMap", "configmaps");
    pub(crate) const POD: Self = kind("", "Pod", "pods");
    pub(crate) const SECRET: Self = kind("", "Secret", "secrets");
    pub(crate) const SERVICE: Self = kind("", "Service", "services");
    pub(crate) const VOLUME: Self = kind("", "PersistentVolumeClaim", "persistentvolumeclaims");
    pub(crate) const DEPLOYMENT: Self = kind("apps", "Deployment", "deployments");
    pub(crate) const STATEFUL_SET: Self = kind("apps", "StatefulSet", "statefulsets");
    pub(crate) const CRON_JOB: Self = kind("batch", "CronJob", "cronjobs");
    pub(crate) const JOB: Self = kind("batch", "Job", "jobs");
    pub(crate) const BUDGET: Self = kind("policy", "PodDisruptionBudget", "poddisruptionbudgets");
    pub(crate) const INGRESS: Self = kind("networking.k8s.io", "Ingress", "ingresses");
    pub(crate) const POLICY: Self = kind("networking.k8s.io", "NetworkPolicy", "networkpolicies");
    pub(crate) const ROUTE: Self = kind("gateway.networking.k8s.io", "HTTPRoute", "httproutes");
    pub(crate) const LEASE: Self = kind("coordination.k8s.io", "Lease", "leases");
    pub(crate) const DEFINITION: Self =
        kind("apiextensions.k8s.io", "CustomResourceDefinition", "customresourcedefinitions");

    pub(crate) fn resource(self) -> ApiResource {
        let kind = GroupVersionKind::gvk(self.group, self.version, self.name);
        ApiResource::from_gvk_with_plural(&kind, self.plural)
    }

    pub(crate) fn api_version(self) -> String {
        self.resource().api_version
    }

    pub(crate) fn at<'a>(self, client: &'a Client, namespace: Option<&str>) -> Endpoint<'a> {
        let request = Request::new(DynamicObject::url_path(&self.resource(), namespace));
        Endpoint { client, kind: self, request }
    }
}

/// One kind in one namespace, or in all. Nothing here is cached.
pub(crate) struct Endpoint<'a> {
    client: &'a Client,
    kind: Kind,
    request: Request,
}

type Built = Result<axum::http::Request<Vec<u8>>, request::Error>;

impl Endpoint<'_> {
    pub(crate) async fn get(&self, name: &str) -> Result<Option<Value>, Problem> {
        self.send("read", name, self.request.get(name, &GetParams::default())).await
    }

    pub(crate) async fn list(&self, params: &ListParams) -> Result<Vec<Value>, Problem> {
        let mut list = self.require("list", "objects", self.request.list(params)).await?;
        Ok(list["items"].as_array_mut().map(std::mem::take).unwrap_or_default())
    }

    pub(crate) async fn create(&self, object: &Value) -> Result<Value, Problem> {
        let request = self.request.create(&post(), object.to_string().into());
        self.require("create", name_of(object), request).await
    }

    /// It fails if the object has changed since its `resourceVersion`.
    pub(crate) async fn replace(&self, object: &Value) -> Result<Value, Problem> {
        let request = self.request.replace(name_of(object), &post(), object.to_string().into());
        self.require("replace", name_of(object), request).await
    }

    /// Server-side apply. Only an object that has a UID, which is a precondition, takes fields from
    /// other managers.
    pub(crate) async fn apply(&self, object: &Value) -> Result<Value, Problem> {
        let force = object["metadata"]["uid"].is_string();
        let params = PatchParams { force, ..PatchParams::apply(MANAGER) };
        let request = self.request.patch(name_of(object), &params, &Patch::Apply(object));
        self.require("apply", name_of(object), request).await
    }

    /// Leaves the object with no owner, and changes nothing else.
    pub(crate) async fn disown(&self, object: &Value) -> Result<(), Problem> {
        let patch =
            json!({"metadata": {"uid": object["metadata"]["uid"], "ownerReferences": null}});
        let request =
            self.request.patch(name_of(object), &PatchParams::default(), &Patch::Merge(patch));
        self.send("disown", name_of(object), request).await.map(drop)
    }

    /// `None` if the object has gone.
    pub(crate) async fn apply_status(&self, object: &Value) -> Result<Option<Value>, Problem> {
        let (name, params) = (name_of(object), PatchParams::apply(MANAGER).force());
        let request =
            self.request.patch_subresource("status", name, &params, &Patch::Apply(object));
        self.send("write the status of", name, request).await
    }

    /// Deletes this very object. With `waits`, it stays until its pods have gone.
    pub(crate) async fn delete(&self, object: &Value, waits: bool) -> Result<(), Problem> {
        let uid = object["metadata"]["uid"].as_str().map(String::from);
        let params = if waits { DeleteParams::foreground() } else { DeleteParams::background() };
        let params = params.preconditions(Preconditions { uid, resource_version: None });
        self.send("delete", name_of(object), self.request.delete(name_of(object), &params))
            .await
            .map(drop)
    }

    async fn require(&self, verb: &str, name: &str, request: Built) -> Result<Value, Problem> {
        let absent = || {
            self.failed(
                verb,
                name,
                &format!(
                    "the cluster has no such thing in {}; install its definitions",
                    self.kind.api_version()
                ),
            )
        };
        self.send(verb, name, request).await?.ok_or_else(absent)
    }

    async fn send(&self, verb: &str, name: &str, request: Built) -> Result<Option<Value>, Problem> {
        let request = request.map_err(|error| self.failed(verb, name, &error.to_string()))?;
        match self.client.request(request).await {
            Ok(object) => Ok(Some(object)),
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(None),
            Err(kube::Error::Api(status)) => Err(self.failed(verb, name, &status.message)),
            Err(error) => Err(self.failed(verb, name, &error.to_string())),
        }
    }

    fn failed(&self, verb: &str, name: &str, cause: &str) -> Problem {
        Reason::KubernetesError.because(format!("cannot {verb} {} {name}: {cause}", self.kind.name))
    }
}

fn post() -> PostParams {
    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }
}

pub(crate) fn name_of(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

/// Empty unless it is a string.
pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// None unless it is a list.
pub(crate) fn items(value: &Value) -> impl Iterator<Item = &Value> + Clone {
    value.as_array().into_iter().flatten()
}

pub(crate) fn condition<'a>(object: &'a Value, type_: &str) -> Option<&'a Value> {
    items(&object["status"]["conditions"]).find(|condition| condition["type"] == type_)
}

/// Takes out the fields that are null, which server-side apply would take for values.
pub(crate) fn without_nulls(value: Value) -> Value {
    match value {
        Value::Array(items) => {
            items.into_iter().filter(|it| !it.is_null()).map(without_nulls).collect()
        }
        Value::Object(fields) => {
            let present = fields.into_iter().filter(|(_, it)| !it.is_null());
            present.map(|(name, field)| (name, without_nulls(field))).collect()
        }
        other => other,
    }
}
