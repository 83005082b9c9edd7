//! Makes the gateway program's configuration from a Gateway and the Overlays that go through it, and
//! checks it as the program will. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_api::gateway::radicle::{MAX_ALIAS_BYTES, NodeId, RepoId};
use lofleet_api::gateway::{Address, Config, Endpoint};
use serde_json::{Value, json};

use super::identity::IDENTITY_KEY;
use super::names::{ADMIN_PORT, ARCHIVE_PORT, BACKBONE_PORT, Names, tunnel_port};
use crate::cache::Cache;
use crate::community::{self, each};
use crate::kinds::without_nulls;
use crate::pods::DATA_MOUNT;
use crate::problem::{Problem, Reason};
use crate::resources::{Gateway, GatewaySpec, IfacSpec};

/// Holds the configuration, the identity and the passphrases.
pub(super) const CONFIG_MOUNT: &str = "/etc/lofleet";
pub(super) const CONFIG_VARIABLE: &str = "LOFLEET_GATEWAY_CONFIG";
pub(super) const RADICLE_HOME: &str = "gateway/radicle/home";
const PASSPHRASE_KEY: &str = "passphrase";

/// For each peer's name, the Communities that reach it, with the key of each that can be dialled.
pub(super) type Routes = BTreeMap<String, BTreeMap<String, Option<String>>>;

pub(super) fn routes(Names { namespace, gateway }: Names<'_>, cache: &Cache) -> Routes {
    let mut routes = Routes::new();
    for name in cache.communities(namespace) {
        let key = cache.community(namespace, &name).and_then(|watched| {
            let community = watched.0.as_ref().ok().filter(|it| it.spec.peers.enabled)?;
            community.status.as_ref()?.broker_key.clone()
        });
        let peers = cache.overlays(namespace, &name).into_iter().flat_map(|it| it.spec.peers);
        for via in peers.filter_map(|peer| peer.via).filter(|via| via.gateway == gateway) {
            routes.entry(via.peer).or_default().insert(name.clone(), key.clone());
        }
    }
    routes
}

/// For `radio` and `backbone`, the name and key of the Secret with its passphrase.
pub(super) fn passphrases(spec: &GatewaySpec) -> Vec<(&'static str, (&str, &str))> {
    let radio = spec.radio.as_ref().and_then(|it| it.ifac.as_ref());
    let all = [("radio", radio), ("backbone", spec.backbone.ifac.as_ref())].into_iter();
    all.filter_map(|(part, it)| Some((part, it?.passphrase_from.as_ref()?.or_key(PASSPHRASE_KEY))))
        .collect()
}

pub(super) fn passphrase_file(part: &str) -> String {
    format!("{part}-{PASSPHRASE_KEY}")
}

pub(super) fn build(gateway: &Gateway, routes: &Routes) -> Result<Value, Problem> {
    let spec = &gateway.spec;
    each::<Endpoint>(&spec.backbone.peers, "backbone.peers")?;
    each::<Address>(spec.peers.iter().map(|it| &it.address), "peers")?;
    if spec.pod.env.iter().any(|it| it.name == CONFIG_VARIABLE) {
        return Err(Reason::InvalidSpec.because(format!("pod.env cannot set {CONFIG_VARIABLE}")));
    }
    let ifac = |part: &str, given: &Option<IfacSpec>| {
        let file = format!("{CONFIG_MOUNT}/{}", passphrase_file(part));
        let IfacSpec { network_name, passphrase_from } = given.as_ref()?;
        let file = passphrase_from.as_ref().map(|_| file);
        Some(json!({"networkName": network_name, "passphraseFile": file}))
    };
    let radio = spec.radio.as_ref().map(|radio| {
        json!({
            "port": radio.port,
            "region": radio.region,
            "frequencyHz": radio.frequency_hz,
            "bandwidthHz": radio.bandwidth_hz,
            "spreadingFactor": radio.spreading_factor,
            "codingRate": radio.coding_rate,
            "txPowerDbm": radio.tx_power_dbm,
            "dutyCyclePercent": radio.duty_cycle_percent,
            "custom": radio.custom,
            "ifac": ifac("radio", &radio.ifac),
        })
    });
    let archive = spec.archive.as_ref().map(|archive| {
        let mut fields = json!(archive);
        (fields["service"], fields["listen"]) =
            (Value::Null, format!("0.0.0.0:{ARCHIVE_PORT}").into());
        fields
    });
    let listen = spec.backbone.listener.as_ref();
    let listen = listen.map(|it| if it.ipv6 { "[::]" } else { "0.0.0.0" });
    let config = without_nulls(json!({
        // Below the mount, whose root belongs to another user and may hold `lost+found`.
        "dataDir": format!("{DATA_MOUNT}/gateway"),
        "identityFile": format!("{CONFIG_MOUNT}/{IDENTITY_KEY}"),
        "adminListen": format!("0.0.0.0:{ADMIN_PORT}"),
        "announceInterval": spec.announce_interval,
        "radio": radio,
        "backbone": {
            "peers": spec.backbone.peers,
            "nearest": spec.backbone.nearest,
            "listen": listen.map(|host| format!("{host}:{BACKBONE_PORT}")),
            "ifac": ifac("backbone", &spec.backbone.ifac),
        },
        "peers": spec.peers,
        "tunnels": tunnels(gateway, routes),
        "archive": archive,
        "radicle": radicle(gateway)?,
    }));
    let checked = Config::parse(&config.to_string());
    checked.map(|_| config).map_err(|error| Reason::InvalidSpec.because(error.to_string()))
}

