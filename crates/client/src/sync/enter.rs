//! Shows a broker that this device belongs to the repository.

use lofleet_wire::limits::MAX_DECISIONS_PER_REQUEST;
use lofleet_wire::{
    BrokerOverlayResponse, BrokerOverlayResult, Decide, Enter, OverlayOp, ResultCode,
};

use super::session::{Session, accepted};
use super::supply::SURVEY;
use crate::SyncError;
use crate::replica::{brokers, events, outbox, repos};

impl Session<'_> {
    /// A broker that does not know this device may be new, restored or behind, so it is first given all
    /// the decisions that are here.
    pub(super) async fn enter(&mut self) -> Result<(), SyncError> {
        let broker = self.host.broker.key;
        let passes = self.repository.write(move |work| {
            let pass = work.pass(work.tx.keys.device_key().public())?;
            let enter = OverlayOp::Enter(Enter { pass, broker_pass: work.pass(broker)? });
            Ok::<_, SyncError>((enter, work.contested_predecessor()?))
        });
        let (enter, contested) = passes.await?;
        let ids =
            [OverlayOp::OverlayJoin(self.join()), enter.clone(), SURVEY].map(|op| self.start(op));
        let peers = accepted(self.response_to(ids[0]).await?)?;
        let mut answer = self.response_to(ids[1]).await?;
        let survey = self.response_to(ids[2]).await?;
        if matches!(answer.result, ResultCode::NOT_MEMBER | ResultCode::REMOVED)
            && self.offer_decisions().await?
        {
            answer = self.request(enter).await?;
            let (sql, host) = (
                "UPDATE hosts SET has_inherited = 0 WHERE row = ? AND has_inherited > 0",
                self.host.row,
            );
            self.repository.replica().write(move |tx| tx.db.run(sql, [host])).await?;
        }
        self.note_admission(answer).await?;
        self.federate(peers).await?;
        if self.is_admitted {
            match survey.result {
                ResultCode::OK => self.handle_survey(survey).await?,
                _ => self.survey().await?,
            }
            self.inherit().await?;
            if let Some(old) = contested {
                self.look_for_rivals(old).await?;
            }
        }
        Ok(())
    }

    /// Says whether there were any.
    async fn offer_decisions(&mut self) -> Result<bool, SyncError> {
        let (replica, repo, mut after) = (self.repository.replica(), self.repository.stored.row, 0);
        loop {
            let page = replica
                .read(move |db| events::decisions(db, repo, after, MAX_DECISIONS_PER_REQUEST));
            let page = outbox::request_of(page.await?);
            let Some(last) = page.last() else { return Ok(after > 0) };
            after = last.row;
            let (rows, decisions): (Vec<_>, _) =
                page.into_iter().map(|it| (it.row, it.event)).unzip();
            let answer = self.request(OverlayOp::Decide(Decide { decisions })).await?;
            if matches!(
                answer.result,
                ResultCode::NOT_MEMBER | ResultCode::REMOVED | ResultCode::DELETED
            ) {
                return Ok(true);
            }
            accepted(answer)?;
            replica
                .write(move |tx| rows.iter().try_for_each(|&row| outbox::mark_shared(tx.db, row)))
                .await?;
        }
    }

    async fn note_admission(&mut self, answer: BrokerOverlayResponse) -> Result<(), SyncError> {
        self.is_admitted = answer.result == ResultCode::OK;
        let (is_deleted, departed) = match answer.result {
            ResultCode::REMOVED => (Some(false), Vec::new()),
            ResultCode::DELETED => (Some(true), Vec::new()),
            ResultCode::NOT_MEMBER => (None, Vec::new()),
            _ => match accepted(answer)? {
                Some(BrokerOverlayResult::Departed(members)) => (None, members),
                _ => (None, Vec::new()),
            },
        };
        let (host, is_admitted) = (self.host.clone(), self.is_admitted);
        let note = self.repository.write(move |work| {
            if brokers::set_departed(work.db, host.row, &departed)? {
                repos::set_due(work.db, work.repo.row, true)?;
            }
            if host.is_in_use() || is_deleted.is_none() {
                work.note_refusal(host.broker.key, is_deleted)?;
            }
            Ok::<_, SyncError>(
                !is_admitted && work.standing().is_some() && work.state.summary.needs_password,
            )
        });
        match (note.await?, is_deleted) {
            (_, Some(true)) => Err(SyncError::Deleted),
            (_, Some(false)) => Err(SyncError::Revoked),
            (true, None) => Err(SyncError::Locked),
            (false, None) => Ok(()),
        }
    }
}
