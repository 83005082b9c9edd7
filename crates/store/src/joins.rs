//! The overlays that each login has joined, so that any replica can honour its HTTP token.

use std::collections::BTreeMap;
use std::time::SystemTime;

use lofleet_wire::Digest;

use crate::clock::seconds;
use crate::commit::{self, Done, Job};
use crate::sql::{Connection, query, values};
use crate::{Failure, Overlay, Store, WriteError};

pub type LoginId = [u8; 16];

pub(crate) struct Join {
    login: LoginId,
    overlay: Overlay,
    expires: i64,
    pub(crate) done: Done<()>,
}

pub(crate) async fn record(transaction: &mut Connection, joins: &[Join]) -> Result<(), Failure> {
    let latest: BTreeMap<_, _> =
        joins.iter().map(|join| ((join.login, join.overlay.name), join)).collect();
    let rows = latest
        .into_iter()
        .map(|((login, name), join)| values![login, name, join.overlay.id, join.expires]);
    let upsert = "INSERT INTO joins {rows} ON CONFLICT (login, name) \
                  DO UPDATE SET overlay = excluded.overlay, expires = excluded.expires";
    transaction.run(query!(upsert).rows(rows)).await
}

impl Store {
    /// Queues a join, which takes effect in the order of these calls.
    pub fn join(
        &self,
        login: LoginId,
        overlay: Overlay,
        until: SystemTime,
    ) -> impl Future<Output = Result<(), WriteError>> + use<> {
        let (done, outcome) = commit::pending();
        self.0.submit(Job::Join(Join { login, overlay, expires: seconds(until), done }));
        outcome
    }

    pub async fn joined(&self, login: LoginId, name: Digest) -> Result<Option<Overlay>, Failure> {
        let select = "SELECT overlay FROM joins WHERE login = $1 AND name = $2 AND expires > $3";
        let id = self.0.sql.first(query!(select, login, name, self.0.clock.now())).await?;
        Ok(id.map(|id| Overlay { id, name }))
    }
}
