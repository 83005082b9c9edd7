//! Checks and valid inputs for what a gateway reads: from peers, from its radio and from files.

use lofleet_api::gateway::Config;
use lofleet_radio::kiss;

use super::checks::Verbatim;
use super::seeds::Seeds;

pub(crate) fn serial(input: &[u8]) -> bool {
    let frames = kiss::Decoder::default().handle_bytes(input);
    let again = Vec::from_iter(frames.iter().flat_map(|it| kiss::encode(it.command, &it.payload)));
    assert_eq!(kiss::Decoder::default().handle_bytes(&again), frames);
    !frames.is_empty()
}

pub(crate) fn config(text: &str) -> bool {
    let Ok(config) = Config::parse(text) else { return false };
    config.radio.iter().for_each(|radio| assert!(radio.hourly_airtime().is_ok()));
    true
}

pub(crate) fn add_seeds(seeds: &mut Seeds) {
    let mut add = |decoder, inputs: &[&[&[u8]]]| {
        seeds.add(decoder, inputs.iter().map(|parts| Verbatim(parts.concat().into())));
    };
    let (presence, speed) = ([0; 16], [1, 200, 1, 0, 0, 0, 0, 2, 0]);
    add("Presence", &[&[&presence]]);
    add(
        "Control",
        &[&[&[0, 0], &presence, &[3; 8], &speed], &[&[1, 7, 0, 0, 0, 0, 2], b"hi", &[0], &[8; 64]]],
    );
    add(
        "StreamMessage",
        &[
            &[&[0, 2, 0, 1, 3], b"ssh"],
            &[&[1, 2, 0, 4], b"data"],
            &[&[2, 2, 0]],
            &[&[3, 2, 0, 0, 0, 1, 0]],
            &[&[4, 2, 0, 1]],
        ],
    );
    add(
        "Hint",
        &[
            &[&[0x13], &[1; 8], &[2; 15], &[3; 64]],
            &[&[0x20], &[1; 8], &[13], b"did:web:a.org", &[3; 32], &[6, 1, 0x71, 0, 2, 4, 5]],
        ],
    );
    let (proof, part) = ([0; 98], [1; 16]);
    add("News", &[&[&[0], &[1; 28]], &[&[1]]]);
    add(
        "BridgeRequest",
        &[&[&[0], &proof, &[2; 8]], &[&[1]], &[&[2], &[3; 20], &[1], &[4; 8], &[1; 15], &part]],
    );
    add(
        "BridgeReply",
        &[
            &[&[0, 2], b"no"],
            &[&[1], &proof, &[1, 1], &[5; 28]],
            &[&[4, 0, 0, 1, 0]],
            &[&[5], &part],
        ],
    );
    add("Packet", &[&[&[2, 1, 1], &[0; 6]], &[&[5, 1, 1], &[0; 10], b"payload"]]);
    add("RNode", &[&[&kiss::encode(0, &[1, 0xc0, 0xdb]), &kiss::encode(0x23, &[67])]]);
    seeds.add_text(
        "gateway Config",
        &["radio: {region: EU868, frequencyHz: 869525000, txPowerDbm: 14, dutyCyclePercent: 2.5}\n\
           backbone: {peers: [\"[200::1]:4242\"], listen: 127.0.0.1:4242}\n\
           peers: [{name: a, address: 00112233445566778899aabbccddeeff}]\n\
           radicle: {seed: [\"rad:z3gqcJUoA1n9HaHKufZs5FCSGazv5\"], airtimeBudget: 1m}\n\
           tunnels: [{peer: a, listen: 127.0.0.1:1, broker: localhost:3014}]\n"],
    );
}
