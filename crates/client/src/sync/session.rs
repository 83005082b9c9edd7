//! A [`Session`]: one connection that has joined one repository's overlay.
//!
//! Deliveries are stored as they come, whichever answer is being waited for.

use std::collections::HashMap;

use lofleet_wire::{
    BrokerMessage, BrokerOverlayMessage, BrokerOverlayPayload, BrokerOverlayResponse,
    BrokerOverlayResult, BrokerPayload, Cursor, Digest, OverlayJoin, OverlayOp, PubKey, ResultCode,
};

use super::Tally;
use crate::net::Connection;
use crate::replica::repos::Branch;
use crate::{BrokerError, Repository, SyncError};

pub(super) struct Session<'a> {
    pub(super) repository: &'a Repository,
    pub(super) tally: &'a mut Tally,
    pub(super) connection: Connection,
    /// For each followed topic, its branch and how far this connection has delivered it.
    pub(super) followed: HashMap<PubKey, (Branch, Cursor)>,
    overlay: Digest,
    last_request: u64,
}

impl<'a> Session<'a> {
    pub(super) async fn open(
        repository: &'a Repository,
        tally: &'a mut Tally,
    ) -> Result<Self, SyncError> {
        let broker = repository.broker().await?.ok_or(SyncError::NoBroker)?;
        let (user, keys) = (&repository.client.0.user, &repository.stored.keys);
        let (connection, _) =
            Connection::open(&broker.url, &broker.trust, Some(broker.key), user, None).await?;
        let (overlay, followed) = (keys.overlay_id(), HashMap::new());
        let mut session =
            Self { repository, tally, connection, followed, overlay, last_request: 0 };
        let join = OverlayJoin { secret: keys.overlay_secret(), repo: None, peers: Vec::new() };
        accepted(session.request(OverlayOp::OverlayJoin(join)).await?)?;
        Ok(session)
    }

    /// Reads before it sends, so that the outbox holds only what the log lacks.
    pub(super) async fn exchange(&mut self) -> Result<(), SyncError> {
        self.catch_up().await?;
        self.publish().await
    }

    /// Queues a request, and gives its id.
    pub(super) fn start(&mut self, op: OverlayOp) -> u64 {
        self.last_request += 1;
        self.connection.queue(&BrokerMessage::overlay_request(self.overlay, self.last_request, op));
        self.last_request
    }

    /// Sends a request while no other is unanswered.
    pub(super) async fn request(
        &mut self,
        op: OverlayOp,
    ) -> Result<BrokerOverlayResponse, SyncError> {
        let id = self.start(op);
        let response = self.response().await?;
        if response.id == id { Ok(response) } else { Err(unasked()) }
    }

    /// The next answer to any request.
    pub(super) async fn response(&mut self) -> Result<BrokerOverlayResponse, SyncError> {
        loop {
            let message = self.connection.receive().await?;
            if let Some(response) = self.handle_message(message).await? {
                return Ok(response);
            }
        }
    }

    /// Takes a message while no request is unanswered.
    pub(super) async fn handle_push(&mut self, message: BrokerMessage) -> Result<(), SyncError> {
        self.handle_message(message).await?.map_or(Ok(()), |_| Err(unasked()))
    }

    async fn handle_message(
        &mut self,
        message: BrokerMessage,
    ) -> Result<Option<BrokerOverlayResponse>, SyncError> {
        let BrokerPayload::Overlay(BrokerOverlayMessage { content, .. }) = message.content else {
            return Err(unasked());
        };
        match content {
            BrokerOverlayPayload::Response(response) => Ok(Some(response)),
            BrokerOverlayPayload::Delivery(delivery) => {
                self.handle_delivery(delivery).await.map(|()| None)
            }
            _ => Err(unasked()),
        }
    }
}

/// The content of a success.
pub(super) fn accepted(
    response: BrokerOverlayResponse,
) -> Result<Option<BrokerOverlayResult>, SyncError> {
    let detail = match (response.result, response.content) {
        (ResultCode::OK, content) => return Ok(content),
        (_, Some(BrokerOverlayResult::Detail(detail))) => detail,
        _ => String::new(),
    };
    Err(BrokerError::Refused { code: response.result, detail }.into())
}

pub(super) fn accepted_cursor(response: BrokerOverlayResponse) -> Result<Cursor, SyncError> {
    match accepted(response)? {
        Some(BrokerOverlayResult::Cursor(cursor)) => Ok(cursor),
        _ => Err(unasked()),
    }
}

pub(super) fn unasked() -> SyncError {
    BrokerError::Protocol("it sent something that was not asked for").into()
}
