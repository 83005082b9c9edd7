//! Gives `spec.members` to the running broker through its admin API.
//!
//! The broker remembers which members came from this list, and removes only those.

use std::{net::SocketAddr, time::Duration};

use lofleet_api::{AdminClient, Member, Secret};
use tokio::time::timeout;

use crate::problem::{Problem, Reason, with_causes};

/// A broker that hangs holds a reconcile slot no longer than this.
const ADMIN_DEADLINE: Duration = Duration::from_secs(10);

pub(super) async fn apply(
    broker: SocketAddr,
    secret: &Secret,
    members: &[Member],
) -> Result<(), Problem> {
    let admin = AdminClient::http(&format!("http://{broker}"), secret);
    let cause = match timeout(ADMIN_DEADLINE, admin.set_listed_members(members)).await {
        Ok(Ok(())) => return Ok(()),
        Ok(Err(error)) => with_causes(&error),
        Err(_) => format!(
            "no answer within {ADMIN_DEADLINE:?}; a NetworkPolicy must let the operator reach that port"
        ),
    };
    Err(Reason::MembersNotApplied
        .because(format!("cannot give the members to the broker at {broker}: {cause}")))
}
