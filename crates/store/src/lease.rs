//! A [`Lease`] lets one replica at a time run a job.
//!
//! Each of the job's transactions starts by checking the lease's generation, so a replica that was
//! frozen past its time can change nothing. Clocks decide only who gets a turn.

use std::time::Duration;

use crate::sql::{Connection, query};
use crate::{Failure, Store};

const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Collect,
    Scrub,
    Backup,
    /// Dialling other brokers.
    Dial,
}

impl Job {
    fn name(self) -> &'static str {
        match self {
            Self::Collect => "collect",
            Self::Scrub => "scrub",
            Self::Backup => "backup",
            Self::Dial => "dial",
        }
    }
}

/// The latest run of a job.
#[derive(Debug)]
pub struct Run {
    pub generation: i64,
    pub is_running: bool,
    /// What it finished with. Empty if it has not, or never will.
    pub report: String,
}

pub struct Lease {
    pub(crate) store: Store,
    job: Job,
    lifetime: Duration,
    pub generation: i64,
}

impl Store {
    /// `None` if the job is running already.
    pub async fn lease(&self, job: Job) -> Result<Option<Lease>, Failure> {
        self.lease_for(job, LIFETIME).await
    }

    pub async fn lease_for(&self, job: Job, lifetime: Duration) -> Result<Option<Lease>, Failure> {
        // Random, so that a database that was rolled back repeats none. JSON carries 53 bits.
        let generation = rand::random_range(1..1_i64 << 53);
        let lifetime = lifetime.min(LIFETIME);
        let take = "INSERT INTO leases VALUES ($1, $2, $3, '') ON CONFLICT (job) \
                    DO UPDATE SET generation = $2, expires = $3, report = '' \
                    WHERE leases.expires <= $4 RETURNING generation";
        let (now, until) = (self.0.clock.now(), self.0.clock.after(lifetime));
        let mut transaction = self.0.sql.begin().await?;
        let taken = transaction.first(query!(take, job.name(), generation, until, now)).await?;
        transaction.commit().await?;
        Ok(taken.map(|generation| Lease { store: self.clone(), job, lifetime, generation }))
    }

    pub async fn last_run(&self, job: Job) -> Result<Option<Run>, Failure> {
        let select =
            query!("SELECT generation, expires, report FROM leases WHERE job = $1", job.name());
        let run = |(generation, expires, report)| Run {
            generation,
            is_running: self.0.clock.now() < expires,
            report,
        };
        Ok(self.0.sql.first(select).await?.map(run))
    }
}

impl Lease {
    /// Starts a transaction in which the lease is held and renewed.
    pub(crate) async fn begin(&self) -> Result<Connection, Failure> {
        let (mut transaction, clock) = (self.store.0.sql.begin().await?, self.store.0.clock);
        let renew = "UPDATE leases SET expires = $3 \
                     WHERE job = $1 AND generation = $2 AND expires > $4 RETURNING generation";
        let until = clock.after(self.lifetime);
        let renew = query!(renew, self.job.name(), self.generation, until, clock.now());
        transaction.first::<i64>(renew).await?.ok_or(Failure::LeaseLost)?;
        Ok(transaction)
    }

    pub async fn renew(&self) -> Result<(), Failure> {
        self.begin().await?.commit().await
    }

    /// Runs `work`, and gives it up if the lease is lost.
    pub(crate) async fn during<T, E: From<Failure>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let keeping =
            async { while !matches!(self.renew_later().await, Err(Failure::LeaseLost)) {} };
        tokio::select! {
            result = work => result,
            () = keeping => Err(Failure::LeaseLost.into()),
        }
    }

    async fn renew_later(&self) -> Result<(), Failure> {
        tokio::time::sleep(self.lifetime / 4).await;
        self.renew().await
    }

    pub async fn finish(self, report: &str) -> Result<(), Failure> {
        let end = "UPDATE leases SET expires = 0, report = $3 WHERE job = $1 AND generation = $2";
        self.store.0.sql.write(query!(end, self.job.name(), self.generation, report)).await
    }
}
