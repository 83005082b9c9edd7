//! Suite `protocol`: the real broker, spoken to message by message.

mod admin;
mod blocks;
mod events;
mod http;
mod login;

use lofleet_tests::{Broker, BrokerSetup, Refusal, Session, samples};
use lofleet_wire::{Digest, Keypair, ResultCode, SymKey};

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

    fn with(setup: BrokerSetup) -> Self {
        let (admin, members) = (samples::keypair(), [samples::keypair(), samples::keypair()]);
        let setup = setup.admin(admin.public()).member(members[0].public());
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

    async fn joined(&self, mut session: Session) -> Session {
        session.join(self.overlay, self.secret).await.unwrap();
        session
    }
}

#[track_caller]
fn code<T>(result: Result<T, Refusal>) -> ResultCode {
    result.map_or_else(|refusal| refusal.code, |_| ResultCode::OK)
}
