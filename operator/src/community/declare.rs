//! Gives a running broker the members and the overlays, through its admin API.
//!
//! The broker remembers what came from these lists, and removes only that.

use std::time::Duration;

use lofleet_api::{AdminClient, ListedMember};
use lofleet_wire::text::describe;
use serde_json::Value;
use tokio::time::timeout;

use super::{Pass, observe};
use crate::problem::{Problem, Reason};
use crate::{labels, overlay};

/// A broker that hangs holds a reconcile slot no longer than this.
const ADMIN_DEADLINE: Duration = Duration::from_secs(10);
/// A little more than a broker waits for its database.
const READY_DEADLINE: Duration = Duration::from_secs(3);

impl Pass<'_> {
    /// Any ready broker will do, even one of an earlier spec, since all share one store.
    pub(super) async fn declare(&mut self, members: &[ListedMember]) -> Result<(), Problem> {
        let mut ready =
            observe::running(&self.pods, labels::BROKER).filter(|pod| observe::is_ready(pod));
        let Some(broker) = ready.find_map(|pod| self.admin(pod)).filter(|_| self.record.is_some())
        else {
            return Ok(());
        };
        call("members", broker.set_listed_members(members)).await?;
        let overlays = overlay::list(self.names, &mut self.secrets, &self.context.cache).await?;
        call("overlays", broker.set_listed_overlays(&overlays)).await?;
        self.status.nostr_key = match self.community.spec.distribution {
            Some(_) => {
                call("question about its key", broker.status()).await?.nostr_key.map(String::from)
            }
            None => None,
        };
        self.broker = Some(broker);
        Ok(())
    }

    /// What a broker that has started, and yet is not ready, says is wrong.
    pub(super) async fn ask_why_not_ready(&self, template: &str) -> Option<Problem> {
        let pod = observe::running(&self.pods, labels::BROKER).find(|pod| {
            observe::is_from(pod, template) && observe::has_started(pod) && !observe::is_ready(pod)
        })?;
        let why = timeout(READY_DEADLINE, self.admin(pod)?.why_not_ready()).await.ok()??;
        Some(Reason::StorageUnavailable.because(format!("a broker runs, but {why}")))
    }

    fn admin(&self, pod: &Value) -> Option<AdminClient> {
        Some(AdminClient::http(
            &format!("http://{}", observe::admin_address(pod)?),
            self.secret.as_ref()?,
        ))
    }
}

async fn call<T>(
    what: &str,
    request: impl Future<Output = Result<T, lofleet_api::AdminError>>,
) -> Result<T, Problem> {
    let cause = match timeout(ADMIN_DEADLINE, request).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(error)) => describe(&error),
        Err(_) => format!(
            "no answer within {ADMIN_DEADLINE:?}; a NetworkPolicy must let the operator reach \
             port 3013"
        ),
    };
    Err(Reason::MembersNotApplied.because(format!("cannot give the {what} to a broker: {cause}")))
}
