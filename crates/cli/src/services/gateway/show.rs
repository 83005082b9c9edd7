//! What the gateway commands print.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{anyhow, ensure};
use bytesize::ByteSize;
use lofleet_api::gateway::{
    Address, Config, MAX_PACKET_BYTES, PeerState, Radio, RadioStatus, Status, archive, radicle,
};
use lofleet_mesh::ListedSignal;
use serde_json::{Value, json};

use crate::output::printable;
use crate::{Global, output};

pub(super) fn checked(config: &Config, global: &Global) -> anyhow::Result<()> {
    let Some(radio) = &config.radio else {
        return Ok(output::data(
            global,
            &json!({"radio": null}),
            "It is in order, and has no radio.",
        )?);
    };
    let modulation = radio.modulation().map_err(|why| anyhow!(why))?;
    let limit = radio.hourly_airtime().map_err(|why| anyhow!(why))?.as_secs_f64();
    let (rate, packet) =
        (modulation.bits_per_second(), modulation.airtime(MAX_PACKET_BYTES).as_secs_f64());
    let unenforced = Vec::from_iter(["antenna gain"].into_iter().chain(radio.region.unenforced()));
    let value = json!({"radio": {
        "bitsPerSecond": rate,
        "airtimeLimitSeconds": limit,
        "packetSeconds": packet,
        "unenforced": unenforced,
    }});
    let lines = format!(
        "It is in order. The radio may send for {limit} s in any hour, at {rate} bit/s; a full packet \
         takes {packet:.2} s.\nNot enforced: {}. Confirm your own country's rules.",
        unenforced.join("; ")
    );
    Ok(output::data(global, &value, lines)?)
}

/// The address alone goes to stdout, for scripts.
pub(super) fn address(address: Address, config: &Config, global: &Global) -> anyhow::Result<()> {
    let channel = |radio: &Radio| {
        json!({
            "frequencyHz": radio.frequency_hz,
            "bandwidthHz": radio.bandwidth_hz,
            "spreadingFactor": radio.spreading_factor,
        })
    };
    let (radio, listen) = (config.radio.as_ref().map(channel), config.backbone.listen);
    output::data(global, &json!({"address": address, "radio": radio, "listen": listen}), address)?;
    if global.json {
        return Ok(());
    }
    output::note(format!(
        "\nThe other gateway needs:\n  peers: [{{name: NAME, address: \"{address}\"}}]"
    ));
    if let Some(Value::Object(fields)) = radio {
        let fields = Vec::from_iter(fields.iter().map(|(name, value)| format!("{name}: {value}")));
        output::note(format!("  radio: {{{}, ...}}", fields.join(", ")));
    }
    if let Some(listen) = listen {
        let at = if listen.ip().is_unspecified() {
            format!("THIS_HOST:{}", listen.port())
        } else {
            listen.to_string()
        };
        output::note(format!("  backbone: {{peers: [\"{at}\"]}}"));
    }
    if config.backbone.ifac.is_some() || config.radio.iter().any(|radio| radio.ifac.is_some()) {
        output::note("  the same `ifac`");
    }
    output::note("and this one needs its address too.");
    Ok(())
}

pub(super) fn status(status: &Status, global: &Global) -> anyhow::Result<()> {
    let mut rows = vec![("address", status.address.to_string())];
    rows.push(("reticulum", status.stack_problem.clone().unwrap_or("running".into())));
    rows.extend(status.radio.iter().map(|it| ("radio", radio(it))));
    rows.extend(status.backbone.iter().map(|peer| {
        (
            "backbone",
            format!(
                "{} {}",
                peer.address,
                if peer.connected { "connected" } else { "not connected" }
            ),
        )
    }));
    rows.extend(status.peers.iter().map(|it| ("peer", peer(it))));
    rows.extend(status.archive.iter().flat_map(archive).map(|line| ("archive", line)));
    rows.extend(status.radicle.iter().flat_map(radicle).map(|line| ("radicle", line)));
    let lines =
        Vec::from_iter(rows.iter().map(|(name, text)| format!("{name:10} {}", printable(text))));
    output::data(global, status, lines.join("\n"))?;
    ensure!(status.is_ready(), "the gateway is not ready");
    Ok(())
}

fn radio(radio: &RadioStatus) -> String {
    let (left, limit) = (radio.airtime_left_seconds, radio.airtime_limit_seconds);
    let mut parts = vec![format!("{:?}", radio.state)];
    parts.extend(radio.problem.clone());
    parts.extend(radio.firmware.iter().map(|version| format!("firmware {version}")));
    parts.push(format!("{left:.1} of {limit} s of airtime left"));
    let strength = radio.rssi_dbm.zip(radio.snr_db);
    parts.extend(strength.map(|(rssi, snr)| format!("last packet {rssi} dBm, SNR {snr} dB")));
    parts.join(", ")
}

fn archive(status: &archive::Status) -> Vec<String> {
    let archive::Status { url, items, held, waiting, outbox, .. } = status;
    let (pinned, quota) = (ByteSize(status.pinned_bytes), ByteSize(status.quota_bytes));
    let caught_up = status.last_catch_up_time.as_ref();
    let mut lines = vec![
        format!(
            "{url}, {}",
            caught_up.map_or("not caught up yet".into(), |at| format!("caught up at {at}"))
        ),
        format!(
            "items {items}, held {held}, waiting {waiting}, outbox {outbox}, {pinned} of {quota} pinned"
        ),
    ];
    lines.extend(status.problems.iter().map(|it| format!("{}: {}", it.part.label(), it.message)));
    lines
}

fn radicle(status: &radicle::Status) -> Vec<String> {
    let mut lines = vec![format!("node {}, repositories {}", status.node, status.repositories)];
    lines.extend(status.problem.clone());
    lines.extend(status.bridges.iter().map(ToString::to_string));
    lines.extend(status.waiting.iter().map(ToString::to_string));
    lines
}

fn peer(peer: &PeerState) -> String {
    let mut parts = vec![match (peer.linked, peer.slow) {
        (false, _) => "no link".into(),
        (true, true) => format!("linked by radio, streams {}", peer.streams),
        (true, false) => format!("linked by backbone, streams {}", peer.streams),
    }];
    parts.extend(peer.hops.map(|hops| format!("hops {hops}")));
    parts.push(
        peer.heard_seconds_ago.map_or("not heard yet".into(), |it| format!("heard {it} s ago")),
    );
    parts.extend(peer.problem.clone());
    format!("{}: {}", peer.name, parts.join(", "))
}

pub(super) fn signal(signal: &ListedSignal, own: Address) -> String {
    let time = output::time(UNIX_EPOCH + Duration::from_secs(signal.stored_at.unsigned_abs()));
    let from = match &signal.peer {
        _ if signal.address == own => "(this gateway)".into(),
        peer => peer.clone().unwrap_or(signal.address.to_string()),
    };
    let body = signal.text.clone().unwrap_or(format!("kind {}: {}", signal.kind, signal.body));
    printable(&format!("{time}  {from}  #{}  {body}", signal.number))
}
