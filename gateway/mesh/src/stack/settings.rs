//! Reticulum's configuration, as it follows from a gateway's.
//!
//! The backbone's interfaces are of mode `boundary` and the radio's is `internal`. So neither the
//! backbone's announces nor its path requests reach the radio, while nodes on the radio can still ask
//! for paths beyond it.

use std::path::Path;

use lofleet_api::gateway::{Config, Identity, Ifac};
use serde_json::{Map, Value, json};

use crate::{StartError, folder};

pub(crate) fn peer_interface(number: usize) -> String {
    format!("peer-{number}")
}

/// The adapter's first line, with some of the backbone peers left out.
pub(super) fn line(mut settings: Value, farther: &[usize]) -> String {
    if let Some(interfaces) = settings["config"]["interfaces"].as_object_mut() {
        interfaces.retain(|name, _| !farther.iter().any(|it| *name == peer_interface(*it)));
    }
    format!("{settings}\n")
}

/// They hold secrets.
pub(super) fn of(config: &Config, identity: &Identity, at: &Path) -> Result<Value, StartError> {
    let mut interfaces = Map::new();
    let mut add = |name: String, mut interface: Value, ifac: &Option<Ifac>| {
        interface["enabled"] = json!("yes");
        if let Some(name) = ifac.as_ref().and_then(|ifac| ifac.network_name.as_ref()) {
            interface["network_name"] = json!(name);
        }
        if let Some(file) = ifac.as_ref().and_then(|ifac| ifac.passphrase_file.as_ref()) {
            interface["passphrase"] = json!(folder::read_passphrase(file)?);
        }
        interfaces.insert(name, interface);
        Ok::<_, StartError>(())
    };
    if let Some(radio) = &config.radio {
        let bitrate = radio.modulation().map_err(StartError::Settings)?.bits_per_second();
        let interface = json!({"type": "Radio", "mode": "internal", "bitrate": bitrate});
        add("radio".into(), interface, &radio.ifac)?;
    }
    // Gravity makes a path over the backbone win against one as long over the radio.
    let tcp = |kind: &str| json!({"type": kind, "mode": "boundary", "gravity": 1});
    if let Some(listen) = config.backbone.listen {
        let mut interface = tcp("TCPServerInterface");
        interface["listen_ip"] = json!(listen.ip());
        interface["listen_port"] = json!(listen.port());
        add("listener".into(), interface, &config.backbone.ifac)?;
    }
    for (number, peer) in config.backbone.peers.iter().enumerate() {
        let mut interface = tcp("TCPClientInterface");
        interface["target_host"] = json!(peer.host);
        interface["target_port"] = json!(peer.port);
        add(peer_interface(number), interface, &config.backbone.ifac)?;
    }
    let reticulum = json!({"enable_transport": "yes", "share_instance": "no"});
    let config = json!({"reticulum": reticulum, "interfaces": interfaces});
    let at = at.to_str().ok_or_else(|| StartError::Settings("dataDir must be UTF-8".into()))?;
    Ok(json!({"folder": at, "identity": identity.to_hex(), "config": config}))
}
