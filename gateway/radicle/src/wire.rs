//! What two bridges say to each other. `docs/radicle.md` describes the protocol.
//!
//! A stream begins with one [`Request`] and its [`Reply`], each after four bytes of length.

use std::collections::BTreeMap;

use lofleet_api::gateway::radicle::RepoId;
use lofleet_wire::{Sig, Wire, choice, record, versioned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::Failure;

/// In a catalogue.
pub(crate) const MAX_REPOS: usize = 4096;
/// In one repository.
pub(crate) const MAX_NAMESPACES: usize = 4096;
const MAX_MESSAGE_BYTES: u32 = 128 * 1024;

/// The start of a key, of an object's id or of a hash.
pub type Short = [u8; 8];
/// Each public repository that a node seeds, with a digest of its signed refs.
pub type Catalogue = BTreeMap<RepoId, Short>;

choice! {
    /// The body of a signal.
    pub enum News {
        0 => Changed(Change),
        /// A repository is withdrawn, or more has changed than is worth a signal each.
        1 => Much,
    }

    pub enum Request {
        0 => Meet(Meet),
        /// The rest of the stream is a connection to the node.
        1 => Tunnel,
        2 => Want(Want),
    }

    pub enum Reply {
        0 => Refused(String),
        1 => Met(Met),
        2 => Open,
        /// It has nothing that is wanted.
        3 => Nothing,
        /// So many bytes, or more.
        4 => TooLarge(u32),
        /// The bundle's bytes from `offset` follow.
        5 => Bundle(Part),
        /// It has no proof from the caller.
        6 => Unmet,
    }
}

versioned! {
    /// A node's word that a gateway speaks for it.
    pub struct Proof {
        pub node: [u8; 32],
        pub sig: Sig,
    }
}

record! {
    pub struct Change {
        pub repo: RepoId,
        pub state: Short,
    }

    pub struct Meet {
        pub proof: Proof,
        /// A digest of the other's catalogue, as the sender knows it.
        pub knows: Short,
    }

    pub struct Met {
        pub proof: Proof,
        /// Left out if it is known.
        pub catalogue: Option<Catalogue>,
    }

    pub struct Want {
        pub repo: RepoId,
        /// The nodes whose refs are wanted, each with the `rad/sigrefs` that the sender has.
        pub namespaces: BTreeMap<Short, Option<Short>>,
        /// Whether those of all other nodes are wanted too. The delegates' always are.
        pub others: bool,
        pub most_bytes: u32,
        /// A bundle that the sender has the start of.
        pub resume: Option<Part>,
    }

    #[derive(Copy)]
    pub struct Part {
        /// The start of the whole bundle's BLAKE3 hash.
        pub id: Short,
        pub bytes: u32,
        pub offset: u32,
    }
}

impl Part {
    pub(crate) fn rest(self) -> u32 {
        self.bytes.saturating_sub(self.offset)
    }
}

pub(crate) fn short(bytes: &[u8]) -> Short {
    bytes.first_chunk().copied().unwrap_or_default()
}

pub(crate) fn digest(bytes: &[u8]) -> Short {
    short(blake3::hash(bytes).as_bytes())
}

pub async fn write(
    output: &mut (impl AsyncWrite + Unpin),
    message: &impl Wire,
) -> Result<(), Failure> {
    let bytes = message.to_bytes();
    let framed = [&(bytes.len() as u32).to_le_bytes(), &bytes[..]].concat();
    output.write_all(&framed).await.map_err(Failure::link)
}

pub async fn read<T: Wire>(input: &mut (impl AsyncRead + Unpin)) -> Result<T, Failure> {
    let length = input.read_u32_le().await.map_err(Failure::link)?;
    if length > MAX_MESSAGE_BYTES {
        return Err(lofleet_wire::DecodeError::ListTooLong.into());
    }
    let mut bytes = vec![0; length as usize];
    input.read_exact(&mut bytes).await.map_err(Failure::link)?;
    Ok(T::from_bytes(bytes)?)
}

#[test]
fn the_longest_lists_fit_a_message() {
    let key = |number: usize| (number as u64).to_le_bytes();
    let repo = |number| RepoId(std::array::from_fn(|at| key(number)[at % 8]));
    let catalogue = Some((0..MAX_REPOS).map(|number| (repo(number), [0; 8])).collect());
    let met = Met { proof: Proof { node: [0; 32], sig: Sig([0; 64]) }, catalogue };
    let namespaces = (0..MAX_NAMESPACES).map(|number| (key(number), Some([0; 8]))).collect();
    let want = Want { repo: repo(0), namespaces, others: true, most_bytes: 0, resume: None };
    for bytes in [Reply::Met(met).to_bytes(), Request::Want(want).to_bytes()] {
        assert!(bytes.len() < MAX_MESSAGE_BYTES as usize);
    }
}
