//! Whom a membership dials, and when, on a virtual clock.

use lofleet_wire::{Bloom, Keypair};

use super::*;

#[test]
fn a_members_new_address_is_tried_before_that_of_an_old_advert() {
    let (rng, overlay) = (&mut rand::rng(), Digest([1; 32]));
    let (key, mut membership) = (Keypair::generate(rng), Membership::new(PubKey([0; 32]), overlay));
    let [old, new]: [PeerAddress; 2] = ["old", "new"].map(|host| host.parse().unwrap());
    let advert = Advert::new(&key, &overlay, 1, std::slice::from_ref(&old), Bloom::default());
    assert!(membership.handle_advert(&advert, rng));
    membership.set_hinted(&[Peer { key: key.public(), address: new.clone() }]);
    let dials = membership.poll_dials(&Linked::default(), &[], false, Duration::ZERO, rng);
    assert_eq!(dials, [(key.public(), vec![new, old], false)]);
}

#[test]
fn peers_with_the_same_topics_are_dialled_first_and_an_advert_holds_in_one_overlay() {
    let (rng, overlay, topic) = (&mut rand::rng(), Digest([1; 32]), PubKey([2; 32]));
    let (mut membership, mut alike) = (Membership::new(PubKey([0; 32]), overlay), BTreeSet::new());
    for number in 0..20 {
        let (key, addresses) = (Keypair::generate(rng), ["localhost".parse().unwrap()]);
        let carried = if number % 5 == 0 { topic.0 } else { [3; 32] };
        let advert = |scope| {
            Advert::new(&key, scope, 1, &addresses, Bloom::new(&[Digest(carried)], 100, 0.01))
        };
        assert!(!membership.handle_advert(&advert(&Digest([9; 32])), rng));
        assert!(membership.handle_advert(&advert(&overlay), rng));
        alike.extend((carried == topic.0).then(|| key.public()));
    }
    let dials = membership.poll_dials(&Linked::default(), &[topic], false, Duration::ZERO, rng);
    assert_eq!(BTreeSet::from_iter(dials.into_iter().map(|dial| dial.0)), alike);
}

const PEER: PubKey = PubKey([7; 32]);

fn at(address: &str) -> [Peer; 1] {
    [Peer { key: PEER, address: address.parse().unwrap() }]
}

fn with_tunnel() -> Membership {
    let mut membership = Membership::new(PubKey([0; 32]), Digest([1; 32]));
    membership.set_tunnels(&at("mesh://roof:1"));
    membership
}

/// How many direct dials and how many through the mesh fail in a day, each in the given way.
fn dials_in_a_day(
    membership: &mut Membership,
    linked: &Linked,
    failures: [DialFailure; 2],
) -> [u32; 2] {
    let (rng, mut counts) = (&mut rand::rng(), [0; 2]);
    for now in (0..86_400).map(Duration::from_secs) {
        for (peer, addresses, _) in membership.poll_dials(linked, &[], false, now, rng) {
            let is_mesh = addresses[0].is_mesh();
            counts[usize::from(is_mesh)] += 1;
            membership.handle_failed_dial(&peer, is_mesh, failures[usize::from(is_mesh)], now, rng);
        }
    }
    counts
}

#[test]
fn a_tunnel_is_dialled_seldom_and_only_for_a_peer_that_is_out_of_reach() {
    use DialFailure::{Declined, Unreachable};
    let dials = |hints: &[Peer], linked: &Linked, failures| {
        let mut membership = with_tunnel();
        membership.set_hinted(hints);
        dials_in_a_day(&mut membership, linked, failures)
    };
    let (hint, alone) = (at("far"), Linked::default());
    assert_eq!(dials(&[], &alone, [Unreachable; 2]), [0, 0]);
    assert_eq!(dials(&hint, &alone, [Declined; 2])[1], 0);
    assert!((48..110).contains(&dials(&hint, &alone, [Unreachable; 2])[1]));
    assert!((10..24).contains(&dials(&hint, &alone, [Unreachable, Declined])[1]));
    let by_mesh = Linked { by_mesh: [PEER].into(), ..Linked::default() };
    let [direct, mesh] = dials(&hint, &by_mesh, [Unreachable; 2]);
    assert!(direct > 10_000 && mesh == 0);
}

#[test]
fn only_an_admins_tunnel_is_dialled() {
    let mut membership = Membership::new(PubKey([0; 32]), Digest([1; 32]));
    let (tunnel, failures) = (at("mesh://roof:1"), [DialFailure::Unreachable; 2]);
    membership.set_hinted(&tunnel);
    let addresses = vec![tunnel[0].address.clone()];
    membership.remember(Remembered { key: PEER, addresses, advert: None }, &mut rand::rng());
    assert_eq!(dials_in_a_day(&mut membership, &Linked::default(), failures), [0, 0]);
    membership.set_named(&tunnel);
    assert!(matches!(
        dials_in_a_day(&mut membership, &Linked::default(), failures),
        [0, 1..=u32::MAX]
    ));
}

#[test]
fn a_peer_that_came_through_a_tunnel_is_dialled_back_after_a_restart() {
    let (rng, mut before, mut after) = (&mut rand::rng(), with_tunnel(), with_tunnel());
    before.handle_linked(&PEER, Path::Backbone, rng);
    before.poll_remembered().unwrap().into_iter().for_each(|peer| after.remember(peer, rng));
    after.set_named(&[]);
    let dials = after.poll_dials(&Linked::default(), &[], false, Duration::ZERO, rng);
    assert_eq!(dials, [(PEER, vec![at("mesh://roof:1")[0].address.clone()], true)]);
}
