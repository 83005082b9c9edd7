//! A gateway's [`Config`]: a Gateway's `spec`, and what the operator fills in.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_wire::PubKey;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use super::{Address, Endpoint, Radio, archive, radicle};

pub const DEFAULT_ADMIN_PORT: u16 = 3015;
pub const MAX_PEERS: usize = 64;
pub const MAX_BACKBONE_PEERS: usize = 16;
pub const MAX_TUNNELS: usize = 256;
const MAX_FILE_BYTES: u64 = 1024 * 1024;
const MAX_SHOWN_CHARS: usize = 200;
const MAX_NAME_BYTES: usize = 63;
/// Reticulum's relays pass on one announce an hour for each destination, after the first few.
const DEFAULT_ANNOUNCE_INTERVAL: Duration = Duration::from_secs(3660);
const ANNOUNCE_INTERVALS: RangeInclusive<Duration> =
    Duration::from_secs(10)..=Duration::from_secs(24 * 3600);

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Read(#[from] std::io::Error),
    #[error("{0}")]
    Syntax(String),
    #[error("{field}: {problem}")]
    Invalid { field: &'static str, problem: String },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Config {
    /// Holds the identity, the signals, the airtime ledger and Reticulum's tables.
    pub data_dir: Option<PathBuf>,
    /// An exported identity, to use in place of the one in `data_dir`.
    pub identity_file: Option<PathBuf>,
    /// For `/healthz`, `/readyz`, `/metrics` and `/status`.
    #[serde(default, deserialize_with = "socket_address")]
    pub admin_listen: Option<SocketAddr>,
    /// Such as `30m`.
    pub announce_interval: Option<String>,
    pub radio: Option<Radio>,
    #[serde(deserialize_with = "or_default")]
    pub backbone: Backbone,
    /// The gateways that may open tunnels and exchange signals with this one.
    #[serde(deserialize_with = "or_default")]
    pub peers: Vec<TrustedPeer>,
    #[serde(deserialize_with = "or_default")]
    pub tunnels: Vec<Tunnel>,
    pub archive: Option<archive::Config>,
    pub radicle: Option<radicle::Config>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Backbone {
    /// Reticulum nodes to connect to by TCP.
    #[serde(deserialize_with = "or_default")]
    pub peers: Vec<Endpoint>,
    /// Connect only to this many of them, those that answer soonest.
    pub nearest: Option<usize>,
    #[serde(default, deserialize_with = "socket_address")]
    pub listen: Option<SocketAddr>,
    pub ifac: Option<Ifac>,
}

/// Reticulum's interface access codes: nodes without the same name and passphrase are not heard.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Ifac {
    pub network_name: Option<String>,
    pub passphrase_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TrustedPeer {
    pub name: String,
    pub address: Address,
}

/// Either direction may be left out. With no `service`, it is for brokers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tunnel {
    /// The name of one of `peers`.
    pub peer: String,
    /// Connections to this address go to the peer.
    #[serde(default, deserialize_with = "socket_address")]
    pub listen: Option<SocketAddr>,
    /// The local broker's peer address, which the peer's brokers reach.
    pub broker: Option<Endpoint>,
    /// That broker's key. It is needed where several tunnels with one peer have a `broker`.
    pub broker_key: Option<PubKey>,
    /// Names a tunnel for any other program. Both gateways use the same name.
    pub service: Option<String>,
    /// Where the peer's connections for `service` go.
    pub forward: Option<Endpoint>,
}

/// A field with nothing after its colon.
pub(super) fn or_default<'a, T: Default + Deserialize<'a>, D: Deserializer<'a>>(
    input: D,
) -> Result<T, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}

pub(super) fn socket_address<'a, D: Deserializer<'a>>(
    input: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let problem = || D::Error::custom("expected an IP address and a port, such as 127.0.0.1:3015");
    let parse = |text: String| lofleet_wire::text::socket_address(&text).ok_or_else(problem);
    Option::deserialize(input)?.map(parse).transpose()
}

/// With the line that it is about, since the parser names no field.
fn syntax_error(text: &str, error: &serde_saphyr::Error) -> ConfigError {
    let error = error.without_snippet();
    let mut message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    for type_ in ["u8", "u16", "u32", "u64", "usize", "i8"] {
        message = message.replace(
            &format!("invalid {type_}"),
            "expected a whole number in range, with no unit or quotes,",
        );
    }
    let line =
        error.location().and_then(|at| text.lines().nth((at.line() as usize).checked_sub(1)?));
    let shown = String::from_iter(line.unwrap_or_default().trim().chars().take(MAX_SHOWN_CHARS));
    ConfigError::Syntax(if shown.is_empty() { message } else { format!("{message}, in `{shown}`") })
}

