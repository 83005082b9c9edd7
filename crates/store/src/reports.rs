//! What each replica of a fleet says about its links, so that any of them can show all.

use std::time::Duration;

use crate::sql::query;
use crate::{Failure, Store};

/// A report is forgotten after this, unless it is made again.
pub const REPORT_LIFETIME: Duration = Duration::from_secs(10);

impl Store {
    /// Whether other replicas may share this store.
    pub fn is_shared(&self) -> bool {
        self.0.sql.server().is_some()
    }

    pub async fn report(&self, report: &str) -> Result<(), Failure> {
        let upsert = "INSERT INTO reports VALUES ($1, $2, $3) \
                      ON CONFLICT (replica) DO UPDATE SET expires = $2, report = $3";
        let expires = self.0.clock.after(REPORT_LIFETIME);
        self.0.sql.write(query!(upsert, self.0.replica, expires, report)).await
    }

    pub async fn others_reports(&self) -> Result<Vec<String>, Failure> {
        let select = "SELECT report FROM reports WHERE replica <> $1 AND expires > $2";
        self.0.sql.all(query!(select, self.0.replica, self.0.clock.now())).await
    }
}
