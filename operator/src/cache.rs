//! The [`Cache`]: the resources as last watched, and what each Community's last reconcile learned.
//! All of it is found again after a restart.

use std::collections::HashMap;
use std::sync::Arc;

use kube::core::DeserializeGuard;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::{Resource, ResourceExt};
use lofleet_api::{AdminClient, Secret};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::mpsc;

use crate::resources::{Community, Gateway, Overlay};
use crate::secrets::Versions;

/// A resource, or the reason why it could not be decoded: one bad resource must not end the watch
/// of all.
pub(crate) type Watched<K> = DeserializeGuard<K>;

/// The resources of one namespace, or of all.
pub(crate) struct Scope {
    pub(crate) namespace: Option<String>,
    pub(crate) communities: Store<Watched<Community>>,
    pub(crate) overlays: Store<Watched<Overlay>>,
    pub(crate) gateways: Store<Watched<Gateway>>,
    pub(crate) wake: mpsc::Sender<ObjectRef<Watched<Community>>>,
    pub(crate) wake_gateway: mpsc::Sender<ObjectRef<Watched<Gateway>>>,
}

#[derive(Default)]
pub(crate) struct Learned {
    pub(crate) secrets: Versions,
    pub(crate) secret: Option<Secret>,
    /// A broker that has been given the members and the overlays.
    pub(crate) broker: Option<AdminClient>,
}

pub(crate) struct Cache {
    pub(crate) scopes: Vec<Scope>,
    learned: Mutex<HashMap<(String, String), Learned>>,
    dropped: IntCounter,
}

impl Cache {
    pub(crate) fn new(scopes: Vec<Scope>, dropped: IntCounter) -> Self {
        Self { scopes, learned: Mutex::default(), dropped }
    }

    /// Waits for the first listing of everything, without which a resource would seem to have gone.
    pub(crate) async fn wait_until_filled(&self) {
        for scope in &self.scopes {
            let _ = scope.communities.wait_until_ready().await;
            let _ = scope.overlays.wait_until_ready().await;
            let _ = scope.gateways.wait_until_ready().await;
        }
    }

    pub(crate) fn community(&self, namespace: &str, name: &str) -> Option<Arc<Watched<Community>>> {
        self.scope(namespace)?.communities.get(&ObjectRef::new(name).within(namespace))
    }

    pub(crate) fn communities(&self, namespace: &str) -> Vec<String> {
        let all = self.scope(namespace).into_iter().flat_map(|it| it.communities.state());
        all.filter(|it| is_in(it.meta(), namespace)).map(|it| it.name_any()).collect()
    }

    pub(crate) fn gateway(&self, namespace: &str, name: &str) -> Option<Arc<Watched<Gateway>>> {
        self.scope(namespace)?.gateways.get(&ObjectRef::new(name).within(namespace))
    }

    /// Those that a Community is asked to host, the oldest first.
    pub(crate) fn overlays(&self, namespace: &str, community: &str) -> Vec<Overlay> {
        let all = self.scope(namespace).map(|it| it.overlays.state()).unwrap_or_default();
        let readable = all.iter().flat_map(|watched| &watched.0);
        let hosted =
            readable.filter(|it| is_in(it.meta(), namespace) && it.community() == Some(community));
        let mut hosted = Vec::from_iter(hosted.cloned());
        hosted.sort_by_cached_key(|it| (it.creation_timestamp(), it.name_any()));
        hosted
    }

    /// Has a Community reconciled. If the queue is full, its next regular turn does that.
    pub(crate) fn wake(&self, namespace: &str, community: &str) {
        let community = ObjectRef::new(community).within(namespace);
        if self.scope(namespace).is_some_and(|it| it.wake.try_send(community).is_err()) {
            self.dropped.inc();
        }
    }

    /// The same for every Gateway of a namespace.
    pub(crate) fn wake_gateways(&self, namespace: &str) {
        let Some(scope) = self.scope(namespace) else { return };
        for gateway in scope.gateways.state().iter().filter(|it| is_in(it.meta(), namespace)) {
            if scope.wake_gateway.try_send(ObjectRef::from_obj(&**gateway)).is_err() {
                self.dropped.inc();
            }
        }
    }

    pub(crate) fn learn(&self, namespace: &str, community: &str, learned: Learned) {
        self.learned.lock().insert((namespace.into(), community.into()), learned);
    }

    pub(crate) fn secret(&self, namespace: &str, community: &str) -> Option<Secret> {
        self.learned.lock().get(&(namespace.into(), community.into()))?.secret.clone()
    }

    /// The outer `None` means that the Community has not been reconciled yet.
    pub(crate) fn broker(&self, namespace: &str, community: &str) -> Option<Option<AdminClient>> {
        self.learned.lock().get(&(namespace.into(), community.into())).map(|it| it.broker.clone())
    }

    /// Each Community's namespace, name and Secrets. It forgets those that have gone.
    pub(crate) fn secrets(&self) -> Vec<(String, String, Versions)> {
        let mut learned = self.learned.lock();
        learned.retain(|(namespace, name), _| self.community(namespace, name).is_some());
        learned.iter().map(|(key, it)| (key.0.clone(), key.1.clone(), it.secrets.clone())).collect()
    }

    fn scope(&self, namespace: &str) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.namespace.as_ref().is_none_or(|own| own == namespace))
    }
}

fn is_in(resource: &kube::api::ObjectMeta, namespace: &str) -> bool {
    resource.namespace.as_deref() == Some(namespace) && resource.deletion_timestamp.is_none()
}
