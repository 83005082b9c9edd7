//! A gateway's Radicle bridge: its [`Config`], its [`Status`], and Radicle's [`NodeId`] and [`RepoId`].

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use lofleet_wire::codec::Reader;
use lofleet_wire::{DecodeError, Wire};
use multibase::Base;
use serde::{Deserialize, Serialize};

use super::config::{require, time};
use super::{Address, ConfigError};

pub const MAX_LIST_ENTRIES: usize = 256;
pub const MAX_ALIAS_BYTES: usize = 32;
/// Gateways that have proved which node they speak for.
pub const MAX_BRIDGES: usize = 64;
/// How many repositories that wait a [`Status`] lists.
pub const MAX_LISTED_WAITING: usize = 32;
const NODE_PORT: u16 = 8776;
const DEFAULT_AIRTIME_BUDGET: Duration = Duration::from_secs(300);
/// The multicodec of an Ed25519 public key.
const ED25519: [u8; 2] = [0xed, 0x01];
/// Base 58 takes quadratic time.
const MAX_ID_CHARS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("expected a Radicle node id such as z6Mk..., as `rad self --did` prints it")]
    Node,
    #[error("expected a Radicle repository id such as rad:z..., as `rad ls` prints it")]
    Repo,
}

/// A node's Ed25519 key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NodeId(pub [u8; 32]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RepoId(pub [u8; 20]);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Config {
    /// The node's `RAD_HOME`.
    pub home: Option<PathBuf>,
    /// Whether the gateway runs the node, and makes its home.
    pub supervise: bool,
    /// Of a node that the gateway runs.
    pub alias: Option<String>,
    #[serde(default, deserialize_with = "super::config::socket_address")]
    pub listen: Option<SocketAddr>,
    /// Repositories to seed.
    pub seed: Vec<RepoId>,
    /// Nodes whose public repositories are all seeded.
    pub seed_from: Vec<NodeId>,
    /// If there are any, no other node is bridged.
    pub nodes: Vec<NodeId>,
    /// The longest that one transfer by radio may be expected to take.
    pub airtime_budget: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub node: NodeId,
    /// Why the local node cannot be used, if it cannot.
    pub problem: Option<String>,
    /// The public ones that it seeds and has.
    pub repositories: u64,
    pub bridges: Vec<BridgeStatus>,
    pub waiting: Vec<Waiting>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BridgeStatus {
    pub node: NodeId,
    pub address: Address,
    /// On loopback. It leads to that node.
    pub port: Option<u16>,
    pub state: BridgeState,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BridgeState {
    Away,
    /// The path is fast, and the two nodes have no session.
    Reachable,
    Connected,
    /// The path crosses a radio, so changes travel as bundles.
    Radio,
}

/// A repository that another node has changes to, which have not been taken.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Waiting {
    pub repo: RepoId,
    pub node: NodeId,
    pub why: String,
}

impl Config {
    pub fn alias(&self) -> &str {
        self.alias.as_deref().map_or("lofleet", str::trim)
    }

    pub fn listen(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, NODE_PORT).into())
    }

    pub fn airtime_budget(&self) -> Result<Duration, ConfigError> {
        let budget = time("radicle.airtimeBudget", &self.airtime_budget, 0..=24 * 3600)?;
        Ok(budget.unwrap_or(DEFAULT_AIRTIME_BUDGET))
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.airtime_budget()?;
        let (alias, problem) = (self.alias(), format!("there may be at most {MAX_LIST_ENTRIES}"));
        for (field, count) in [
            ("radicle.seed", self.seed.len()),
            ("radicle.seedFrom", self.seed_from.len()),
            ("radicle.nodes", self.nodes.len()),
        ] {
            require(count <= MAX_LIST_ENTRIES, field, &problem)?;
        }
        let is_word = !alias.contains(|c: char| c.is_whitespace() || c.is_control());
        let problem = format!("it must be one word of 1 to {MAX_ALIAS_BYTES} bytes");
        require(is_word && (1..=MAX_ALIAS_BYTES).contains(&alias.len()), "radicle.alias", problem)?;
        let problem = "`alias` and `listen` are for a node that the gateway runs, with `supervise`";
        require(
            self.supervise || (self.alias.is_none() && self.listen.is_none()),
            "radicle",
            problem,
        )
    }
}

fn base58(text: &str) -> Option<Vec<u8>> {
    let decoded = (text.len() <= MAX_ID_CHARS).then(|| multibase::decode(text).ok())??;
    (decoded.0 == Base::Base58Btc).then_some(decoded.1)
}

impl FromStr for NodeId {
    type Err = IdError;

    /// Also takes its DID, and what `rad node connect` does.
    fn from_str(text: &str) -> Result<Self, IdError> {
        let text = text.trim().trim_start_matches("did:key:");
        let bytes = base58(text.split_once('@').map_or(text, |it| it.0)).unwrap_or_default();
        let key = bytes.strip_prefix(&ED25519).and_then(|key| key.try_into().ok());
        key.map(Self).ok_or(IdError::Node)
    }
}

impl FromStr for RepoId {
    type Err = IdError;

    /// Also takes the URL of a checkout's remote.
    fn from_str(text: &str) -> Result<Self, IdError> {
        let text = text.trim().trim_start_matches("rad:").trim_start_matches("//");
        let bytes = base58(text.split_once('/').map_or(text, |it| it.0));
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(IdError::Repo)
    }
}

impl RepoId {
    /// Without `rad:`, as its folder is named.
    pub fn bare(&self) -> String {
        multibase::encode(Base::Base58Btc, self.0)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&multibase::encode(Base::Base58Btc, [&ED25519[..], &self.0].concat()))
    }
}

impl fmt::Display for RepoId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rad:{}", self.bare())
    }
}

impl fmt::Display for BridgeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.state {
            BridgeState::Away => "is away",
            BridgeState::Reachable => "is within reach, with no session",
            BridgeState::Connected => "is connected",
            BridgeState::Radio => "is reached by radio",
        };
        write!(f, "{} {state}", self.node)?;
        self.problem.iter().try_for_each(|problem| write!(f, ": {problem}"))
    }
}

impl fmt::Display for Waiting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} waits for changes from {}: {}", self.repo, self.node, self.why)
    }
}

impl Wire for RepoId {
    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        Wire::decode(input).map(Self)
    }
}

crate::as_text!(NodeId, RepoId);

#[test]
fn ids_are_read_in_each_form_that_radicle_prints() {
    let (node, repo) = (NodeId([7; 32]), RepoId([9; 20]));
    assert!(node.to_string().starts_with("z6Mk"));
    for text in [format!(" {node}\n"), format!("did:key:{node}"), format!("{node}@host:8776")] {
        assert_eq!(text.parse(), Ok(node));
        assert_eq!(text.parse::<RepoId>(), Err(IdError::Repo));
    }
    for text in [repo.to_string(), repo.bare(), format!("rad://{}/{node} ", repo.bare())] {
        assert_eq!(text.parse(), Ok(repo));
        assert_eq!(text.parse::<NodeId>(), Err(IdError::Node));
    }
}
