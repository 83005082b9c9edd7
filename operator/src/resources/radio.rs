//! The part of a Gateway that describes its radio. The rules that refuse a channel are made from the
//! same bands that the gateway itself checks.

use lofleet_api::gateway::{BANDWIDTHS_HZ, Band, Region};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{MAX_CHECKED_LEN, MAX_OBJECT_NAME_LEN, MAX_URL_LEN, SecretEntry, rule};
use crate::device_plugin::{PORT_PATH, RESOURCE};

const MAX_GROUPS: usize = 16;
/// `dialout`, which owns serial ports on Debian, Ubuntu, Raspberry Pi OS and Alpine.
const USUAL_GROUP: i64 = 20;

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = radio_rules()))]
pub(crate) struct RadioSpec {
    /// Whose rules apply to the channel, the power and the airtime.
    #[schemars(with = "String", length(max = MAX_CHECKED_LEN), extend("enum" = Region::ALL))]
    pub(crate) region: Region,
    /// The middle of the channel, such as 869525000.
    #[schemars(range(min = 1, max = u32::MAX))]
    pub(crate) frequency_hz: i64,
    /// The width of the channel. Radios hear each other only with the same frequency, bandwidth
    /// and spreading factor.
    #[serde(default = "number::<125_000>")]
    #[schemars(extend("enum" = BANDWIDTHS_HZ))]
    pub(crate) bandwidth_hz: i32,
    /// Each step up reaches further, and takes about twice the airtime.
    #[serde(default = "number::<8>")]
    #[schemars(range(min = 7, max = 12))]
    pub(crate) spreading_factor: i32,
    /// 5 to 8, for 4/5 to 4/8.
    #[serde(default = "number::<5>")]
    #[schemars(range(min = 5, max = 8))]
    pub(crate) coding_rate: i32,
    /// The board's power. Lower it by the antenna's gain.
    #[schemars(range(min = 0, max = u8::MAX))]
    pub(crate) tx_power_dbm: i32,
    /// Lowers the share of any hour in which it may send. It never raises the band's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [percent_rule()]))]
    pub(crate) duty_cycle_percent: Option<f64>,
    /// The band of region Custom.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) custom: Option<CustomBand>,
    /// Hears only radios with the same access code.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ifac: Option<IfacSpec>,
    /// The device plugin's resource to ask for.
    #[serde(default = "resource")]
    #[schemars(length(max = MAX_OBJECT_NAME_LEN), extend("x-kubernetes-validations" = [rule(
        "self.matches('^[a-z0-9][-.a-z0-9]*/[A-Za-z0-9][-_.A-Za-z0-9]*$')",
        "write a device plugin's resource, such as lofleet.io/rnode"
    )]))]
    pub(crate) resource: String,
    /// Where that plugin puts the serial port in the container.
    #[serde(default = "port")]
    #[schemars(length(max = MAX_URL_LEN), pattern(r"^/\S+$"))]
    pub(crate) port: String,
    /// Groups for the pod, of which one must own the port on the node. It is 20 on Debian and
    /// Ubuntu, and 18 on Fedora.
    #[serde(default = "groups")]
    #[schemars(length(max = MAX_GROUPS), inner(range(min = 0, max = i32::MAX)))]
    pub(crate) supplemental_groups: Vec<i64>,
}

fn number<const N: i32>() -> i32 {
    N
}

fn resource() -> String {
    RESOURCE.into()
}

fn port() -> String {
    PORT_PATH.into()
}

fn groups() -> Vec<i64> {
    vec![USUAL_GROUP]
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CustomBand {
    /// The lower edge.
    #[schemars(range(min = 1, max = u32::MAX))]
    low_hz: i64,
    /// The upper edge.
    #[schemars(range(min = 1, max = u32::MAX))]
    high_hz: i64,
    /// The most power that is allowed.
    #[schemars(range(min = 0, max = u8::MAX))]
    max_power_dbm: i32,
    /// The share of any hour in which it may send. 100 is no limit.
    #[schemars(extend("x-kubernetes-validations" = [percent_rule()]))]
    duty_cycle_percent: f64,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule(
    "has(self.networkName) || has(self.passphraseFrom)",
    "give networkName, passphraseFrom or both"
)]))]
pub(crate) struct IfacSpec {
    /// Reticulum's network_name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_CHECKED_LEN))]
    pub(crate) network_name: Option<String>,
    /// A Secret with Reticulum's passphrase, under the key "passphrase". A change restarts the pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) passphrase_from: Option<SecretEntry>,
}

fn percent_rule() -> Value {
    rule("self > 0.0 && self <= 100.0", "write a percentage above 0, and at most 100")
}

fn radio_rules() -> Vec<Value> {
    let fits = |low: &str, high: &str, power: &str| {
        format!(
            "(self.frequencyHz - self.bandwidthHz / 2 >= {low} && self.frequencyHz + \
             self.bandwidthHz / 2 <= {high} && self.txPowerDbm <= {power})"
        )
    };
    let of_region = |region: Region| {
        let bands = region.bands().iter();
        let fitting = bands.clone().map(|it| {
            fits(&it.low_hz.to_string(), &it.high_hz.to_string(), &it.max_power_dbm.to_string())
        });
        rule(
            &format!("self.region != '{region}' || {}", Vec::from_iter(fitting).join(" || ")),
            &format!(
                "region {region} does not allow this frequencyHz, bandwidthHz and txPowerDbm; the \
                 whole channel must lie within {}",
                Vec::from_iter(bands.map(Band::to_string)).join(", or ")
            ),
        )
    };
    let custom = fits("self.custom.lowHz", "self.custom.highHz", "self.custom.maxPowerDbm");
    let named = Region::ALL.into_iter().filter(|region| *region != Region::Custom).map(of_region);
    Vec::from_iter(named.chain([
        rule(
            "(self.region == 'Custom') == has(self.custom)",
            "region Custom needs custom, and no other region takes it",
        ),
        rule(
            &format!("!has(self.custom) || {custom}"),
            "the whole channel must lie within custom.lowHz to custom.highHz, at up to \
             custom.maxPowerDbm",
        ),
    ]))
}
