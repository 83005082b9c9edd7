//! The requests of a repository that decisions govern: entering, deciding and publishing.

use std::sync::Arc;

use lofleet_store::{Entrant, Sender, WriteError};
use lofleet_wire::limits::{MAX_DECISION_BYTES, MAX_DECISIONS_PER_REQUEST, MAX_PASS_BYTES};
use lofleet_wire::{BrokerOverlayResult, Cursor, Decide, Enter, Publish, ResultCode, Wire};

use super::Session;
use super::reply::{Answer, Reply};
use crate::access::Access;
use crate::rate;
use crate::refusal::{Outcome, Refusal, within};

impl Session {
    /// The pass is remembered whatever it is worth now.
    pub(super) async fn enter(&self, access: &Arc<Access>, enter: Enter) -> Outcome<Answer> {
        let (Enter { pass, broker_pass }, context) = (enter, &self.peer.context);
        let (store, overlay) = (&context.store, access.governance.overlay());
        for (pass, bearer) in [(&pass, self.login.signer), (&broker_pass, context.keypair.public())]
        {
            within(pass.to_bytes().len(), MAX_PASS_BYTES, "bytes in a pass")?;
            if !pass.is_for(&overlay.name, &bearer) {
                let why = format!("a pass is not signed for this overlay and the key {bearer}");
                return Err(Refusal::new(ResultCode::BAD_SIGNATURE, why));
            }
        }
        if pass.member != broker_pass.member {
            return Err(Refusal::bad_value("the two passes must be of one member"));
        }
        let rules = access.governance.current().await?;
        access.show(pass.clone());
        self.subscriber.review(access);
        let (author, admission) =
            (store.author(self.login.user, overlay), rules.roster.admits(&pass));
        // A store that refuses writes must still be readable.
        if let Err(failure) = store.enter(author, &Entrant { pass, broker_pass }, admission).await {
            tracing::warn!(error = &failure as &dyn std::error::Error, "cannot record an entry");
        }
        access.under(&rules).check_member()?;
        Ok(Some(BrokerOverlayResult::Departed(store.departed(overlay, &rules).await?)))
    }

    /// In turn with reading, so that whatever follows it on the connection is judged by it.
    pub(super) async fn decide(
        &self,
        access: &Access,
        Decide { decisions }: Decide,
        mut reply: Reply,
    ) {
        reply.release_room();
        let (governance, allowance) = (&access.governance, &self.peer.allowance);
        let deciding = async {
            let unentered = || Refusal::new(ResultCode::WRONG_STATE, "send `Enter` first");
            let pass = access.pass().ok_or_else(unentered)?;
            within(decisions.len(), MAX_DECISIONS_PER_REQUEST, "decisions in a request")?;
            let bytes = decisions.iter().map(|event| event.bytes().len()).sum();
            within(bytes, MAX_DECISION_BYTES, "bytes of decisions in a request")?;
            let _turn = allowance.decide(governance.overlay(), rate::cost(&decisions)).await;
            if governance.current().await?.roster.is_deleted
                && !governance.has_all(&decisions).await
            {
                return Err(WriteError::Deleted.into());
            }
            Ok(Some(BrokerOverlayResult::Cursor(governance.decide(vec![pass], decisions).await?)))
        };
        reply.send(deciding.await);
    }

    /// The event is queued before this returns, so events keep their order.
    pub(super) async fn publish(&self, access: &Access, publish: Publish, reply: Reply) {
        match self.queue_event(access, publish).await {
            Ok(stored) => {
                reply.when(async { Ok(Some(BrokerOverlayResult::Cursor(stored.await?))) })
            }
            Err(refusal) => reply.send(Err(refusal)),
        }
    }

    async fn queue_event(
        &self,
        access: &Access,
        Publish { event, known_decisions, lacks_files }: Publish,
    ) -> Outcome<impl Future<Output = Outcome<Cursor>> + use<>> {
        let (context, governance) = (&self.peer.context, &access.governance);
        event.as_v2().ok_or_else(|| Refusal::bad_value("`Publish` takes a version 2 event"))?;
        let mut rules = governance.rules().await?;
        if known_decisions > rules.decisions.position || !rules.is_governed() {
            rules = governance.current().await?;
        }
        access.under(&rules).check_member()?;
        if rules.roster.has_retired(&context.keypair.public()) {
            let why = "an owner has moved the repository off this broker; use one of its others";
            return Err(Refusal::new(ResultCode::MOVED, why));
        }
        // The store compares this under its lock, which also catches an admission that is out of date.
        let known_decisions = known_decisions.min(rules.decisions.position);
        let author = context.store.author(self.login.user, governance.overlay());
        Ok(context.verifier.publish(author, event, Sender { known_decisions, lacks_files }))
    }
}
