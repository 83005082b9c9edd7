//! The answer to one request, in the form that the client's version knows.

use std::sync::Arc;

use bytes::Bytes;
use lofleet_wire::{
    AccountResult, Block, BrokerMessage, BrokerOverlayPayload, BrokerOverlayResponse,
    BrokerOverlayResult, BrokerPayload, BrokerResponse, BrokerResponseV0, BrokerResponseV1, Digest,
    Event, ExtResponse, PubKey, Raw, ResultCode,
};

use crate::access::Access;
use crate::budget::{Allowance, Permit, Pool, Room};
use crate::context::Context;
use crate::login::Version;
use crate::outbox::{self, Outbox};
use crate::refusal::{Outcome, Refusal};
use crate::socket;

/// The blocks that are read for one connection and not yet sent.
const OUTGOING_BYTES: usize = 8 * 1024 * 1024;

/// The other end of a connection, as requests that run beside it know it.
pub(super) struct Peer {
    pub(super) context: Arc<Context>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) allowance: Arc<Allowance>,
    pub(super) version: Version,
    pub(super) outgoing: Pool,
}

impl Peer {
    pub(super) fn new(
        context: Arc<Context>,
        outbox: Arc<Outbox>,
        user: PubKey,
        version: Version,
    ) -> Arc<Self> {
        let allowance = context.budgets.of(user);
        let outgoing = Pool::new(OUTGOING_BYTES);
        Arc::new(Self { context, outbox, allowance, version, outgoing })
    }
}

pub(super) type Answer = Option<BrokerOverlayResult>;

/// The request stays in flight until this is dropped.
pub(super) struct Reply {
    pub(super) peer: Arc<Peer>,
    id: u64,
    /// `None` for an account request.
    overlay: Option<Digest>,
    op: &'static str,
    held: (Permit, Room),
}

impl Reply {
    pub(super) fn new(
        peer: Arc<Peer>,
        id: u64,
        overlay: Option<Digest>,
        op: &'static str,
        held: (Permit, Room),
    ) -> Self {
        Self { peer, id, overlay, op, held }
    }

    pub(super) fn send(self, outcome: Outcome<Answer>) {
        self.finish(ResultCode::OK, outcome);
    }

    /// For a request that may wait long, which must hold up no other account.
    pub(super) fn release_room(&mut self) {
        self.held.1.release_broker();
    }

    /// Answers when `work` is done, which it will be even if the client has gone.
    pub(super) fn when(self, work: impl Future<Output = Outcome<Answer>> + Send + 'static) {
        tokio::spawn(async move { self.send(work.await) });
    }

    /// Like [`Self::when`], for work that walks a tree, and so waits for its account's turn.
    pub(super) fn in_turn(mut self, work: impl Future<Output = Outcome<Answer>> + Send + 'static) {
        self.release_room();
        let peer = self.peer.clone();
        self.when(async move {
            let _turn = peer.allowance.walk().await;
            work.await
        });
    }

    /// Answers with the items that `work` sends, and then with `end`. They stop when `access` ends.
    pub(super) fn stream<F>(
        mut self,
        access: Arc<Access>,
        end: ResultCode,
        work: impl FnOnce(Items) -> F,
    ) where
        F: Future<Output = Outcome<()>> + Send + 'static,
    {
        self.release_room();
        let (peer, access) = (self.peer.clone(), Some(access));
        let work = work(Items { peer, id: self.id, overlay: self.overlay, access });
        tokio::spawn(async move { self.finish(end, work.await.map(|()| None)) });
    }

    fn finish(self, success: ResultCode, outcome: Outcome<Answer>) {
        let overlay = self.overlay.expect("an account request has its own answer");
        let (result, content) = self.settle(success, outcome, BrokerOverlayResult::Detail);
        self.peer.outbox.push(response(overlay, self.id, result, content));
    }

    pub(super) fn send_account(self, outcome: Outcome<Option<AccountResult>>) {
        let (result, content) = self.settle(ResultCode::OK, outcome, AccountResult::Detail);
        let response = match self.peer.version {
            Version::V0 => BrokerResponse::V0(BrokerResponseV0 { id: self.id, result }),
            Version::V1 => BrokerResponse::V1(BrokerResponseV1 { id: self.id, result, content }),
        };
        self.peer
            .outbox
            .push(socket::message(&BrokerMessage::new(BrokerPayload::Response(response))));
    }

    fn settle<T>(
        &self,
        success: ResultCode,
        outcome: Outcome<Option<T>>,
        detail: fn(String) -> T,
    ) -> (ResultCode, Option<T>) {
        let counted = outcome.as_ref().map_or_else(|refusal| refusal.code, |_| ResultCode::OK);
        self.peer.context.metrics.request(self.op, counted);
        match (outcome, self.peer.version) {
            (Ok(content), _) => (success, content),
            (Err(refusal), Version::V0) => (refusal.code.for_version_0(), None),
            (Err(refusal), Version::V1) => (refusal.code, Some(detail(refusal.detail))),
        }
    }
}

/// Where the items of a streamed answer go. What each `held` holds is kept until it is written.
pub(super) struct Items {
    pub(super) peer: Arc<Peer>,
    id: u64,
    /// `None` for an external request.
    overlay: Option<Digest>,
    access: Option<Arc<Access>>,
}

impl Items {
    pub(super) fn external(peer: Arc<Peer>, id: u64) -> Self {
        Self { peer, id, overlay: None, access: None }
    }

    pub(super) fn send_block(&self, block: Raw<Block>, held: [Permit; 2]) -> Outcome<()> {
        let frame = match self.overlay {
            Some(overlay) => {
                let item = Some(BrokerOverlayResult::Block(block));
                response(overlay, self.id, ResultCode::STREAM_ITEM, item)
            }
            None => self.external_item(lofleet_wire::Answer::Block(block)),
        };
        self.push(frame, held)
    }

    /// A response has no form for an event, so it goes as if it were live.
    pub(super) fn send_event(&self, event: Raw<Event>, held: [Permit; 2]) -> Outcome<()> {
        let frame = match self.overlay {
            _ if self.peer.version == Version::V0 && matches!(*event, Event::V1(_)) => {
                return Ok(());
            }
            Some(overlay) => socket::message(&BrokerMessage::overlay(
                overlay,
                BrokerOverlayPayload::Event(event),
            )),
            None => self.external_item(lofleet_wire::Answer::Event(event)),
        };
        self.push(frame, held)
    }

    fn external_item(&self, item: lofleet_wire::Answer) -> Bytes {
        socket::message(&ExtResponse {
            id: self.id,
            result: ResultCode::STREAM_ITEM,
            content: Some(item),
        })
    }

    fn push(&self, frame: Bytes, held: [Permit; 2]) -> Outcome<()> {
        self.access.iter().try_for_each(|access| access.standing().check())?;
        self.peer
            .outbox
            .push(outbox::holding(frame, held))
            .then_some(())
            .ok_or_else(Refusal::closing)
    }
}

fn response(overlay: Digest, id: u64, result: ResultCode, content: Answer) -> Bytes {
    let response = BrokerOverlayPayload::Response(BrokerOverlayResponse { id, result, content });
    socket::message(&BrokerMessage::overlay(overlay, response))
}
