//! The dispatch of requests within an overlay, each after a check of the connection's access.

use std::sync::Arc;

use lofleet_store::{Author, Sender, Store, WriteError};
use lofleet_wire::limits::MAX_GUARDS_PER_REQUEST;
use lofleet_wire::{
    BrokerOverlayResult, Digest, Event, Guard, Guards, IdOnly, OverlayOp, OverlayStatus,
    ResultCode, TopicSub, Wire,
};

use super::join::Joined;
use super::reply::{Answer, Reply};
use super::{Session, blocks, history};
use crate::access::Access;
use crate::login::Version;
use crate::refusal::{Outcome, Refusal, within};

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
        OverlayOp::Enter(_) => "enter",
        OverlayOp::Decide(_) => "decide",
        OverlayOp::Publish(_) => "publish",
        OverlayOp::Freeze(_) => "freeze",
        OverlayOp::Inherit(_) => "inherit",
        OverlayOp::Siblings(_) => "siblings",
        OverlayOp::Survey(_) => "survey",
    }
}

pub(super) fn needs_version_1() -> Refusal {
    Refusal::new(ResultCode::WRONG_STATE, "this needs a version 1 login")
}

fn is_of_version_0(op: &OverlayOp) -> bool {
    use OverlayOp::*;
    !matches!(
        op,
        Follow(_)
            | BlocksMissing(_)
            | Guard(_)
            | Retire(_)
            | Federate(_)
            | Waiting(_)
            | Reach(_)
            | Enter(_)
            | Decide(_)
            | Publish(_)
            | Freeze(_)
            | Inherit(_)
            | Siblings(_)
            | Survey(_)
    )
}

/// What a connection may ask of an overlay that it has joined by `Freeze`.
fn serves_upgrade(op: &OverlayOp) -> bool {
    use OverlayOp::*;
    matches!(
        op,
        OverlayConnect(_)
            | Follow(_)
            | TopicConnect(_)
            | TopicDisconnect(_)
            | BlockGet(_)
            | BlocksMissing(_)
            | BranchHeads(_)
            | BranchSync(_)
            | Waiting(_)
            | Reach(_)
            | Retire(_)
    )
}

impl Session {
    pub(super) async fn handle_overlay(&mut self, name: Digest, op: OverlayOp, reply: Reply) {
        let is_understood = self.peer.version == Version::V1 || is_of_version_0(&op);
        match (op, self.joined.get(&name)) {
            (OverlayOp::OverlayJoin(join), _) => reply.send(self.join(name, &join.secret).await),
            (OverlayOp::Freeze(_), _) | (_, Some(_)) if !is_understood => {
                reply.send(Err(needs_version_1()))
            }
            (OverlayOp::Freeze(join), _) => reply.send(self.freeze(name, &join.secret).await),
            (OverlayOp::OverlayStatus(_), joined) => {
                let status = OverlayStatus { joined: joined.is_some(), peers: Vec::new() };
                reply.send(Ok(Some(BrokerOverlayResult::Status(status))));
            }
            (OverlayOp::OverlayLeave(_), _) => reply.send(self.leave(name).await.map(|()| None)),
            (_, None) => reply.send(Err(Refusal::not_joined())),
            (OverlayOp::Enter(enter), Some(joined)) => {
                reply.send(self.enter(&joined.access, enter).await)
            }
            (OverlayOp::Decide(decide), Some(joined)) => {
                self.decide(&joined.access, decide, reply).await
            }
            (OverlayOp::Federate(request), Some(joined)) => {
                reply.send(self.federate(joined, request).await)
            }
            (op, Some(Joined { access, .. })) => match access.require().await {
                Ok(rules)
                    if access.is_upgrading && !rules.is_governed() && !serves_upgrade(&op) =>
                {
                    reply.send(Err(WriteError::Frozen.into()));
                }
                Ok(_) => self.handle_admitted(access.clone(), op, reply).await,
                Err(refusal) => reply.send(Err(refusal)),
            },
        }
    }

    async fn handle_admitted(&self, access: Arc<Access>, op: OverlayOp, mut reply: Reply) {
        let (context, overlay) = (self.peer.context.clone(), access.governance.overlay());
        let author = context.store.author(self.login.user, overlay);
        let is_v1 = self.peer.version == Version::V1;
        let topic = |key| context.store.topic(overlay, key);
        match op {
            OverlayOp::Publish(publish) => self.publish(&access, publish, reply).await,
            OverlayOp::Siblings(_) => {
                let siblings = context.store.siblings(overlay).await.map_err(Refusal::from);
                reply.send(siblings.map(|ids| Some(BrokerOverlayResult::Ids(ids))));
            }
            OverlayOp::Survey(_) => {
                let survey = Box::pin(context.store.survey(author)).await.map_err(Refusal::from);
                reply.send(survey.map(|it| Some(BrokerOverlayResult::Survey(it))));
            }
            OverlayOp::Inherit(old) => {
                reply.release_room();
                reply.send(self.inherit(&access, old.id).await.map(|()| None));
            }
            OverlayOp::Enter(_)
            | OverlayOp::Decide(_)
            | OverlayOp::Federate(_)
            | OverlayOp::Freeze(_)
            | OverlayOp::OverlayConnect(_)
            | OverlayOp::OverlayJoin(_)
            | OverlayOp::OverlayStatus(_)
            | OverlayOp::OverlayLeave(_) => reply.send(Ok(None)),
            // In turn with reading, so that a change of mind is not overtaken.
            OverlayOp::TopicSub(sub) => reply.send(subscribe(&context.store, author, sub).await),
            OverlayOp::TopicUnsub(only) => {
                reply.send(done(context.store.unsubscribe(author, only.topic).await));
            }
            OverlayOp::Follow(follow) => {
                self.follow(topic(follow.topic), follow.after, &access, reply).await
            }
            OverlayOp::TopicConnect(only) => self.connect(topic(only.topic), &access, reply).await,
            OverlayOp::TopicDisconnect(only) => {
                self.stop_following(topic(only.topic));
                reply.send(Ok(None));
            }
            OverlayOp::Event(event) if matches!(*event, Event::V2(_) | Event::Decision(_)) => {
                reply.send(Err(Refusal::bad_value(
                    "this goes in a `Publish` or a `Decide` request",
                )));
            }
            OverlayOp::Event(event) => {
                let published = context.verifier.publish(author, event, Sender::default());
                reply.when(async move {
                    Ok(is_v1.then_some(BrokerOverlayResult::Cursor(published.await?)))
                });
            }
            OverlayOp::BlockPut(put) => reply.when(blocks::put(context, author, put.block)),
            OverlayOp::BlockGet(get) => reply
                .stream(access, ResultCode::STREAM_END, |items| blocks::get(items, overlay, get)),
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
            OverlayOp::BranchHeads(request) => {
                reply.stream(access, ResultCode::OK, |items| async move {
                    history::heads(&items, overlay, &request).await
                })
            }
            OverlayOp::BranchSync(request) => {
                reply.stream(access, ResultCode::STREAM_END, |items| async move {
                    history::sync(&items, overlay, None, &request).await
                })
            }
        }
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
