//! Joining overlays, and the dispatch of requests within them.

use lofleet_store::{Author, Overlay, Sponsor, Store};
use lofleet_wire::limits::{MAX_GUARDS_PER_REQUEST, MAX_OVERLAYS_PER_CONNECTION};
use lofleet_wire::{
    BrokerOverlayResult, Digest, Federate, Guard, Guards, IdOnly, Keypair, OverlayOp,
    OverlayStatus, PrivKey, ResultCode, SymKey, TopicSub, Wire,
};

use super::reply::{Answer, Reply};
use super::{Session, blocks, history};
use crate::login::Version;
use crate::refusal::{Outcome, Refusal, within};

#[derive(Clone, Copy)]
pub(super) struct Joined {
    overlay: Overlay,
    /// What it takes to federate the overlay.
    seed: PrivKey,
}

pub(super) fn label(op: &OverlayOp) -> &'static str {
    match op {
        OverlayOp::OverlayConnect(_) => "overlay_connect",
        OverlayOp::OverlayStatus(_) => "overlay_status",
        OverlayOp::OverlayJoin(_) => "overlay_join",
        OverlayOp::OverlayLeave(_) => "overlay_leave",
        OverlayOp::TopicSub(_) => "topic_sub",
        OverlayOp::TopicUnsub(_) => "topic_unsub",
        OverlayOp::TopicConnect(_) => "topic_connect",
        OverlayOp::TopicDisconnect(_) => "topic_disconnect",
        OverlayOp::Event(_) => "event",
        OverlayOp::BlockGet(_) => "block_get",
        OverlayOp::BlockPut(_) => "block_put",
        OverlayOp::ObjectPin(_) => "object_pin",
        OverlayOp::ObjectUnpin(_) => "object_unpin",
        OverlayOp::ObjectCopy(_) => "object_copy",
        OverlayOp::ObjectDel(_) => "object_del",
        OverlayOp::BranchHeads(_) => "branch_heads",
        OverlayOp::BranchSync(_) => "branch_sync",
        OverlayOp::Follow(_) => "follow",
        OverlayOp::BlocksMissing(_) => "blocks_missing",
        OverlayOp::Guard(_) => "guard",
        OverlayOp::Retire(_) => "retire",
        OverlayOp::Federate(_) => "federate",
        OverlayOp::Waiting(_) => "waiting",
        OverlayOp::Reach(_) => "reach",
    }
}

pub(super) fn needs_version_1() -> Refusal {
    Refusal::new(ResultCode::WRONG_STATE, "this needs a version 1 login")
}

impl Session {
    pub(super) async fn handle_overlay(&mut self, name: Digest, op: OverlayOp, reply: Reply) {
        match (op, self.joined.get(&name)) {
            (OverlayOp::OverlayJoin(join), _) => reply.send(self.join(name, &join.secret).await),
            (OverlayOp::OverlayStatus(_), joined) => {
                let status = OverlayStatus { joined: joined.is_some(), peers: Vec::new() };
                reply.send(Ok(Some(BrokerOverlayResult::Status(status))));
            }
            (OverlayOp::OverlayLeave(_), _) => reply.send(self.leave(name).await.map(|()| None)),
            (_, None) => reply.send(Err(Refusal::not_joined())),
            (OverlayOp::Federate(request), Some(&joined)) if self.peer.version == Version::V1 => {
                reply.send(self.federate(joined, request).await);
            }
            (op, Some(&Joined { overlay, .. })) => {
                let author = self.peer.context.store.author(self.login.user, overlay);
                self.handle_joined(author, op, reply).await;
            }
        }
    }

