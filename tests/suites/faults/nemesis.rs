//! The [`Fleet`], and what is done to it.

use std::time::Duration;

use lofleet_tests::{Broker, COLLECT_AT_ONCE, ObjectStore, Postgres, Proxy, Weather};
use rand::RngExt;
use rand::rngs::StdRng;
use rustix::process::Signal;

use super::workload::Access;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    KillOne,
    KillAll,
    Freeze,
    RestartDatabase,
    CrashDatabase,
    CutDatabase,
    CutClients,
    FailS3,
    FailS3Late,
    StallS3,
}

pub(super) const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        KillOne,
        KillAll,
        Freeze,
        RestartDatabase,
        CrashDatabase,
        CutDatabase,
        CutClients,
        FailS3,
        FailS3Late,
        StallS3,
    ]
};

pub(super) struct Fleet {
    pub(super) access: Access,
    replicas: Vec<Broker>,
    to_replicas: Vec<Proxy>,
    to_database: Proxy,
    to_s3: Proxy,
    postgres: Postgres,
    _minio: ObjectStore,
    /// The packs that replicas had compacted and deleted when they were killed.
    collected: [f64; 2],
}

impl Fleet {
    pub(super) async fn start() -> Option<Self> {
        let (postgres, minio, mut access) =
            (Postgres::start()?, ObjectStore::minio()?, Access::new());
        let (to_database, to_s3) = (Proxy::to(postgres.port).await, Proxy::to(minio.port).await);
        let database = postgres
            .database()
            .replace(&format!(":{}/", postgres.port), &format!(":{}/", to_database.port));
        let mut setup = Broker::setup().database(database).args(COLLECT_AT_ONCE);
        setup = setup.bucket_at(format!("http://127.0.0.1:{}", to_s3.port), &minio.bucket());
        setup = access.members.iter().fold(setup, |setup, member| setup.member(member.public()));
        let replicas: Vec<_> = (0..3).map(|_| setup.replica().start()).collect();
        let to_replicas =
            futures::future::join_all(replicas.iter().map(|r| Proxy::to(r.port()))).await;
        access.ports = to_replicas.iter().map(|proxy| proxy.port).collect();
        Some(Self {
            access,
            replicas,
            to_replicas,
            to_database,
            to_s3,
            postgres,
            _minio: minio,
            collected: [0.0; 2],
        })
    }

    /// `recovery` ends when writes succeed again. A frozen replica stays frozen until then.
    pub(super) async fn suffer(
        &mut self,
        fault: Fault,
        rng: &mut StdRng,
        recovery: impl Future<Output = ()>,
    ) {
        let one = rng.random_range(0..self.replicas.len());
        // One stall in ten outlasts the broker's deadline for an attempt.
        let is_long = fault == Fault::StallS3 && rng.random_ratio(1, 10);
        let time = Duration::from_millis(if is_long { 5500 } else { rng.random_range(20..400) });
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..50))).await;
        match fault {
            Fault::KillOne => self.kill(one..one + 1),
            Fault::KillAll => self.kill(0..self.replicas.len()),
            Fault::Freeze => self.replicas[one].process.signal(Signal::STOP),
            Fault::RestartDatabase => self.postgres.restart(Signal::INT),
            Fault::CrashDatabase => self.postgres.restart(Signal::QUIT),
            Fault::CutDatabase => self.to_database.suffer(Weather::Cut, time).await,
            Fault::CutClients => self.to_replicas[one].suffer(Weather::Cut, time).await,
            Fault::FailS3 => self.to_s3.suffer(Weather::Failing, time).await,
            Fault::FailS3Late => self.to_s3.suffer(Weather::FailingLate, time).await,
            Fault::StallS3 => self.to_s3.suffer(Weather::Stalled, time).await,
        }
        recovery.await;
        if fault == Fault::Freeze {
            self.replicas[one].process.signal(Signal::CONT);
        }
    }

    fn kill(&mut self, which: std::ops::Range<usize>) {
        self.count_collected(which.clone());
        let replicas = &mut self.replicas[which];
        replicas.iter().for_each(|replica| replica.process.signal(Signal::KILL));
        std::thread::scope(|scope| {
            replicas.iter_mut().for_each(|replica| drop(scope.spawn(|| replica.restart())))
        });
    }

    fn count_collected(&mut self, which: std::ops::Range<usize>) {
        for replica in &self.replicas[which] {
            assert!(!replica.process.log().contains("panicked"), "{}", replica.process.log());
            assert_eq!(replica.metric("lofleet_damaged_total"), 0.0, "{}", replica.process.log());
            for (total, action) in self.collected.iter_mut().zip(["compacted", "deleted"]) {
                *total +=
                    replica.metric(&format!("lofleet_collected_packs_total{{action=\"{action}\""));
            }
        }
    }

    /// Scrubs, checks the store's own sums, and says what the collector did.
    pub(super) fn check(mut self) -> String {
        self.replicas[0].admin(["scrub"]).ok();
        self.count_collected(0..self.replicas.len());
        assert!(self.collected.iter().all(|&count| count > 0.0), "the collector was idle");
        let wrong_sums = "SELECT (SELECT count(*) FROM packs \
                WHERE live <> (SELECT coalesce(sum(size), 0) FROM blocks WHERE pack = name)) \
            + (SELECT count(*) FROM ledgers WHERE id >= 0 AND used <> \
                (SELECT coalesce(sum(size + 256), 0) FROM blocks WHERE payer = ledgers.id) + \
                (SELECT coalesce(sum(length(body) + 256), 0) FROM events WHERE payer = ledgers.id))";
        let database = self.replicas[0].setup.database_url().unwrap();
        assert_eq!(lofleet_tests::sql(database, wrong_sums).unwrap(), "0");
        format!("{} packs compacted, {} deleted", self.collected[0], self.collected[1])
    }
}
