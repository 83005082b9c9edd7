//! A repository as a broker sees it: [`Governed`] signs decisions and events that hold no content.

use lofleet_wire::limits::MAX_DECISIONS_PER_REQUEST;
use lofleet_wire::*;

use crate::session::Reply;
use crate::{Broker, Session, samples};

/// A member, who signs with their own key or with a device's.
#[derive(Clone)]
pub struct Seat {
    /// The key of their account.
    pub user: Keypair,
    pub member: PubKey,
    signer: Keypair,
    role: Role,
    basis: Digest,
}

/// A clone goes on from the same decisions, and knows nothing of the other's later ones.
#[derive(Clone)]
pub struct Governed {
    pub id: Digest,
    pub secret: SymKey,
    pub founder: Seat,
    pub decisions: Vec<Raw<Event>>,
    blind: Blind,
}

impl Governed {
    pub fn new(user: &Keypair) -> Self {
        let blind = Blind { secret: samples::secret() };
        let (member, id) = (blind.apply(user).public(), Digest([0; 32]));
        let founder =
            Seat { user: user.clone(), member, signer: user.clone(), role: Role::Owner, basis: id };
        let mut this =
            Self { id, secret: samples::secret(), founder, decisions: Vec::new(), blind };
        let founders =
            vec![Founder { member, role: Role::Owner, devices: vec![], removed_devices: vec![] }];
        this.id = this.decide(Act::Found(Founding { founders, allows_sharing: true })).id();
        this.founder.basis = this.id;
        this
    }

    /// One that takes over from the overlay with this id and secret.
    pub fn succeeding(user: &Keypair, old: &Digest, secret: &SymKey) -> Self {
        let this = Self::new(user);
        Self { secret: Keypair::of_overlay(old, secret).successor_secret(&this.id), ..this }
    }

    /// The founder's next decision.
    pub fn decide(&mut self, act: Act) -> Raw<Event> {
        self.decide_as(&self.founder.clone(), act)
    }

    pub fn decide_as(&mut self, seat: &Seat, act: Act) -> Raw<Event> {
        let signer = self.blind.apply(&seat.signer);
        let decision = Decision {
            parents: Vec::from_iter(self.decisions.last().map(|it| it.id())),
            member: seat.member,
            signer: signer.public(),
            role: seat.role,
            basis: seat.basis,
            nonce: rand::random(),
            act,
            names: samples::bytes(32),
            note: None,
        };
        let event = Raw::from(decision.sign(&signer));
        self.decisions.push(event.clone());
        event
    }

    pub fn invite(&mut self, user: &Keypair, role: Role) -> Seat {
        let member = self.blind.apply(user).public();
        let basis = self.decide(Act::Grant(RoleGrant { member, role, invitation: None })).id();
        Seat { user: user.clone(), member, signer: user.clone(), role, basis }
    }

    pub fn remove(&mut self, seat: &Seat) -> Raw<Event> {
        self.decide(Act::Restrict(Restriction { member: seat.member, role: None }))
    }

    /// The member adds or removes a device, which this gives.
    pub fn set_device(&mut self, seat: &Seat, device: &Keypair, is_kept: bool) -> Seat {
        let (listed, none) = (vec![self.blind.apply(device).public()], Vec::new());
        let (kept, removed) = if is_kept { (listed, none) } else { (none, listed) };
        let devices = DeviceList { kept, removed };
        let sig = devices.sign_blinded(&self.blind.apply(&seat.user));
        self.decide_as(seat, Act::Devices(Voucher { devices, sig, unblinded: None }));
        Seat { signer: device.clone(), ..seat.clone() }
    }

    pub fn pass(&self, seat: &Seat, bearer: PubKey) -> Pass {
        Pass::new(&self.id, seat.member, &self.blind.apply(&seat.signer), None, bearer)
    }

