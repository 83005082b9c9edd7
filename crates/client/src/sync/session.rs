//! A [`Session`]: one connection that has joined one repository's overlay.
//!
//! Deliveries are stored as they come, whichever answer is being waited for.

use std::collections::{HashMap, HashSet};

use lofleet_repo::OverlayKeys;
use lofleet_wire::{
    BrokerMessage, BrokerOverlayMessage, BrokerOverlayPayload, BrokerOverlayResponse,
    BrokerOverlayResult, BrokerPayload, Cursor, Digest, OverlayJoin, OverlayOp, ResultCode,
};

use super::Tally;
use crate::net::{Connection, Credentials};
use crate::replica::brokers::Host;
use crate::replica::outbox::Log;
use crate::replica::repos;
use crate::{BrokerError, Repository, SyncError};

pub(super) struct Session<'a> {
    pub(super) repository: &'a Repository,
    pub(super) host: Host,
    pub(super) tally: &'a mut Tally,
    pub(super) connection: Connection,
    /// That of the next request.
    pub(super) overlay: OverlayKeys,
    /// Whether the repository has its new overlay, and whether the broker has let this device in.
    pub(super) is_upgraded: bool,
    pub(super) is_admitted: bool,
    /// How far this connection has delivered each log that it follows.
    pub(super) followed: HashMap<Log, Cursor>,
    /// The objects that commits wait for and that this broker was found to lack.
    pub(super) lacking: HashSet<Digest>,
    /// Since the last survey: the room that is left, the objects that were offered, and why one of them
    /// stays here for lack of room.
    pub(super) room_bytes: u64,
    pub(super) offered: HashSet<Digest>,
    pub(super) full: Option<SyncError>,
    last_request: u64,
}

impl<'a> Session<'a> {
    /// Logs in, and joins nothing.
    pub(super) async fn connect(
        repository: &'a Repository,
        host: &Host,
        tally: &'a mut Tally,
    ) -> Result<Self, SyncError> {
        let (replica, row, broker) = (repository.replica(), repository.stored.row, &host.broker);
        let credentials = Credentials::of_device(&replica.keyring().await?);
        let (connection, _) =
            Connection::open(&broker.url, &broker.trust, Some(broker.key), &credentials).await?;
        let repo = replica.read(move |db| repos::at(db, row)).await?;
        Ok(Self {
            repository,
            host: host.clone(),
            tally,
            connection,
            overlay: repo.overlay,
            is_upgraded: repo.secret.is_some(),
            is_admitted: false,
            followed: HashMap::new(),
            lacking: HashSet::new(),
            room_bytes: u64::MAX,
            offered: HashSet::new(),
            full: None,
            last_request: 0,
        })
    }

    /// It is not admitted if the invitation has yet to reach the broker.
    pub(super) async fn open(
        repository: &'a Repository,
        host: &Host,
        tally: &'a mut Tally,
    ) -> Result<Self, SyncError> {
        let mut session = Self::connect(repository, host, tally).await?;
        if session.is_upgraded {
            session.enter().await?;
        }
        Ok(session)
    }

    pub(super) fn join(&self) -> OverlayJoin {
        OverlayJoin { secret: self.overlay.secret, repo: None, peers: Vec::new() }
    }

    /// Queues a request, and gives its id.
    pub(super) fn start(&mut self, op: OverlayOp) -> u64 {
        self.last_request += 1;
        self.connection.queue(&BrokerMessage::overlay_request(
            self.overlay.id,
            self.last_request,
            op,
        ));
        self.last_request
    }

    /// Sends a request while no other is unanswered.
    pub(super) async fn request(
        &mut self,
        op: OverlayOp,
    ) -> Result<BrokerOverlayResponse, SyncError> {
        let id = self.start(op);
        self.response_to(id).await
    }

    /// The next answer, which must be to this request.
    pub(super) async fn response_to(
        &mut self,
        id: u64,
    ) -> Result<BrokerOverlayResponse, SyncError> {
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
        match payload(message)? {
            BrokerOverlayPayload::Response(response) => Ok(Some(response)),
            BrokerOverlayPayload::Delivery(delivery) => {
                self.handle_delivery(delivery).await.map(|()| None)
            }
            _ => Err(unasked()),
        }
    }
}

pub(super) fn payload(message: BrokerMessage) -> Result<BrokerOverlayPayload, SyncError> {
    match message.content {
        BrokerPayload::Overlay(BrokerOverlayMessage { content, .. }) => Ok(content),
        _ => Err(unasked()),
    }
}

/// The content of a success.
pub(super) fn accepted(
    response: BrokerOverlayResponse,
) -> Result<Option<BrokerOverlayResult>, SyncError> {
    let detail = match (response.result, response.content) {
        (ResultCode::OK, content) => return Ok(content),
        // The next attempt hears it on entering, where it is noted.
        (ResultCode::REMOVED | ResultCode::DELETED, _) => {
            return Err(BrokerError::Disconnected("the members have changed".into()).into());
        }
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