pub(super) fn require(
    is_met: bool,
    field: &'static str,
    problem: impl ToString,
) -> Result<(), ConfigError> {
    if is_met { Ok(()) } else { Err(ConfigError::Invalid { field, problem: problem.to_string() }) }
}

pub(super) fn time(
    field: &'static str,
    text: &Option<String>,
    seconds: RangeInclusive<u64>,
) -> Result<Option<Duration>, ConfigError> {
    let Some(text) = text else { return Ok(None) };
    let time = humantime::parse_duration(text.trim()).ok();
    let [least, most] = [seconds.start(), seconds.end()]
        .map(|it| humantime::format_duration(Duration::from_secs(*it)));
    let problem = format!("expected a time from {least} to {most}, such as 90s, 12h or 30d");
    time.filter(|it| seconds.contains(&it.as_secs()))
        .map(Some)
        .ok_or(ConfigError::Invalid { field, problem })
}

fn require_name(field: &'static str, name: &str) -> Result<(), ConfigError> {
    let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it));
    let problem =
        format!("{name:?} must be 1 to {MAX_NAME_BYTES} letters, digits, `-`, `.` or `_`");
    require(is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()), field, problem)
}

impl Config {
    /// Reads and checks a file. Its relative paths start at its folder.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::parse(&read_text(path)?)?;
        let folder = std::path::absolute(path)?.with_file_name("");
        let Self { data_dir, identity_file, radio, backbone, radicle, .. } = &mut config;
        let (port, ifac) = radio.as_mut().map(|it| (&mut it.port, &mut it.ifac)).unzip();
        let ifacs = ifac.into_iter().chain([&mut backbone.ifac]).flatten();
        let paths = ifacs.map(|it| &mut it.passphrase_file).chain([data_dir, identity_file]);
        for path in paths.chain(port).chain(radicle.as_mut().map(|it| &mut it.home)).flatten() {
            *path = match path.strip_prefix("~").ok().zip(std::env::home_dir()) {
                Some((rest, home)) => home.join(rest),
                None => folder.join(&*path),
            };
        }
        Ok(config)
    }

    /// Also takes a Gateway resource, of which it reads what needs no cluster.
    pub fn read_any(path: &Path) -> Result<Self, ConfigError> {
        let text = read_text(path)?;
        super::manifest::parse(&text).unwrap_or_else(|| Self::parse(&text))
    }

    /// Takes YAML or JSON.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        let all: Vec<Option<Self>> =
            serde_saphyr::from_multiple(text).map_err(|error| syntax_error(text, &error))?;
        let mut all = all.into_iter().flatten();
        let config = all.next().unwrap_or_default();
        require(all.next().is_none(), "the file", "it must not go on after `---`")?;
        config.validate().map(|()| config)
    }

    pub fn admin_listen(&self) -> SocketAddr {
        self.admin_listen.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_ADMIN_PORT).into())
    }

    pub fn announce_interval(&self) -> Result<Duration, ConfigError> {
        let Some(text) = &self.announce_interval else { return Ok(DEFAULT_ANNOUNCE_INTERVAL) };
        let interval = humantime::parse_duration(text.trim()).unwrap_or_default();
        let problem = "expected a time from 10s to 24h, such as 30m";
        require(ANNOUNCE_INTERVALS.contains(&interval), "announceInterval", problem)?;
        Ok(interval)
    }

    /// What may be left out until it runs is not looked for.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.announce_interval()?;
        self.archive.as_ref().map(archive::Config::settings).transpose()?;
        self.radicle.as_ref().map(radicle::Config::validate).transpose()?;
        require(self.backbone.nearest != Some(0), "backbone.nearest", "it must be at least 1")?;
        if let Some(Err(problem)) = self.radio.as_ref().map(Radio::hourly_airtime) {
            return Err(ConfigError::Invalid { field: "radio", problem });
        }
        for (field, count, most) in [
            ("peers", self.peers.len(), MAX_PEERS),
            ("backbone.peers", self.backbone.peers.len(), MAX_BACKBONE_PEERS),
            ("tunnels", self.tunnels.len(), MAX_TUNNELS),
        ] {
            require(count <= most, field, format!("there may be at most {most}"))?;
        }
        let ifacs = self.radio.iter().flat_map(|radio| &radio.ifac).chain(&self.backbone.ifac);
        for Ifac { network_name, passphrase_file } in ifacs {
            let has_name = network_name.as_ref().is_some_and(|name| !name.is_empty());
            let problem = "it needs a networkName, a passphraseFile or both";
            require(has_name || passphrase_file.is_some(), "ifac", problem)?;
        }
        let (mut names, mut addresses) = (BTreeSet::new(), BTreeSet::new());
        for TrustedPeer { name, address } in &self.peers {
            require_name("peers", name)?;
            require(names.insert(name), "peers", format!("two are named {name}"))?;
            require(addresses.insert(address), "peers", format!("two have the address {address}"))?;
        }
        self.validate_tunnels(&names)
    }

    fn validate_tunnels(&self, peers: &BTreeSet<&String>) -> Result<(), ConfigError> {
        let check = |is_met, problem: String| require(is_met, "tunnels", problem);
        let (mut ports, mut targets) = (BTreeSet::new(), BTreeSet::new());
        for Tunnel { peer, listen, broker, broker_key, service, forward } in &self.tunnels {
            check(peers.contains(peer), format!("{peer:?} is not the name of one of `peers`"))?;
            service.iter().try_for_each(|service| require_name("tunnels", service))?;
            let is_for_brokers = broker.is_some() || broker_key.is_some();
            check(
                if service.is_some() { !is_for_brokers } else { forward.is_none() },
                format!(
                    "the one with {peer} must have either `broker`, or `service` and `forward`"
                ),
            )?;
            let has_target = broker.is_some() || forward.is_some();
            check(
                has_target || listen.is_some(),
                format!("the one with {peer} needs `listen`, `broker` or `forward`"),
            )?;
            check(
                !has_target || targets.insert((peer, service, broker_key)),
                format!("two with {peer} have the same `service` or `brokerKey`"),
            )?;
            if let Some(listen) = listen {
                check(ports.insert(listen), format!("two listen on {listen}"))?;
            }
        }
        Ok(())
    }
}

fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    require(bytes.len() as u64 <= MAX_FILE_BYTES, "the file", "it is larger than 1 MiB")?;
    decode_text(&bytes)
}

/// UTF-8, or the UTF-16 that PowerShell writes.
pub fn decode_text(bytes: &[u8]) -> Result<String, ConfigError> {
    let text = lofleet_wire::text::of_file(bytes);
    text.ok_or_else(|| ConfigError::Syntax("it is not text; save it as UTF-8".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXAMPLE: &str = "\
dataDir: roof
radio: {region: EU868, frequencyHz: 869525000, txPowerDbm: 14}
backbone: {peers: [\"[200:1234::1]:4242\"]}
peers: [{name: valley, address: 00112233445566778899001122334455}]
tunnels: [{peer: valley, listen: 127.0.0.1:4100, broker: localhost:3014}]
";

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut clean = Config::parse(EXAMPLE).unwrap();
        assert_eq!(Config::parse(&serde_json::to_string(&clean).unwrap()).unwrap(), clean);
        clean.data_dir = Some(file.path().with_file_name("roof"));
        let text = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
        let wide = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [text.into_bytes(), wide] {
            std::fs::write(&file, saved).unwrap();
            assert_eq!(Config::read(file.path()).unwrap(), clean);
        }
        assert_eq!(Config::parse("# nothing yet\n").unwrap(), Config::default());
        assert_eq!(Config::parse("peers:\ntunnels:\nbackbone:\n---\n").unwrap(), Config::default());
        let by_name = EXAMPLE.replace("127.0.0.1", "localhost");
        assert_eq!(Config::parse(&by_name).unwrap(), Config::parse(EXAMPLE).unwrap());
    }

    #[test]
    fn a_mistake_is_named() {
        for (right, wrong, named) in [
            ("EU868", "EU433", "US915"),
            ("frequencyHz", "frequency", "frequencyHz"),
            ("869525000", "869.525", "line 2"),
            ("869525000", "869MHz", "whole number"),
            ("869525000", "869MHz", "frequencyHz: 869MHz"),
            ("127.0.0.1:4100", "4100", "an IP address and a port"),
            ("dataDir: roof", "dataDir: roof\ndataDir: hill", "`dataDir: hill`"),
            ("dataDir: roof", "dataDir: roof\n---", "after `---`"),
            ("14}", "14, spreadingFactor: 6}", "7 to 12"),
            ("14}", "14, dutyCyclePercent: 0.01}", "at least four must fit"),
            ("14}", "14, ifac: {}}", "networkName"),
            ("]:4242", "]", "HOST:PORT"),
            ("4455}", "}", "32 hex digits"),
            ("peer: valley", "peer: hill", "\"hill\" is not"),
            ("broker:", "forward:", "`service` and `forward`"),
            ("dataDir: roof", "announceInterval: 1s", "10s to 24h"),
            ("dataDir: roof", "radicle: {seed: [heartwood]}", "rad:z"),
            ("dataDir: roof", "radicle: {alias: roof}", "`supervise`"),
            ("dataDir: roof", "radicle: {supervise: true, alias: a b}", "one word"),
            ("dataDir: roof", "radicle: {airtimeBudget: 5}", "such as 90s"),
        ] {
            let error = Config::parse(&EXAMPLE.replacen(right, wrong, 1)).unwrap_err().to_string();
            assert!(error.contains(named), "{wrong}: {error}");
        }
    }
}
