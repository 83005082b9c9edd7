//! For tests: a simulated [`World`], events carried by hand, and all the keys that a dishonest member
//! could take from their own home. None of this is a stable interface.

use std::rc::Rc;

use lofleet_membership::{Ledger, Roster};
use lofleet_repo::{ContentKey, OverlayKeys, RepoSecret};
use lofleet_wire::{Block, Digest, Event, Keypair, Pass, PubKey, Raw};

use crate::platform::{self, World};
use crate::replica::{Stored, blocks, brokers, events, outbox, repos};
use crate::{Broker, Client, Repository, SyncError, Trust};

/// While it lasts, every client on this thread lives in a simulated world.
#[must_use]
pub struct Entered(Option<Rc<dyn World>>);

/// The clients must run on a current-thread runtime.
pub fn enter(world: Rc<dyn World>) -> Entered {
    Entered(platform::replace_world(Some(world)))
}

impl Drop for Entered {
    fn drop(&mut self) {
        platform::replace_world(self.0.take());
    }
}

/// What one replica would send to an empty broker.
#[derive(Clone, Default)]
pub struct Bundle {
    pub events: Vec<Raw<Event>>,
    pub blocks: Vec<Raw<Block>>,
}

/// All that a home knows of one repository.
pub struct Secrets {
    pub overlay: OverlayKeys,
    /// `None` until a repository of version 1 is upgraded.
    pub secret: Option<RepoSecret>,
    pub user: PubKey,
    /// The key that this device logs in with, and its pass.
    pub device: Keypair,
    pub pass: Pass,
    /// Every private key in the home. Blinded, each may sign.
    pub openers: Vec<Keypair>,
    pub keys: Vec<ContentKey>,
    pub ledger: Ledger,
    pub roster: Roster,
    pub commits: Vec<Digest>,
}

/// Logs in to a made-up broker that is never dialled.
pub async fn pretend_login(client: &Client) -> Stored<()> {
    let url = "127.0.0.1:1".parse().expect("this is an address");
    let broker = Broker { key: PubKey([1; 32]), url, trust: Trust::default() };
    client.replica.write(move |tx| brokers::record_login(tx.db, &broker)).await
}

/// Does what is due after catching up, and gives all that may be sent, which then counts as shared.
pub async fn export(repository: &Repository) -> Result<Bundle, SyncError> {
    let export = repository.write(|work| {
        let (db, repo, mut bundle) = (work.db, work.repo.row, Bundle::default());
        let host = brokers::hosts(db, repo)?.pop().ok_or(SyncError::NoBroker)?.row;
        outbox::Log::BOTH.into_iter().try_for_each(|log| outbox::forget_log(db, host, log))?;
        loop {
            work.tend()?;
            let mut page = outbox::decisions(db, host)?;
            if page.is_empty() && !work.state.summary.is_revoked {
                page = outbox::commits(db, host, 0)?;
            }
            if page.is_empty() {
                return Ok(Bundle {
                    blocks: db.decoded("SELECT bytes FROM blocks WHERE repo = ?", [repo])?,
                    ..bundle
                });
            }
            for outgoing in page {
                outbox::confirm(db, host, outgoing.row)?;
                bundle.events.push(outgoing.event);
            }
        }
    });
    export.await
}

/// Takes events as from a broker, in the order given, and gives how many decisions and commits were new.
pub async fn import(repository: &Repository, bundle: Bundle) -> Result<u64, SyncError> {
    let import = repository.write(move |work| {
        let (db, repo) = (work.db, work.repo.row);
        let host = brokers::hosts(db, repo)?.pop().ok_or(SyncError::NoBroker)?.row;
        blocks::insert(db, repo, &bundle.blocks)?;
        let mut applied = work.receive(&bundle.events, host)?;
        for object in events::awaited_objects(db, repo)? {
            applied += work.receive_object(object)?;
        }
        Ok(applied)
    });
    import.await
}

pub async fn secrets(repository: &Repository) -> Stored<Secrets> {
    let secrets = repository.write(|work| {
        let (db, repo, device) = (work.db, work.repo.row, work.tx.keys.device_key());
        let learned = db.decoded("SELECT bytes FROM learned WHERE repo = ?", [repo])?.into_iter();
        let key = |it| if let lofleet_repo::Learned::Key(key) = it { Some(key) } else { None };
        Ok(Secrets {
            overlay: work.repo.overlay,
            secret: work.repo.secret,
            user: work.user,
            pass: work.pass(device.public())?,
            device,
            openers: work.tx.keys.openers(),
            keys: learned.filter_map(key).collect(),
            ledger: work.state.group.ledger.clone(),
            roster: work.state.group.roster.clone(),
            commits: db.decoded("SELECT id FROM commits WHERE repo = ? ORDER BY row", [repo])?,
        })
    });
    secrets.await
}

/// The user repository, if devices are set up.
pub async fn user_repository(client: &Client) -> Stored<Option<Repository>> {
    Ok(client.replica.read(repos::users).await?.map(|repo| Repository::new(client, repo)))
}
