//! A [`Session`]: one connection that has joined one repository's overlay.
//!
//! Deliveries are stored as they come, whichever answer is being waited for.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_wire::{
    BrokerMessage, BrokerOverlayMessage, BrokerOverlayPayload, BrokerOverlayResponse,
    BrokerOverlayResult, BrokerPayload, Cursor, Digest, OverlayJoin, OverlayOp, PubKey, ResultCode,
};

use super::Tally;
use crate::net::{Connection, Credentials};
use crate::replica::brokers::Host;
use crate::replica::outbox::{self, Unguarded};
use crate::replica::repos;
use crate::replica::segments::Segment;
use crate::steps::duties;
use crate::{BrokerError, Repository, SyncError};

pub(super) struct Session<'a> {
    pub(super) repository: &'a Repository,
    /// The row of this broker as a host of the repository.
    pub(super) host: i64,
    pub(super) tally: &'a mut Tally,
    pub(super) connection: Connection,
    /// For each followed topic, its segment and how far this connection has delivered it.
    pub(super) followed: HashMap<PubKey, (Segment, Cursor)>,
    /// The objects that commits wait for and that this broker was found to lack.
    pub(super) lacking: HashSet<Digest>,
    last_request: u64,
}

impl<'a> Session<'a> {
    pub(super) async fn open(
        repository: &'a Repository,
        Host { row, broker }: &Host,
        tally: &'a mut Tally,
    ) -> Result<Self, SyncError> {
        let credentials = Credentials::of_device(&repository.replica().keyring().await?);
        let (connection, _) =
            Connection::open(&broker.url, &broker.trust, Some(broker.key), &credentials).await?;
        let (followed, lacking) = Default::default();
        let mut session =
            Self { repository, host: *row, tally, connection, followed, lacking, last_request: 0 };
        let secret = repository.stored.overlay.secret;
        let join = OverlayJoin { secret, repo: None, peers: Vec::new() };
        let answer = accepted(session.request(OverlayOp::OverlayJoin(join)).await?)?;
        session.federate(answer).await?;
        Ok(session)
    }

    /// Reads before it sends, so that the outbox holds only what the log lacks, and nothing goes out
    /// under keys that a revocation has ended. Gives the time when there may be more to do.
    pub(super) async fn exchange(&mut self) -> Result<Option<SystemTime>, SyncError> {
        let mut after = 0;
        loop {
            self.catch_up().await?;
            let host = self.host;
            let prepare = self.repository.write(move |tx, repo| {
                if repos::summary(tx.db, repo.row)?.revoked.contains(&tx.keys.governor(repo).user())
                {
                    return Err(SyncError::Revoked);
                }
                let due = duties::tend(tx, repo)?;
                let page = outbox::page(tx.db, host, after)?;
                let unguarded = (!page.is_empty()).then(|| Unguarded::load(tx.db, repo.row, host));
                Ok((due, page, unguarded.transpose()?))
            });
            let (due, mut page, unguarded) = prepare.await?;
            let Some(unguarded) = unguarded else { return self.retire().await.map(|()| due) };
            self.guard(unguarded).await?;
            // A duty may have started a topic, which the next round follows.
            let ready = page.iter().take_while(|it| self.followed.contains_key(it.event.topic()));
            page.truncate(ready.count());
            after = page.last().map_or(after, |last| last.row);
            self.publish(page).await?;
        }
    }

    /// Queues a request, and gives its id.
    pub(super) fn start(&mut self, op: OverlayOp) -> u64 {
        self.last_request += 1;
        let overlay = self.repository.stored.overlay.id;
        self.connection.queue(&BrokerMessage::overlay_request(overlay, self.last_request, op));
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