    /// With a pass of this member, if any.
    pub fn token(&self, seat: Option<&Seat>) -> OverlayToken {
        let bearer = samples::keypair();
        let pass = seat.map(|seat| TokenPass {
            pass: self.pass(seat, bearer.public()),
            bearer: bearer.seed(),
        });
        OverlayToken { id: self.id, secret: self.secret, pass }
    }

    /// An event whose bodies are `needs`.
    pub fn event(&self, needs: &[&Raw<Block>]) -> Raw<Event> {
        self.part(needs, &[])
    }

    /// The same as a part of a compaction.
    pub fn part(&self, needs: &[&Raw<Block>], replaced: &[Raw<Event>]) -> Raw<Event> {
        let signer = self.blind.apply(&self.founder.signer);
        let need = |it: &&Raw<Block>| Need { id: it.id(), expiry: it.expiry, is_body: true };
        let event = EventV2 {
            signer: signer.public(),
            key: [7; 16],
            needs: needs.iter().map(need).collect(),
            replaces: replaced.iter().map(|event| event.id().mark()).collect(),
            sealed: samples::bytes(100),
        };
        event.sign(&signer).into()
    }

    /// Joins and enters on a connection of the seat's user. Gives the members who have departed.
    pub async fn enter(&self, session: &mut Session, seat: &Seat) -> Reply<Vec<PubKey>> {
        session.join(self.id, self.secret).await?;
        let broker = session.hello.as_ref().unwrap().broker;
        let enter = Enter {
            pass: self.pass(seat, seat.user.public()),
            broker_pass: self.pass(seat, broker),
        };
        match session.request(OverlayOp::Enter(enter)).await? {
            Some(BrokerOverlayResult::Departed(members)) => Ok(members),
            other => panic!("expected members: {other:?}"),
        }
    }

    /// A new connection that has entered, whatever the answer was.
    pub async fn session(&self, broker: &Broker, seat: &Seat) -> Session {
        let mut session = broker.login(&seat.user).await;
        _ = self.enter(&mut session, seat).await;
        session
    }

    /// A connection of the founder, who has brought every decision.
    pub async fn bring(&self, broker: &Broker) -> Session {
        let mut session = self.session(broker, &self.founder).await;
        for page in self.decisions.chunks(MAX_DECISIONS_PER_REQUEST) {
            session.decide(page).await.unwrap();
        }
        session
    }

    /// As someone who has read all of these decisions.
    pub fn publication(&self, event: &Raw<Event>) -> OverlayOp {
        let known_decisions = self.decisions.len() as u64;
        OverlayOp::Publish(Publish { event: event.clone(), known_decisions, lacks_files: false })
    }

    pub async fn publish(&self, session: &mut Session, event: &Raw<Event>) -> Reply<Cursor> {
        session.cursor(self.publication(event)).await
    }
}

impl Session {
    pub async fn decide(&mut self, decisions: &[Raw<Event>]) -> Reply<Cursor> {
        self.cursor(OverlayOp::Decide(Decide { decisions: decisions.into() })).await
    }

    /// Freezes an overlay, and names it in later requests.
    pub async fn freeze(&mut self, overlay: Digest, secret: SymKey) -> Reply<()> {
        self.overlay = overlay;
        let join = OverlayJoin { secret, repo: None, peers: vec![] };
        self.request(OverlayOp::Freeze(join)).await.map(drop)
    }

    pub async fn inherit(&mut self, id: Digest) -> Reply<()> {
        self.request(OverlayOp::Inherit(IdOnly { id })).await.map(drop)
    }

    /// The ids of a log's events, once it has reached `position`. It follows the log no further.
    pub async fn log(&mut self, topic: PubKey, position: usize) -> Reply<Vec<Digest>> {
        let head = self.follow(topic, Cursor::START).await?;
        let end = Cursor { position: head.position.max(position as u64), ..head };
        let events = if end.position == 0 { Vec::new() } else { self.events_until(end).await? };
        self.request(OverlayOp::TopicDisconnect(TopicOnly { topic })).await?;
        Ok(events.iter().map(|event| Digest::of(event)).collect())
    }
}
