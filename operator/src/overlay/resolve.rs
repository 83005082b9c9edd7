//! Turns an Overlay into an entry of its Community's declared list: a [`Resolved`].
//!
//! A peer that is named by its Community resolves only if that has an Overlay with the same token.
//! Otherwise the referrer learns nothing, not even whether the Community exists.

use kube::ResourceExt;
use lofleet_api::ListedOverlay;
use lofleet_wire::{Digest, OverlayToken, Peer, PubKey, SymKey};
use serde_json::json;

use crate::cache::Cache;
use crate::community::{Names, size};
use crate::gateway::tunnel_address;
use crate::problem::{Problem, Reason};
use crate::resources::{Overlay, OverlayPeer, PeerState, Via};
use crate::secrets::{self, Secrets};

pub(crate) const TOKEN_KEY: &str = "token";
/// For one Community. Each costs a read of its Secret in every reconcile.
pub(super) const MAX_OVERLAYS: usize = 256;

pub(super) struct Resolved {
    pub(super) id: Digest,
    pub(super) fingerprint: String,
    pub(super) listed: ListedOverlay,
    /// The peers in the spec. One has a problem if a way to it did not resolve, and no key if none did.
    pub(super) peers: Vec<PeerState>,
}

/// What a Community is to host. An Overlay that is at fault is left out, and says so itself.
pub(crate) async fn list(
    names: Names<'_>,
    secrets: &mut Secrets<'_>,
    cache: &Cache,
) -> Result<Vec<ListedOverlay>, Problem> {
    let mut list = Vec::<ListedOverlay>::new();
    for overlay in cache.overlays(names.namespace, names.community).iter().take(MAX_OVERLAYS) {
        match Resolved::of(overlay, secrets, cache).await {
            Ok(Resolved { listed, .. }) if list.iter().all(|it| it.token != listed.token) => {
                list.push(listed)
            }
            Err(problem) if problem.reason == Reason::KubernetesError => return Err(problem),
            _ => {}
        }
    }
    Ok(list)
}

impl Resolved {
    pub(super) async fn of(
        overlay: &Overlay,
        secrets: &mut Secrets<'_>,
        cache: &Cache,
    ) -> Result<Self, Problem> {
        let spec = &overlay.spec;
        let (name, key) = spec.secret_from.or_key(TOKEN_KEY);
        let token = secrets::entry(&secrets.require(name, "spec.secretFrom").await?, key)?;
        let token: OverlayToken = String::from_utf8_lossy(&token).parse().map_err(|_| {
            Reason::SecretInvalid.because(format!(
                "Secret {name} must hold what `lofleet repo token` prints, under the key {key}"
            ))
        })?;
        let quota = spec.quota.as_deref().map(|text| size(text, "spec.quota")).transpose()?;
        let retention = spec.retention.as_deref().map(humantime::parse_duration).transpose();
        let retention = retention
            .map_err(|error| Reason::InvalidSpec.because(format!("spec.retention: {error}")))?;
        let fingerprint = Digest(
            SymKey::derive("Lofleet overlay fingerprint v1", &[&token.id.0, &token.secret.0]).0,
        );
        let listed = ListedOverlay {
            token: token.to_text(),
            peers: Vec::new(),
            quota,
            retention_seconds: retention.map(|it| it.as_secs()),
            revision: fingerprint,
        };
        let mut resolved =
            Self { id: token.id, fingerprint: fingerprint.to_string(), listed, peers: Vec::new() };
        let namespace = overlay.namespace().unwrap_or_default();
        for peer in &spec.peers {
            let direct = resolved.find(peer, &namespace, cache);
            let key = match &direct {
                Some((_, Ok(found))) => Some(found.key),
                _ => peer.key.as_ref().and_then(|key| key.parse().ok()),
            };
            let tunnelled = peer.via.as_ref().map(|via| find_tunnel(key, via, &namespace, cache));
            let mut state = PeerState::default();
            for (name, found) in direct.into_iter().chain(tunnelled) {
                state.name.get_or_insert(name);
                state.key = state.key.or(found.as_ref().ok().map(|it| it.key.to_string()));
                state.problem = state.problem.or(found.clone().err());
                resolved.listed.peers.extend(found);
            }
            resolved.peers.push(state);
        }
        resolved.listed.revision = Digest::of(json!(resolved.listed).to_string().as_bytes());
        Ok(resolved)
    }

    pub(super) fn is_same_repository(&self, other: &Overlay) -> bool {
        other.status.as_ref().is_some_and(|it| it.fingerprint.as_ref() == Some(&self.fingerprint))
    }

    /// What to call the peer, and its key and address, unless only the mesh leads there.
    fn find(
        &self,
        peer: &OverlayPeer,
        own_namespace: &str,
        cache: &Cache,
    ) -> Option<(String, Result<Peer, String>)> {
        let parse = |key: &str, address: &str| {
            format!("{key}@{address}").parse::<Peer>().map_err(|it| it.to_string())
        };
        let Some(community) = &peer.community else {
            let (key, address) = (peer.key.as_deref()?, peer.address.as_deref()?);
            return Some((address.into(), parse(key, address)));
        };
        let namespace = peer.namespace.as_deref().unwrap_or(own_namespace);
        let is_granted =
            cache.overlays(namespace, community).iter().any(|it| self.is_same_repository(it));
        let theirs = cache.community(namespace, community).filter(|_| is_granted);
        let found = match theirs
            .as_ref()
            .and_then(|it| it.0.as_ref().ok()?.status.as_ref()?.broker_key.as_ref())
        {
            Some(key) => parse(key, &Names { namespace, community }.peer_address()),
            None => {
                Err("no such Community has an Overlay with this token; its admin must apply one"
                    .into())
            }
        };
        Some((format!("{namespace}/{community}"), found))
    }
}

/// The same for the way through a Gateway.
fn find_tunnel(
    key: Option<PubKey>,
    Via { gateway, peer }: &Via,
    namespace: &str,
    cache: &Cache,
) -> (String, Result<Peer, String>) {
    let find = || {
        let watched = cache.gateway(namespace, gateway);
        let found = watched.as_ref().and_then(|it| it.0.as_ref().ok());
        let found = found.ok_or(format!("there is no Gateway {gateway} in this namespace"))?;
        let address = tunnel_address(found, peer)
            .ok_or(format!("Gateway {gateway} has no peer named {peer} in its spec.peers"))?;
        Ok(Peer { key: key.ok_or("its key is not known")?, address })
    };
    (format!("{peer} via {gateway}"), find())
}
