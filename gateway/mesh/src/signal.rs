//! A [`Signal`]: a short message that a gateway signs, numbers and sends to the gateways it trusts.

use lofleet_wire::{Bytes, Keypair, PubKey, Sig, Wire, record};

const DOMAIN: &[u8] = b"Lofleet signal, signed by its gateway v1\0";
/// It then fits one packet on any link. Up to 90 bytes, it fits one LoRa frame.
pub const MAX_SIGNAL_BYTES: usize = 320;

record! {
    /// What a signal's body is. One of an unknown kind is kept like any other.
    #[derive(Copy)]
    pub struct Kind {
        pub(crate) number: u8,
    }

    pub struct Signal {
        /// From 1, in its gateway's log.
        pub(crate) number: u32,
        pub(crate) kind: Kind,
        pub(crate) body: Bytes,
        pub(crate) sig: Sig,
    }

    /// A place in a gateway's log. After a restore, the same number has another check.
    #[derive(Copy, Default)]
    pub struct Position {
        pub(crate) number: u32,
        pub(crate) check: [u8; 4],
    }
}

impl Kind {
    /// Text from one operator to the others.
    pub(crate) const NOTE: Self = Self { number: 0 };
    /// That a repository of the archive has changed.
    pub const ARCHIVE: Self = Self { number: 1 };
    /// That a Radicle repository has changed. It is the only kind that guests get.
    pub const RADICLE: Self = Self { number: 2 };
}

impl Signal {
    pub(crate) fn new(key: &Keypair, number: u32, kind: Kind, body: Bytes) -> Self {
        let unsigned = Self { number, kind, body, sig: Sig([0; 64]) };
        Self { sig: key.sign(&unsigned.signed_bytes()), ..unsigned }
    }

    pub(crate) fn is_from(&self, key: &PubKey) -> bool {
        self.body.len() <= MAX_SIGNAL_BYTES && key.verifies(&self.signed_bytes(), &self.sig)
    }

    pub(crate) fn position(&self) -> Position {
        Position { number: self.number, check: std::array::from_fn(|at| self.sig.0[at]) }
    }

    fn signed_bytes(&self) -> Vec<u8> {
        [DOMAIN, &self.number.to_bytes(), &self.kind.to_bytes(), &self.body].concat()
    }
}

#[test]
fn a_signature_covers_the_number_the_kind_and_the_body() {
    let [key, other] = [(); 2].map(|()| Keypair::generate(&mut rand::rng()));
    let signal = Signal::new(&key, 1, Kind::NOTE, "hello".into());
    assert!(signal.is_from(&key.public()) && !signal.is_from(&other.public()));
    for changed in [
        Signal { number: 2, ..signal.clone() },
        Signal { kind: Kind { number: 1 }, ..signal.clone() },
        Signal { body: "hullo".into(), ..signal.clone() },
        Signal::new(&key, 1, Kind::NOTE, vec![0; MAX_SIGNAL_BYTES + 1].into()),
    ] {
        assert!(!changed.is_from(&key.public()));
    }
}
