//! Reads and writes one Community's objects, and refuses to touch any that the operator did not
//! make for it.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams, PostParams},
};
use serde::{Serialize, de::DeserializeOwned};

use super::names::Names;
use crate::{
    labels::{self, MANAGER},
    problem::{Problem, Reason},
};

/// A built-in kind that lives in a namespace.
pub(super) trait Kind:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
{
}

impl<K> Kind for K where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
{
}

pub(super) struct Objects<'a> {
    client: Client,
    names: &'a Names<'a>,
}

impl<'a> Objects<'a> {
    pub(super) fn new(client: Client, names: &'a Names<'a>) -> Self {
        Self { client, names }
    }

    /// Reads an object from the API server, never from a cache. Someone else's is a problem.
    pub(super) async fn get<K: Kind>(&self, name: &str) -> Result<Option<K>, Problem> {
        let found = self.api::<K>().get_opt(name).await;
        match found.map_err(|error| failed::<K>("read", name, &error))? {
            Some(object) if labels::community_of(object.meta()) != Some(self.names.community) => {
                Err(Reason::NameTaken.because(format!(
                    "{} {name} exists and was not made for this Community; remove it, or give the \
                     Community another name",
                    K::kind(&())
                )))
            }
            found => Ok(found),
        }
    }

    /// Makes an object, and fails if one has its name.
    pub(super) async fn create<K: Kind>(&self, object: &K) -> Result<K, Problem> {
        let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
        let created = self.api().create(&params, object).await;
        created.map_err(|error| failed::<K>("create", &object.name_any(), &error))
    }

    /// Makes or updates an object by server-side apply, and returns it as stored.
    pub(super) async fn apply<K: Kind>(&self, object: &K) -> Result<K, Problem> {
        let name = object.name_any();
        let mut object = object.clone();
        let mut params = PatchParams::apply(MANAGER);
        // Force only the very object that was seen to be ours: the UID is a precondition.
        if let Some(ours) = self.get::<K>(&name).await? {
            object.meta_mut().uid = ours.uid();
            params = params.force();
        }
        let applied = self.api().patch(&name, &params, &Patch::Apply(object)).await;
        applied.map_err(|error| failed::<K>("apply", &name, &error))
    }

    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), self.names.namespace)
    }
}

fn failed<K: Kind>(verb: &str, name: &str, error: &kube::Error) -> Problem {
    Problem::kubernetes(&format!("{verb} {} {name}", K::kind(&())), error)
}
