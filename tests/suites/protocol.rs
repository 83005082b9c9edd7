//! Suite `protocol`: the real broker, spoken to message by message.

mod accounts;
mod admin;
mod admin_commands;
mod admission;
mod backups;
mod blocks;
mod compaction;
mod damage;
mod decisions;
mod events;
mod external;
mod guards;
mod history;
mod holds;
mod http;
mod limits;
mod listed;
mod login;
mod overlays;
mod space;
mod tls;
mod upgrade;

use std::time::{Duration, SystemTime};

use lofleet_tests::{
    Broker, BrokerSetup, COLLECT_AT_ONCE, Governed, Refusal, Seat, Session, samples,
};
use lofleet_wire::{Block, Digest, Event, Keypair, Raw, ResultCode, Role, SymKey, Timestamp};

/// A broker with an admin, two members, and an overlay that they know the secret of.
struct Scene {
    broker: Broker,
    admin: Keypair,
    members: [Keypair; 2],
    overlay: Digest,
    secret: SymKey,
}

impl Scene {
    fn new() -> Self {
        Self::with(Broker::setup())
    }

    /// The collector runs all the time, and keeps nothing for later.
    fn collecting() -> Self {
        Self::with(Broker::setup().args(COLLECT_AT_ONCE))
    }

    fn with(setup: BrokerSetup) -> Self {
        let (admin, members) = (samples::keypair(), [samples::keypair(), samples::keypair()]);
        let setup = setup.backend().admin(admin.public()).member(members[0].public());
        let broker = setup.member(members[1].public()).start();
        Self { broker, admin, members, overlay: samples::digest(), secret: samples::secret() }
    }

    /// A new connection of one of the members, in the overlay.
    async fn member(&self, index: usize) -> Session {
        self.joined(self.broker.login(&self.members[index]).await).await
    }

    /// The same, logged in with version 0.
    async fn old_member(&self, index: usize) -> Session {
        let member = &self.members[index];
        let session = Session::login_v0(&self.broker.url(), member.public(), member).await;
        self.joined(session.unwrap()).await
    }

    /// A repository that the first member has founded and brought here, and the second's seat in it.
    async fn repository(&self, role: Role) -> (Governed, Session, Seat) {
        let mut repository = Governed::new(&self.members[0]);
        let seat = repository.invite(&self.members[1], role);
        let founder = repository.bring(&self.broker).await;
        (repository, founder, seat)
    }

    /// What a member is charged for.
    async fn used(&self, index: usize) -> u64 {
        let (usage, key) = (self.broker.admin_client().usage().await, self.members[index].public());
        usage.unwrap().members.iter().filter(|row| row.key == key).map(|row| row.bytes).sum()
    }

    async fn joined(&self, mut session: Session) -> Session {
        session.join(self.overlay, self.secret).await.unwrap();
        session
    }
}

fn tomorrow() -> Timestamp {
    Timestamp::at(SystemTime::now() + Duration::from_secs(24 * 60 * 60))
}

fn root(tree: &[Raw<Block>]) -> Digest {
    tree.last().unwrap().id()
}

fn ids<'a>(events: impl IntoIterator<Item = &'a Raw<Event>>) -> Vec<Digest> {
    events.into_iter().map(|event| event.id()).collect()
}

#[track_caller]
fn code<T>(result: Result<T, Refusal>) -> ResultCode {
    result.map_or_else(|refusal| refusal.code, |_| ResultCode::OK)
}
