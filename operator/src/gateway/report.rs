//! Turns a gateway's answer into a [`GatewayStatus`] that changes seldom. No I/O.
//!
//! States are reported at once. Readings change with every packet, so they are held for a while.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use lofleet_api::gateway::radicle::MAX_BRIDGES;
use lofleet_api::gateway::{MAX_BACKBONE_PEERS, MAX_PEERS, Status};

use crate::problem::bounded;
use crate::resources::{GatewaySpec, GatewayStatus, PeerReport, RadioReport};

const READINGS_HELD: SignedDuration = SignedDuration::from_secs(60);
/// A time that is worked out from an age comes out a little different at each poll.
const SAME_MOMENT: SignedDuration = SignedDuration::from_secs(10);

/// What is known while the pod does not answer.
pub(super) fn before_asking(spec: &GatewaySpec, old: &GatewayStatus) -> GatewayStatus {
    let unknown = RadioReport { state: "Unknown".into(), ..RadioReport::default() };
    GatewayStatus {
        address: old.address.clone(),
        backbone_address: old.backbone_address.clone(),
        radio: spec.radio.as_ref().map(|_| unknown),
        ..GatewayStatus::default()
    }
}

pub(super) fn describe(status: &mut GatewayStatus, answer: &Status, now: Timestamp) {
    let share = |some: usize, all: usize| (all > 0).then(|| format!("{some}/{all}"));
    status.radio = answer.radio.as_ref().map(|radio| RadioReport {
        state: format!("{:?}", radio.state),
        firmware: radio.firmware.clone().map(bounded),
        rssi_dbm: radio.rssi_dbm.map(i32::from),
        snr_db: radio.snr_db.map(|it| it.round() as i32),
        airtime_limit_seconds: Some(radio.airtime_limit_seconds as i32),
        airtime_left_seconds: Some(radio.airtime_left_seconds as i32),
    });
    let backbone = answer.backbone.iter().take(MAX_BACKBONE_PEERS);
    let down = backbone.clone().filter(|it| !it.connected);
    status.backbone_down = down.map(|it| it.address.to_string()).collect();
    status.backbone_connected = share(backbone.len() - status.backbone_down.len(), backbone.len());
    let ago =
        |seconds: u64| now.checked_sub(SignedDuration::from_secs(seconds.try_into().ok()?)).ok();
    let peers = answer.peers.iter().take(2 * MAX_PEERS + MAX_BRIDGES).map(|peer| PeerReport {
        name: bounded(peer.name.clone()),
        linked: peer.linked,
        slow: peer.slow,
        hops: peer.hops.map(i32::from),
        last_heard_time: peer.heard_seconds_ago.and_then(ago).map(|it| format!("{it:.0}")),
        problem: peer.problem.clone().map(bounded),
    });
    status.peers = peers.collect();
    status.linked = share(status.peers.iter().filter(|it| it.linked).count(), status.peers.len());
}

/// `new`, with the readings of `old` if those are recent or no different.
pub(super) fn settle(mut new: GatewayStatus, old: &GatewayStatus, now: Timestamp) -> GatewayStatus {
    fn hold<T: Clone>(new: &mut Option<T>, old: &Option<T>) {
        if new.is_some() && old.is_some() {
            new.clone_from(old);
        }
    }
    let time = |text: &Option<String>| text.as_ref()?.parse::<Timestamp>().ok();
    let is_within = |a: Option<Timestamp>, b: Option<Timestamp>, span| {
        a.zip(b).is_some_and(|(a, b)| a.duration_since(b).abs() < span)
    };
    let earlier = |peer: &PeerReport| old.peers.iter().find(|it| it.name == peer.name);
    for peer in &mut new.peers {
        let heard = earlier(peer).and_then(|it| it.last_heard_time.clone());
        if is_within(time(&peer.last_heard_time), time(&heard), SAME_MOMENT) {
            peer.last_heard_time = heard;
        }
    }
    new.last_measurement_time.clone_from(&old.last_measurement_time);
    let mut held = new.clone();
    for peer in &mut held.peers {
        let heard = earlier(peer).and_then(|it| it.last_heard_time.clone());
        hold(&mut peer.last_heard_time, &heard);
    }
    if let Some((radio, old)) = held.radio.as_mut().zip(old.radio.as_ref()) {
        hold(&mut radio.rssi_dbm, &old.rssi_dbm);
        hold(&mut radio.snr_db, &old.snr_db);
        hold(&mut radio.airtime_left_seconds, &old.airtime_left_seconds);
    }
    if held == new || is_within(time(&old.last_measurement_time), Some(now), READINGS_HELD) {
        return held;
    }
    GatewayStatus { last_measurement_time: Some(format!("{now:.0}")), ..new }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::observe::tests::answer;
    use super::*;

    /// The status after a poll at `second`, of a gateway that heard its peer at `heard`.
    fn poll(old: &GatewayStatus, state: &str, second: u64, heard: u64) -> GatewayStatus {
        let mut answer = answer(state);
        answer.radio.as_mut().unwrap().rssi_dbm = Some(-(heard as i16));
        let peer = json!({
            "name": "valley", "address": "1".repeat(32), "linked": true, "slow": true, "streams": 1,
            "heardSecondsAgo": second - heard + second % 2,
        });
        answer.peers.push(serde_json::from_value(peer).unwrap());
        let (mut new, now) = (GatewayStatus::default(), Timestamp::from_second(second as i64));
        let now = now.unwrap();
        describe(&mut new, &answer, now);
        settle(new, old, now)
    }

    fn writes_in_ten_minutes(heard: impl Fn(u64) -> u64) -> usize {
        let mut status = poll(&GatewayStatus::default(), "Online", 100, heard(100));
        let changes = (115..=700).step_by(15).filter(|&second| {
            let next = poll(&status, "Online", second, heard(second));
            std::mem::replace(&mut status, next.clone()) != next
        });
        changes.count()
    }

    #[test]
    fn a_busy_radio_is_written_once_a_minute_and_a_quiet_one_never() {
        assert_eq!([writes_in_ten_minutes(|now| now), writes_in_ten_minutes(|_| 90)], [10, 0]);
    }

    #[test]
    fn a_state_is_not_held_with_the_readings() {
        let busy = poll(&poll(&GatewayStatus::default(), "Online", 100, 90), "Online", 120, 120);
        let radio = poll(&busy, "Missing", 122, 122).radio.unwrap();
        assert_eq!((&*radio.state, radio.rssi_dbm), ("Missing", Some(-120)));
    }
}