    async fn handle_joined(&mut self, author: Author, op: OverlayOp, reply: Reply) {
        let (context, overlay) = (self.peer.context.clone(), author.overlay);
        let is_v1 = self.peer.version == Version::V1;
        let topic = |key| context.store.topic(overlay, key);
        match op {
            OverlayOp::Follow(_)
            | OverlayOp::BlocksMissing(_)
            | OverlayOp::Guard(_)
            | OverlayOp::Retire(_)
            | OverlayOp::Waiting(_)
            | OverlayOp::Reach(_)
                if !is_v1 =>
            {
                reply.send(Err(needs_version_1()));
            }
            OverlayOp::Federate(_) => reply.send(Err(needs_version_1())),
            OverlayOp::OverlayConnect(_)
            | OverlayOp::OverlayJoin(_)
            | OverlayOp::OverlayStatus(_)
            | OverlayOp::OverlayLeave(_) => reply.send(Ok(None)),
            // In turn with reading, so that a change of mind is not overtaken.
            OverlayOp::TopicSub(sub) => reply.send(subscribe(&context.store, author, sub).await),
            OverlayOp::TopicUnsub(only) => {
                reply.send(done(context.store.unsubscribe(author, only.topic).await));
            }
            OverlayOp::Follow(follow) => {
                self.follow(topic(follow.topic), follow.after, reply).await
            }
            OverlayOp::TopicConnect(only) => self.connect(topic(only.topic), reply).await,
            OverlayOp::TopicDisconnect(only) => {
                self.stop_following(topic(only.topic));
                reply.send(Ok(None));
            }
            OverlayOp::Event(event) => {
                let published = context.verifier.publish(author, event);
                reply.when(async move {
                    Ok(is_v1.then_some(BrokerOverlayResult::Cursor(published.await?)))
                });
            }
            OverlayOp::BlockPut(put) => reply.when(blocks::put(context, author, put.block)),
            OverlayOp::BlockGet(get) => {
                reply.stream(ResultCode::STREAM_END, |items| blocks::get(items, overlay, get))
            }
            OverlayOp::BlocksMissing(list) => {
                reply.when(blocks::missing(context, overlay, list.ids))
            }
            OverlayOp::Waiting(request) => reply.in_turn(async move {
                let waiting = context.federation.waiting(overlay, request).await?;
                Ok(Some(BrokerOverlayResult::Waiting(waiting)))
            }),
            OverlayOp::Reach(request) => reply.in_turn(async move {
                let peers = context.federation.reach(overlay, &request.logs).await?;
                Ok(Some(BrokerOverlayResult::Reach(peers)))
            }),
            OverlayOp::ObjectPin(IdOnly { id }) => {
                reply.in_turn(async move { done(context.store.pin(author, id).await) })
            }
            OverlayOp::ObjectUnpin(IdOnly { id }) => {
                reply.in_turn(async move { done(context.store.unpin(author, id).await) })
            }
            OverlayOp::ObjectDel(IdOnly { id }) => {
                reply.in_turn(async move { done(context.store.delete(author, id).await) })
            }
            OverlayOp::Guard(Guards { guards }) => reply.in_turn(async move {
                within(guards.len(), MAX_GUARDS_PER_REQUEST, "guards in a request")?;
                done(context.store.guard(author, &guards).await)
            }),
            OverlayOp::Retire(Guards { guards }) => {
                reply.in_turn(async move { retire(&context.store, author, &guards).await })
            }
            OverlayOp::ObjectCopy(copy) => {
                reply.in_turn(blocks::copy(self.peer.clone(), author, copy))
            }
            OverlayOp::BranchHeads(request) => reply.stream(ResultCode::OK, |items| async move {
                history::heads(&items, overlay, &request).await
            }),
            OverlayOp::BranchSync(request) => reply
                .stream(ResultCode::STREAM_END, |items| async move {
                    history::sync(&items, overlay, None, &request).await
                }),
        }
    }

    /// Leaving twice is harmless.
    async fn leave(&mut self, name: Digest) -> Outcome<()> {
        let (context, Some(&Joined { overlay, .. })) = (&self.peer.context, self.joined.get(&name))
        else {
            return Ok(());
        };
        context.joins.leave(&context.store, &self.login, overlay).await?;
        self.stop_following_all(overlay);
        self.joined.remove(&name);
        Ok(())
    }

    /// Any secret is accepted, and leads to the storage of those who gave the same one.
    async fn join(&mut self, name: Digest, secret: &SymKey) -> Outcome<Answer> {
        let context = self.peer.context.clone();
        let key = Keypair::of_overlay(&name, secret);
        let overlay = context.store.overlay(name, &key.public());
        match self.joined.get(&name) {
            Some(joined) if joined.overlay == overlay => return Ok(self.peers_of(overlay)),
            Some(joined) => self.stop_following_all(joined.overlay),
            None => within(
                self.joined.len() + 1,
                MAX_OVERLAYS_PER_CONNECTION,
                "overlays on a connection",
            )?,
        }
        self.joined.insert(name, Joined { overlay, seed: key.seed() });
        context.joins.record(&context.store, &self.login, overlay).await;
        if self.peer.version == Version::V1 {
            context.federation.handle_join(self.login.user, overlay, &key).await;
        }
        Ok(self.peers_of(overlay))
    }

    async fn federate(
        &self,
        Joined { overlay, seed }: Joined,
        request: Federate,
    ) -> Outcome<Answer> {
        let (context, user) = (&self.peer.context, self.login.user);
        if request.is_wanted {
            context.federation.host_for(user, overlay.name, seed, request.peers).await?;
        } else {
            context.store.unhost(overlay.name, Some(Sponsor::Member(user))).await?;
        }
        Ok(self.peers_of(overlay))
    }

    fn peers_of(&self, overlay: Overlay) -> Answer {
        let peers = self.peer.context.federation.peers_of(overlay);
        peers.filter(|_| self.peer.version == Version::V1).map(BrokerOverlayResult::Peers)
    }
}

fn done(result: Result<(), impl Into<Refusal>>) -> Outcome<Answer> {
    result.map(|()| None).map_err(Into::into)
}

async fn retire(store: &Store, author: Author, guards: &[Guard]) -> Outcome<Answer> {
    within(guards.len(), MAX_GUARDS_PER_REQUEST, "guards in a request")?;
    if !guards.iter().all(|guard| guard.is_retired_in(&author.overlay.name)) {
        return Err(Refusal::new(ResultCode::BAD_SIGNATURE, "the guard's key did not sign this"));
    }
    done(store.retire(author.overlay, guards).await)
}

async fn subscribe(
    store: &Store,
    author: Author,
    TopicSub { topic, advert }: TopicSub,
) -> Outcome<Answer> {
    if advert
        .is_some_and(|a| a.content.topic != topic || !topic.verifies(&a.content.to_bytes(), &a.sig))
    {
        return Err(Refusal::new(
            ResultCode::BAD_SIGNATURE,
            "the topic's key did not sign the advert",
        ));
    }
    store.subscribe(author, topic).await?;
    Ok(None)
}
