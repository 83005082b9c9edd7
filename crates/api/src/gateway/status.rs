//! What a gateway answers at `/status` on its admin port. It holds no secret, and needs no token.

use serde::{Deserialize, Serialize};

use super::{Address, Endpoint};

/// The `stack_problem` of a gateway whose stack has not failed, and is not up yet.
pub const STACK_IS_STARTING: &str = "it is starting";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub address: Address,
    /// Why Reticulum is not running, if it is not.
    pub stack_problem: Option<String>,
    pub radio: Option<RadioStatus>,
    pub backbone: Vec<BackboneStatus>,
    pub peers: Vec<PeerState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<super::archive::Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radicle: Option<super::radicle::Status>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RadioState {
    Starting,
    Online,
    /// The port is not there, or has been unplugged.
    Missing,
    /// The port cannot be opened; the problem names the group that it needs.
    Denied,
    /// Something is there, but it does not answer as an RNode.
    NotAnRnode,
    /// The RNode reports an error, or does not take the settings.
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RadioStatus {
    pub state: RadioState,
    pub problem: Option<String>,
    pub firmware: Option<String>,
    /// Of the last packet that was heard.
    pub rssi_dbm: Option<i16>,
    pub snr_db: Option<f64>,
    /// What the duty cycle allows in an hour, and what is left of it now.
    pub airtime_limit_seconds: f64,
    pub airtime_left_seconds: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackboneStatus {
    pub address: Endpoint,
    pub connected: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerState {
    pub name: String,
    pub address: Address,
    /// A link is made when a tunnel or a signal needs one.
    pub linked: bool,
    /// Whether the link crosses a radio.
    pub slow: bool,
    pub hops: Option<u8>,
    /// Since its last announce or packet.
    pub heard_seconds_ago: Option<u64>,
    pub streams: usize,
    pub problem: Option<String>,
}

impl Status {
    /// Whether Reticulum runs and the radio, if it has one, is online.
    pub fn is_ready(&self) -> bool {
        self.stack_problem.is_none()
            && self.radio.as_ref().is_none_or(|radio| radio.state == RadioState::Online)
    }
}
