//! For tests: replicas that can be replayed from a seed, events carried by hand, and all the keys
//! that a dishonest member could take from their own home. None of this is a stable interface.

use std::path::Path;

use lofleet_repo::{BranchKeys, OverlayKeys, Signer};
use lofleet_wire::{Block, Event, Keypair, Raw, Ref};

use crate::replica::ingest::waiting;
use crate::replica::{Stored, W, blocks, brokers, epochs, outbox, repos, segments};
use crate::steps::{duties, settle};
use crate::{Broker, Client, Repository, Trust};

/// What one replica would send to an empty broker.
#[derive(Clone, Default)]
pub struct Bundle {
    pub events: Vec<Raw<Event>>,
    pub blocks: Vec<Raw<Block>>,
}

pub struct Secrets {
    pub signer: Signer,
    /// Every key that opens envelopes.
    pub openers: Vec<Keypair>,
    pub overlay: OverlayKeys,
    pub stewards: Vec<Keypair>,
    pub topics: Vec<Topic>,
}

pub struct Topic {
    pub keys: BranchKeys,
    pub signer: Option<Keypair>,
    pub commits: Vec<Ref>,
}

/// A client with a made-up broker that is never dialled.
pub async fn open(home: &Path, seed: u64) -> Stored<Client> {
    let client = Client::open_with(home, Some(seed)).await?;
    let url = "127.0.0.1:1".parse().expect("this is an address");
    let broker = Broker { key: lofleet_wire::PubKey([1; 32]), url, trust: Trust::default() };
    client.replica.write(move |tx| brokers::record_login(tx.db, &broker)).await?;
    Ok(client)
}

/// Does what is due, and gives what may be sent, which then counts as shared.
pub async fn export(repository: &Repository) -> Stored<Bundle> {
    let export = repository.write(|tx, repo| {
        let (mut bundle, mut after) = (Bundle::default(), 0);
        if repos::summary(tx.db, repo.row)?.revoked.contains(&tx.keys.user()) {
            return Ok(bundle);
        }
        duties::tend(tx, repo)?;
        let Some(host) = brokers::hosts(tx.db, repo.row)?.pop() else { return Ok(bundle) };
        while let page @ [.., last] = &outbox::page(tx.db, host.row, after)?[..] {
            after = last.row;
            for outgoing in page {
                tx.db.run("UPDATE commits SET exposure = 2 WHERE row = ?", [outgoing.row])?;
                bundle.events.push(outgoing.event.clone());
            }
        }
        let sql = "SELECT bytes FROM blocks WHERE repo = ?";
        Ok(Bundle { blocks: tx.db.decoded(sql, [repo.row])?, ..bundle })
    });
    export.await
}

/// Takes the events of followed topics, in the order given, and gives how many commits applied.
pub async fn import(repository: &Repository, bundle: Bundle) -> Stored<u64> {
    let import = repository.write(move |tx, repo| {
        blocks::insert(tx.db, repo.row, &bundle.blocks)?;
        let mut applied = 0;
        for (_, segment, object) in waiting::objects(tx.db, repo.row, 0)? {
            applied += settle::receive_object(tx, repo, &segments::at(tx.db, segment)?, object)?;
        }
        for run in bundle.events.chunk_by(|a, b| a.topic() == b.topic()) {
            let followed = segments::followed(tx.db, repo.row)?;
            if let Some(segment) = followed.iter().find(|it| it.keys.topic == *run[0].topic()) {
                applied += settle::receive(tx, repo, segment, run, None)?;
            }
        }
        Ok(applied)
    });
    import.await
}

pub async fn secrets(repository: &Repository) -> Stored<Secrets> {
    let secrets = repository.write(|tx, repo| {
        let mut topics = Vec::new();
        for segment in segments::all(tx.db, repo.row)? {
            let signer = crate::steps::append::topic_key(tx, repo, &segment)?;
            let rows = tx
                .db
                .all("SELECT id, key FROM commits WHERE segment = ? ORDER BY row", [segment.row])?;
            let commits = rows.into_iter().map(|(W(id), W(key))| Ref { id, key }).collect();
            topics.push(Topic { keys: segment.keys, signer, commits });
        }
        let stewards = epochs::stewards(tx.db, repo.row)?.iter().map(Keypair::new).collect();
        let (signer, openers) = (tx.keys.governor(repo), tx.keys.openers());
        Ok(Secrets { signer, openers, overlay: repo.overlay, stewards, topics })
    });
    secrets.await
}

/// The user repository, if devices are set up.
pub async fn user_repository(client: &Client) -> Stored<Option<Repository>> {
    Ok(client.replica.read(repos::users).await?.map(|repo| Repository::new(client, repo)))
}
