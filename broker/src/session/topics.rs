//! Starting and stopping the delivery of a topic's events.

use std::sync::Arc;

use lofleet_store::{Overlay, ReadError, Topic};
use lofleet_wire::limits::MAX_TOPICS_PER_CONNECTION;
use lofleet_wire::{BrokerOverlayResult, Cursor};

use super::Session;
use super::reply::Reply;
use crate::access::Access;
use crate::login::Version;
use crate::refusal::{Outcome, within};
use crate::subscriber::Style;

impl Session {
    /// Delivers every event after a cursor. The answer is queued before the first of them.
    pub(super) async fn follow(
        &self,
        topic: Topic,
        after: Cursor,
        access: &Arc<Access>,
        reply: Reply,
    ) {
        self.stop_following(topic);
        let end = async {
            let end = self.end_of(topic).await?;
            if end != after && !self.peer.context.store.log_has(topic, after).await? {
                return Err(ReadError::CursorMismatch.into());
            }
            Ok(end)
        };
        match end.await {
            Ok(end) => {
                reply.send(Ok(Some(BrokerOverlayResult::Cursor(end))));
                self.start_following(topic, after, end, Style::Deliveries, access);
            }
            Err(refusal) => reply.send(Err(refusal)),
        }
    }

    /// Delivers events from now on. Asking again changes nothing.
    pub(super) async fn connect(&self, topic: Topic, access: &Arc<Access>, reply: Reply) {
        if self.subscriber.topics().contains(&topic) {
            return reply.send(Ok(None));
        }
        let style = match self.peer.version {
            Version::V0 => Style::Version0Events,
            Version::V1 => Style::Events,
        };
        match self.end_of(topic).await {
            Ok(end) => {
                reply.send(Ok(None));
                self.start_following(topic, end, end, style, access);
            }
            Err(refusal) => reply.send(Err(refusal)),
        }
    }

    /// The end of the log of a topic that there is room to follow.
    async fn end_of(&self, topic: Topic) -> Outcome<Cursor> {
        within(
            self.subscriber.topic_count() + 1,
            MAX_TOPICS_PER_CONNECTION,
            "topics on a connection",
        )?;
        Ok(self.peer.context.store.log_ends(&[topic]).await?[0])
    }

    fn start_following(
        &self,
        topic: Topic,
        after: Cursor,
        end: Cursor,
        style: Style,
        access: &Arc<Access>,
    ) {
        self.peer.context.hub.add(topic, &self.subscriber, end);
        self.subscriber.start(topic, after, style, access);
    }

    pub(super) fn stop_following(&self, topic: Topic) {
        self.peer.context.hub.remove(topic, &self.subscriber);
        self.subscriber.stop(topic);
    }

    pub(super) fn stop_following_all(&self, overlay: Overlay) {
        let topics = self.subscriber.topics().into_iter();
        topics
            .filter(|topic| topic.overlay == overlay)
            .for_each(|topic| self.stop_following(topic));
    }
}
