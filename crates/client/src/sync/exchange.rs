//! One exchange with one broker: read, decide, and send.

use std::time::SystemTime;

use lofleet_wire::{Decide, OverlayOp, TopicOnly};

use super::session::{Session, accepted, accepted_cursor};
use crate::replica::brokers;
use crate::replica::outbox::{self, Log, Outgoing};
use crate::steps::Work;
use crate::steps::duties::Tended;
use crate::{BrokerError, SyncError};

/// How often the members may change under one exchange before it starts again, after a pause.
const MAX_STALE_ROUNDS: u32 = 32;

/// What to send next. Decisions go first, since they hold the keys to the commits.
enum Next {
    Decisions(Vec<Outgoing>),
    Commits(Vec<Outgoing>),
    Nothing,
    Out(SyncError),
}

impl Session<'_> {
    /// Reads before it sends, so that the outbox holds only what the logs lack, and nothing goes out
    /// under a key that a removal has ended. Gives the time when there may be more to do. Files that find
    /// no room are no error here, and are noted in [`Self::full`].
    pub(super) async fn exchange(&mut self) -> Result<Option<SystemTime>, SyncError> {
        let outcome = self.read_and_send().await;
        let problem = match &outcome {
            Ok(_) => self.full.as_ref().map(|error| lofleet_wire::text::describe(error)),
            Err(error) if error.is_full() => Some(lofleet_wire::text::describe(error)),
            Err(_) => return outcome,
        };
        let (replica, host) = (self.repository.replica(), self.host.row);
        if replica.read(move |db| brokers::problem(db, host)).await? != problem {
            replica.write(move |tx| brokers::set_problem(tx.db, host, problem)).await?;
        }
        outcome
    }

    async fn read_and_send(&mut self) -> Result<Option<SystemTime>, SyncError> {
        let (mut after, mut stale_rounds) = (0, 0);
        while self.is_admitted {
            self.catch_up().await?;
            self.release_strays().await?;
            // A delivery may come while the commits are sent, so this is what they are sealed after.
            let known = self.followed.get(&Log::Decisions).map_or(0, |cursor| cursor.position);
            let (host, overlay) = (self.host.row, self.overlay);
            let prepared = self.repository.write(move |work| match work.repo.overlay == overlay {
                true => prepare(work, host, after),
                false => Err(super::rival::moved()),
            });
            let (tended, next) = prepared.await?;
            self.tally.abandoned.extend(tended.abandoned);
            match next {
                Next::Decisions(page) => self.decide(page).await?,
                Next::Commits(page) => {
                    let last = page.last().map_or(after, |last| last.row);
                    if self.publish(page, known).await? {
                        after = last;
                    } else if stale_rounds < MAX_STALE_ROUNDS {
                        stale_rounds += 1;
                        self.read_decisions_again().await?;
                    } else {
                        return Err(
                            BrokerError::Disconnected("the members keep changing".into()).into()
                        );
                    }
                }
                // A decision may have been waiting for these files.
                Next::Nothing if self.host.is_in_use() && self.supply().await? => {}
                Next::Nothing => return self.free_predecessor().await.map(|()| tended.next),
                Next::Out(error) => return Err(error),
            }
        }
        Ok(None)
    }

    async fn decide(&mut self, page: Vec<Outgoing>) -> Result<(), SyncError> {
        let (rows, decisions): (Vec<_>, _) = page.into_iter().map(|it| (it.row, it.event)).unzip();
        let end = accepted_cursor(self.request(OverlayOp::Decide(Decide { decisions })).await?)?;
        let (replica, host, sent) = (self.repository.replica(), self.host.row, rows.clone());
        // The broker may shut this device out for it before it delivers it back.
        replica
            .write(move |tx| sent.iter().try_for_each(|&row| outbox::mark_shared(tx.db, row)))
            .await?;
        self.tally.sent += rows.len() as u64;
        self.reach(Log::Decisions, end).await?;
        // The log may have had some all along, in which case no delivery confirms them.
        Ok(replica
            .write(move |tx| rows.iter().try_for_each(|&row| outbox::confirm(tx.db, host, row)))
            .await?)
    }

    /// Following the log anew tells where it ends.
    pub(super) async fn read_decisions_again(&mut self) -> Result<(), SyncError> {
        let topic = Log::Decisions.topic();
        accepted(self.request(OverlayOp::TopicDisconnect(TopicOnly { topic })).await?)?;
        self.followed.remove(&Log::Decisions);
        Ok(())
    }
}

fn prepare(work: &mut Work, host: i64, after: i64) -> Result<(Tended, Next), SyncError> {
    let tended = work.tend()?;
    let (summary, decisions) = (&work.state.summary, outbox::decisions(work.db, host)?);
    let is_in_use = brokers::in_use(work.db, work.repo.row)?.iter().any(|it| it.row == host);
    let next = match decisions {
        page if !page.is_empty() => Next::Decisions(page),
        _ if summary.is_deleted => Next::Out(SyncError::Deleted),
        _ if summary.is_revoked => Next::Out(SyncError::Revoked),
        _ if !is_in_use => Next::Nothing,
        _ => Some(outbox::commits(work.db, host, after)?)
            .filter(|it| !it.is_empty())
            .map_or(Next::Nothing, Next::Commits),
    };
    Ok((tended, next))
}