fn radicle(gateway: &Gateway) -> Result<Value, Problem> {
    let Some(spec) = &gateway.spec.radicle else { return Ok(Value::Null) };
    each::<RepoId>(&spec.seed, "radicle.seed")?;
    each::<NodeId>(&spec.seed_from, "radicle.seedFrom")?;
    each::<NodeId>(&spec.nodes, "radicle.nodes")?;
    let (mut fields, name) = (json!(spec), Names::of(gateway).gateway.chars());
    fields["alias"] = spec.alias.clone().unwrap_or(name.take(MAX_ALIAS_BYTES).collect()).into();
    (fields["supervise"], fields["home"]) =
        (true.into(), format!("{DATA_MOUNT}/{RADICLE_HOME}").into());
    Ok(fields)
}

/// A peer that the Gateway does not have is left out, and its Overlay says so.
fn tunnels(gateway: &Gateway, routes: &Routes) -> Vec<Value> {
    let (mut tunnels, namespace) = (Vec::new(), Names::of(gateway).namespace);
    for (peer, communities) in routes {
        let Some(port) = tunnel_port(&gateway.spec, peer) else { continue };
        tunnels.push(json!({"peer": peer, "listen": format!("0.0.0.0:{port}")}));
        // A Community that was restored beside its original has the same key.
        let mut keys = BTreeSet::new();
        for (community, key) in communities.iter().filter(|it| it.1.is_some() && keys.insert(it.1))
        {
            let broker = community::Names { namespace, community }.peer_address();
            tunnels.push(json!({"peer": peer, "broker": broker, "brokerKey": key}));
        }
    }
    tunnels
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn gateway(spec: Value) -> Gateway {
        let metadata = json!({"name": "roof", "namespace": "town", "uid": "u"});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }

    pub(crate) fn with_peers() -> Gateway {
        let peer = |name: &str, digit: &str| json!({"name": name, "address": digit.repeat(32)});
        gateway(json!({"peers": [peer("hill", "1"), peer("valley", "2")]}))
    }

    pub(crate) fn some_routes() -> Routes {
        let key = "a".repeat(64);
        let routes = json!({
            "valley": {"makers": key, "restored": key, "closed": null},
            "stranger": {"others": key},
        });
        serde_json::from_value(routes).unwrap()
    }

    #[test]
    fn a_peer_that_overlays_use_gets_one_port_and_a_way_to_each_broker() {
        let gateway = with_peers();
        let wanted = json!([
            {"peer": "valley", "listen": "0.0.0.0:4101"},
            {"peer": "valley", "broker": "makers-peers.town.svc:3014", "brokerKey": "a".repeat(64)},
        ]);
        assert_eq!(build(&gateway, &some_routes()).unwrap()["tunnels"], wanted);
        let dialled = super::super::tunnel_address(&gateway, "valley").unwrap();
        assert_eq!(dialled.to_string(), "mesh://roof-gateway.town.svc:4101");
    }

    #[test]
    fn what_the_program_would_refuse_is_refused_by_its_field() {
        let twins = ["a", "b"].map(|name| json!({"name": name, "address": "1".repeat(32)}));
        let crawling = json!({
            "region": "EU868", "frequencyHz": 864_000_000, "txPowerDbm": 14, "spreadingFactor": 12,
        });
        let archive =
            json!({"admin": "did:web:a.org", "kubo": "kubo:5001", "publicUrl": "http://a.org"});
        for (spec, start) in [
            (json!({"backbone": {"peers": ["a:1", "200::1:4242"]}}), "backbone.peers[1]: "),
            (json!({"peers": twins}), "peers: two have the address"),
            (json!({"radio": crawling}), "radio: a duty cycle of 0.1 %"),
            (json!({"archive": archive}), "archive.publicUrl: "),
            (json!({"radicle": {"seed": ["heartwood"]}}), "radicle.seed[0]: "),
            (json!({"pod": {"env": [{"name": CONFIG_VARIABLE, "value": ""}]}}), "pod.env"),
        ] {
            let problem = build(&gateway(spec), &Routes::new()).unwrap_err();
            assert!(problem.message.starts_with(start), "{problem:?}");
        }
    }
}
