//! Makes and checks the [`Proof`] that a gateway speaks for a node.
//!
//! It is made once and kept, so a locked key is needed on the first start alone.

use std::path::Path;

use lofleet_api::gateway::Address;
use lofleet_api::gateway::radicle::{Config, NodeId};
use lofleet_wire::{Keypair, PrivKey, PubKey, Wire};
use ssh_key::PrivateKey;

use crate::wire::Proof;
use crate::{Failure, Home, files};

const DOMAIN: &[u8] = b"Lofleet Radicle bridge, signed by its node v1\0";
const FILE: &str = "proof";

/// Of the node's key. It has no `Debug`, since it is a secret.
pub struct Passphrase(pub String);

fn statement(gateway: Address) -> Vec<u8> {
    [DOMAIN, &gateway.0].concat()
}

impl Proof {
    pub fn new(node: &Keypair, gateway: Address) -> Self {
        Self { node: node.public().0, sig: node.sign(&statement(gateway)) }
    }

    /// The node, if it has named `gateway`.
    pub(crate) fn node_of(&self, gateway: Address) -> Option<NodeId> {
        PubKey(self.node).verifies(&statement(gateway), &self.sig).then_some(NodeId(self.node))
    }
}

fn kept(folder: &Path, node: NodeId, gateway: Address) -> Result<Option<Proof>, Failure> {
    let path = folder.join(FILE);
    let proof = files::read(&path)?.map(Proof::from_bytes).transpose();
    Ok(proof.map_err(Failure::content(&path))?.filter(|it| it.node_of(gateway) == Some(node)))
}

fn read_key(home: &Home) -> Result<PrivateKey, Failure> {
    let path = home.key();
    let no_key = || {
        let advice = "`rad auth` makes one, and --rad-home names another home";
        Failure::Setup(format!("there is no Radicle key at {}; {advice}", path.display()))
    };
    PrivateKey::from_openssh(files::read(&path)?.ok_or_else(no_key)?)
        .map_err(Failure::content(&path))
}

fn node_id(key: &PrivateKey, home: &Home) -> Result<NodeId, Failure> {
    let public = key.public_key().key_data().ed25519().map(|key| NodeId(key.0));
    public.ok_or_else(|| Failure::content(&home.key())("it is not an Ed25519 key"))
}

pub(crate) fn own_node(home: &Home) -> Result<NodeId, Failure> {
    node_id(&read_key(home)?, home)
}

/// Whether [`crate::start`] will need a passphrase.
pub fn is_locked(config: &Config, data_dir: &Path, gateway: Address) -> bool {
    let folder = files::folder(data_dir);
    let look = || {
        let home = Home::of(config, &folder)?;
        let key = read_key(&home)?;
        let has_proof = kept(&folder, node_id(&key, &home)?, gateway)?.is_some();
        Ok::<_, Failure>(key.is_encrypted() && !has_proof)
    };
    look().unwrap_or(false)
}

pub(crate) fn obtain(
    home: &Home,
    folder: &Path,
    gateway: Address,
    passphrase: Option<Passphrase>,
) -> Result<Proof, Failure> {
    let mut key = read_key(home)?;
    if let Some(proof) = kept(folder, node_id(&key, home)?, gateway)? {
        return Ok(proof);
    }
    if key.is_encrypted() {
        let unlocked = passphrase.and_then(|Passphrase(text)| key.decrypt(text).ok());
        let why = || format!("that passphrase does not unlock {}", home.key().display());
        key = unlocked.ok_or_else(|| Failure::Setup(why()))?;
    }
    let seed = key.key_data().ed25519().map(|pair| PrivKey(pair.private.to_bytes()));
    let seed = seed.ok_or_else(|| Failure::content(&home.key())("it is not an Ed25519 key"))?;
    let proof = Proof::new(&Keypair::new(&seed), gateway);
    files::replace(&folder.join(FILE), &proof.to_bytes()).map(|()| proof)
}

#[test]
fn a_proof_holds_for_its_own_node_and_gateway_alone() {
    let [node, other] = [(); 2].map(|()| Keypair::generate(&mut rand::rng()));
    let proof = Proof::new(&node, Address([1; 16]));
    assert_eq!(proof.node_of(Address([1; 16])), Some(NodeId(node.public().0)));
    assert_eq!(proof.node_of(Address([2; 16])), None);
    assert_eq!(Proof { node: other.public().0, ..proof }.node_of(Address([1; 16])), None);
}
