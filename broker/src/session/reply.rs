//! The answer to one request, in the form that the client's version knows.

use std::sync::Arc;

use bytes::Bytes;
use lofleet_wire::{
    AccountResult, BrokerMessage, BrokerOverlayPayload, BrokerOverlayResponse, BrokerOverlayResult,
    BrokerPayload, BrokerResponse, BrokerResponseV0, BrokerResponseV1, Digest, PubKey, ResultCode,
};

use crate::budget::{Allowance, Permit, Pool, Room};
use crate::context::Context;
use crate::login::Version;
use crate::outbox::{self, Outbox};
use crate::refusal::{Outcome, Refusal};
use crate::socket;

/// The blocks that are read for one connection and not yet sent.
const OUTGOING_BYTES: usize = 8 * 1024 * 1024;
/// The requests of one connection that walk a tree or a history at one time.
const MAX_WALKS: usize = 8;

/// The other end of a connection, as requests that run beside it know it.
pub(super) struct Peer {
    pub(super) context: Arc<Context>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) allowance: Arc<Allowance>,
    pub(super) version: Version,
    pub(super) outgoing: Pool,
    pub(super) walks: Pool,
}

impl Peer {
    pub(super) fn new(
        context: Arc<Context>,
        outbox: Arc<Outbox>,
        user: PubKey,
        version: Version,
    ) -> Arc<Self> {
        let allowance = context.budgets.of(user);
        let (outgoing, walks) = (Pool::new(OUTGOING_BYTES), Pool::new(MAX_WALKS));
        Arc::new(Self { context, outbox, allowance, version, outgoing, walks })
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

    /// Answers when `work` is done, which it will be even if the client has gone.
    pub(super) fn when(self, work: impl Future<Output = Outcome<Answer>> + Send + 'static) {
        tokio::spawn(async move { self.send(work.await) });
    }

    /// Answers with the items that `work` sends, and then the end of the stream.
    pub(super) fn stream<F>(mut self, work: impl FnOnce(Items) -> F)
    where
        F: Future<Output = Outcome<()>> + Send + 'static,
    {
        self.held.1.release_broker();
        let overlay = self.overlay.expect("only overlay requests stream");
        let work = work(Items { peer: self.peer.clone(), id: self.id, overlay });
        tokio::spawn(async move { self.finish(ResultCode::STREAM_END, work.await.map(|()| None)) });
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

/// Where the items of a streamed answer go.
pub(super) struct Items {
    pub(super) peer: Arc<Peer>,
    id: u64,
    overlay: Digest,
}

impl Items {
    /// `held` is kept until the item has been written.
    pub(super) fn send(&self, item: BrokerOverlayResult, held: impl Send + 'static) -> Outcome<()> {
        let frame = response(self.overlay, self.id, ResultCode::STREAM_ITEM, Some(item));
        if self.peer.outbox.push(outbox::holding(frame, held)) {
            Ok(())
        } else {
            Err(Refusal::closing())
        }
    }
}

fn response(overlay: Digest, id: u64, result: ResultCode, content: Answer) -> Bytes {
    let response = BrokerOverlayPayload::Response(BrokerOverlayResponse { id, result, content });
    socket::message(&BrokerMessage::overlay(overlay, response))
}
