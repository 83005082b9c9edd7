//! Moves signals between the log and the links. A signal is stored before it is acknowledged.

use std::time::{Duration, UNIX_EPOCH};

use lofleet_wire::Bytes;
use tokio::task::block_in_place;

use super::Hub;
use super::peer::Standing;
use crate::log::Stored;
use crate::session::wire::Control;
use crate::signal::{Kind, Position, Signal};
use crate::stack::LinkId;
use crate::{Heard, ListedSignal, MAX_SIGNAL_BYTES, Visit};

/// How many a link gets at once.
const BATCH: u32 = 12;
/// Beyond this, meeting again takes less airtime.
const MAX_OWED_TO_GUEST: u32 = 3;
const MAX_LISTED: u32 = 1000;

fn unusable(error: rusqlite::Error) -> String {
    format!("the log of signals cannot be used: {error}")
}

impl Hub {
    pub(super) fn send_signal(&mut self, kind: Kind, body: Bytes) -> Result<ListedSignal, String> {
        if body.len() > MAX_SIGNAL_BYTES {
            return Err(format!(
                "a signal holds {MAX_SIGNAL_BYTES} bytes, and this has {}",
                body.len()
            ));
        }
        let number = self.presence.latest.number.checked_add(1).ok_or("the log is full")?;
        let signal = Signal::new(&self.parts.identity.keypair(), number, kind, body);
        block_in_place(|| self.parts.log.append(self.address, &signal)).map_err(unusable)?;
        self.parts.metrics.signals.with_label_values(&["sent"]).inc();
        // Nobody is dialled for a signal that is not for them.
        for peer in self.peers.iter_mut().filter(|it| it.link.is_none() && !it.shares(kind)) {
            peer.delivered += u32::from(peer.delivered == number - 1);
        }
        self.presence.latest = signal.position();
        self.publish_presence();
        let now = UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs() as i64;
        Ok(self.describe((signal, self.address, now)))
    }

    pub(super) fn list_signals(&self) -> Result<Vec<ListedSignal>, String> {
        let stored = self.parts.log.latest(MAX_LISTED).map_err(unusable)?;
        Ok(stored.into_iter().map(|stored| self.describe(stored)).collect())
    }

    fn describe(&self, (signal, address, stored_at): Stored) -> ListedSignal {
        let peer = self.peers.iter().find(|peer| peer.trusted.address == address);
        let text =
            String::from_utf8(signal.body.to_vec()).ok().filter(|_| signal.kind == Kind::NOTE);
        ListedSignal {
            peer: peer.map(|peer| peer.trusted.name.clone()),
            number: signal.number,
            kind: signal.kind.number,
            body: hex::encode(signal.body),
            address,
            text,
            stored_at,
        }
    }

    pub(super) fn resume_signals(&mut self, id: LinkId, follows: Position) -> Result<(), String> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        let peer = &self.peers[link.peer];
        let latest = self.presence.latest.number;
        link.signalled = match peer.standing {
            Standing::Guest
                if peer.is_hosted && latest.saturating_sub(peer.delivered) > MAX_OWED_TO_GUEST =>
            {
                link.session.send(&Control::Skipped);
                latest
            }
            Standing::Guest => peer.delivered,
            _ => self.parts.log.resume(self.address, follows).map_err(unusable)?,
        };
        Ok(())
    }

    pub(super) fn handle_skipped(&self, id: LinkId) {
        if let Some(link) = self.links.get(&id) {
            self.visit(Visit::Sighted(self.peers[link.peer].trusted.address));
        }
    }

    pub(super) fn feed_signals(&mut self, id: LinkId) -> Result<(), String> {
        let link = self.links.get_mut(&id);
        let Some(link) = link.filter(|it| it.speed.is_some() && it.session.is_drained()) else {
            return Ok(());
        };
        let (peer, log) = (&mut self.peers[link.peer], &self.parts.log);
        if peer.is_strange() {
            return Ok(());
        }
        if std::mem::replace(&mut peer.delivered, link.signalled) != link.signalled {
            let (to, number) = (peer.trusted.address, link.signalled);
            block_in_place(|| log.set_delivered(to, number)).map_err(unusable)?;
        }
        if link.signalled < self.presence.latest.number {
            for signal in log.after(self.address, link.signalled, BATCH).map_err(unusable)? {
                link.signalled = signal.number;
                if peer.shares(signal.kind) {
                    link.session.send(&Control::Signal(signal));
                }
            }
        }
        Ok(())
    }

    pub(super) fn handle_signal(&mut self, id: LinkId, signal: &Signal) -> Result<(), String> {
        let Some(link) = self.links.get(&id) else { return Ok(()) };
        if !signal.is_from(&link.key) {
            return Err("it sent a signal that it has not signed".into());
        }
        let peer = &mut self.peers[link.peer];
        let is_new = match peer.shares(signal.kind) {
            true => block_in_place(|| self.parts.log.append(peer.trusted.address, signal)),
            // It may have overtaken the guest's proof.
            false if signal.kind == Kind::RADICLE => Ok(true),
            false => {
                peer.before_dropping.get_or_insert(peer.follows);
                Ok(false)
            }
        };
        if is_new.map_err(unusable)? {
            self.parts.metrics.signals.with_label_values(&["received"]).inc();
            let (from, body) = (peer.trusted.address, signal.body.clone());
            let _ = self.parts.heard.send(Heard { from, kind: signal.kind, body });
        }
        peer.follows = signal.position();
        peer.latest.take_if(|latest| latest.number <= signal.number);
        Ok(())
    }
}
