//! The admin's commands that check, back up, restore and move a community's data.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use lofleet_api::{
    AdminError, CopyReport, IN_USE_EXIT_CODE, NewBackup, Run, RunState, S3Config, ScrubReport,
    Secret, StorageConfig,
};
use lofleet_broker::CopyError;

use super::{location, route};
use crate::services::storage::{self, Place, Services};
use crate::{Global, output};

const FIRST_POLL: Duration = Duration::from_millis(50);
const LONGEST_POLL: Duration = Duration::from_secs(2);
const MAX_FAILED_POLLS: u32 = 30;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Read every pack and log, and report damage
    Scrub,
    /// Back up while the broker serves, copying only new packs; run it beside the broker
    Backup {
        #[command(flatten)]
        to: location::Args,
        /// Afterwards, delete all but this many backups there [default: keep all]
        #[arg(long, env = "LOFLEET_BACKUP_KEEP", value_name = "COUNT")]
        keep: Option<NonZeroUsize>,
        /// Reach the broker's admin port here, from another machine that has its secret
        #[arg(long, env = "LOFLEET_ADMIN_URL", value_name = "http://HOST:PORT")]
        admin_url: Option<String>,
    },
    /// Check that a database and a bucket can be reached and are unused; exit with 3 if one is used
    Check {
        #[command(flatten)]
        services: Services,
    },
    /// Print the broker's secret, which a restore needs; run it beside the broker
    RecoveryKit,
    /// Fill an empty data folder, or database and bucket, from a backup
    Restore {
        #[command(flatten)]
        from: location::Args,
        /// The backup's name [default: the newest]
        #[arg(long, env = "LOFLEET_RESTORE_BACKUP", value_name = "NAME")]
        backup: Option<String>,
        #[command(flatten)]
        ending: Ending,
        #[command(flatten)]
        services: Services,
    },
    /// Move a stopped broker's data from its folder to PostgreSQL and S3
    Move {
        /// An empty PostgreSQL database
        #[arg(long, env = "LOFLEET_TO_DATABASE", value_name = "URL", hide_env_values = true)]
        to_database: String,
        /// An empty bucket [default: the packs stay where they are]
        #[arg(long, env = "LOFLEET_TO_S3_BUCKET", value_name = "BUCKET", value_parser = storage::bucket)]
        to_s3_bucket: Option<String>,
        /// That bucket's object store [default: AWS]
        #[arg(long, env = "LOFLEET_TO_S3_ENDPOINT", value_name = "URL", requires = "to_s3_bucket")]
        #[arg(value_parser = storage::endpoint)]
        to_s3_endpoint: Option<String>,
        /// Its region [default: by the AWS default chain]
        #[arg(
            long,
            env = "LOFLEET_TO_S3_REGION",
            value_name = "REGION",
            requires = "to_s3_bucket"
        )]
        to_s3_region: Option<String>,
        /// Put the bucket in the path, not the host name [default: true with an endpoint]
        #[arg(
            long,
            env = "LOFLEET_TO_S3_PATH_STYLE",
            value_name = "BOOL",
            requires = "to_s3_bucket"
        )]
        to_s3_path_style: Option<bool>,
        #[command(flatten)]
        ending: Ending,
        #[command(flatten)]
        services: Services,
    },
}

#[derive(clap::Args)]
pub(super) struct Ending {
    /// Succeed, and change nothing, if the target holds this community already
    #[arg(long, env = "LOFLEET_UNLESS_DONE", value_parser = BoolishValueParser::new())]
    unless_done: bool,
    /// If a pack is missing or damaged, leave the target unfinished, so that no broker starts on it
    #[arg(long, env = "LOFLEET_ONLY_IF_WHOLE", value_parser = BoolishValueParser::new())]
    only_if_whole: bool,
}

impl Ending {
    /// `None` if there was nothing to do.
    fn allow(
        &self,
        outcome: Result<CopyReport, CopyError>,
    ) -> Result<Option<CopyReport>, CopyError> {
        match outcome {
            Err(CopyError::Done) if self.unless_done => {
                output::note("That has been done already.");
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

pub(super) async fn run(command: Command, place: &Place, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Scrub => {
            let admin = route::client(place, global)?;
            scrubbed(&wait(admin.start_scrub().await?, || admin.last_scrub()).await?, global)
        }
        Command::Backup { to, keep, admin_url } => {
            let admin = match admin_url {
                Some(url) => route::client_at(&url, place)?,
                None => route::client(place, global)?,
            };
            let new = NewBackup { to: to.location()?, keep };
            let report = wait(admin.start_backup(&new).await?, || admin.last_backup()).await?;
            copied("Made backup", &report, global)
        }
        Command::Check { services } => {
            let storage = services.config(place)?;
            ensure!(
                storage.database.is_some() || storage.s3.is_some(),
                "pass --database, --s3-bucket or both"
            );
            if !lofleet_broker::is_vacant(&storage).await? {
                let message = "the database or the bucket holds a community's data";
                return Err(output::Exit { code: IN_USE_EXIT_CODE, message }.into());
            }
            Ok(output::data(global, &serde_json::json!({"unused": true}), "Reachable and unused")?)
        }
        Command::RecoveryKit => {
            let secret = Secret::read(&place.secret_path()?)?;
            let value =
                serde_json::json!({"brokerKey": secret.broker_key(), "secret": secret.to_hex()});
            Ok(output::data(global, &value, secret.recovery_kit())?)
        }
        Command::Restore { from, backup, ending, services } => {
            let (to, from) = (services.config(place)?, from.location()?);
            ensure!(
                to.secret_path().exists() || to.secret_file.is_some(),
                "pass the recovery kit as --secret-file"
            );
            let secret = Secret::read(&to.secret_path())?;
            let outcome = lofleet_broker::restore(
                &from,
                backup.as_deref(),
                &to,
                &secret,
                ending.only_if_whole,
            )
            .await;
            let Some(report) = ending.allow(outcome)? else { return Ok(()) };
            output::note("Start the broker with the same storage flags and --secret-file.");
            copied("Restored backup", &report, global)
        }
        Command::Move {
            to_database,
            to_s3_bucket,
            to_s3_endpoint: endpoint,
            to_s3_region: region,
            to_s3_path_style: path_style,
            ending,
            services,
        } => {
            let from = services.config(place)?;
            ensure!(from.database.is_none(), "a move starts from a data folder; drop --database");
            let s3 = to_s3_bucket.map(|bucket| S3Config {
                bucket,
                endpoint,
                region,
                path_style,
                ..S3Config::default()
            });
            let to = StorageConfig {
                database: Some(to_database),
                s3: s3.or(from.s3.clone()),
                ..from.clone()
            };
            let outcome = lofleet_broker::move_store(
                &from,
                &to,
                &Secret::read(&from.secret_path())?,
                ending.only_if_whole,
            )
            .await;
            let Some(report) = ending.allow(outcome)? else { return Ok(()) };
            let secret = from.secret_path();
            output::note(format!(
                "Start brokers with the new storage flags, and keep {}.",
                secret.display()
            ));
            copied("Moved", &report, global)
        }
    }
}

/// The job goes on in the broker if this command is stopped.
async fn wait<T, F>(started: Run<T>, poll: impl Fn() -> F) -> anyhow::Result<T>
where
    F: Future<Output = Result<Run<T>, AdminError>>,
{
    let (mut pause, mut failures) = (FIRST_POLL, 0);
    loop {
        tokio::time::sleep(pause).await;
        pause = (pause * 3 / 2).min(LONGEST_POLL);
        match poll().await {
            Ok(Run { id, .. }) if id != started.id => {
                bail!("another has started since, so its result is lost")
            }
            Ok(Run { state: RunState::Running, .. }) => failures = 0,
            Ok(Run { state: RunState::Done { report }, .. }) => return Ok(report),
            Ok(Run { state: RunState::Failed { error }, .. }) => bail!(error),
            Err(_) if failures < MAX_FAILED_POLLS => failures += 1,
            Err(error) => return Err(error.into()),
        }
    }
}

fn scrubbed(report: &ScrubReport, global: &Global) -> anyhow::Result<()> {
    let ScrubReport { packs, blocks, events, damaged_packs, damaged_blocks, damaged_logs, .. } =
        report;
    let size = ByteSize(report.bytes);
    output::data(
        global,
        report,
        format!("Checked {packs} packs ({size}), {blocks} blocks and {events} events"),
    )?;
    if report.unknown_objects > 0 {
        output::note(format!(
            "{} objects are not in the database, and were left alone",
            report.unknown_objects
        ));
    }
    ensure!(
        damaged_packs + damaged_blocks + damaged_logs == 0,
        "damaged: {damaged_packs} packs, {damaged_blocks} blocks and {damaged_logs} logs; the \
         broker's log names them"
    );
    Ok(())
}

fn copied(verb: &str, report: &CopyReport, global: &Global) -> anyhow::Result<()> {
    let CopyReport { rows, packs, copied_packs, damaged_packs, .. } = report;
    let what = format!(
        "{verb} {}",
        output::printable(report.backup.as_deref().unwrap_or("the community"))
    );
    let size = ByteSize(report.copied_bytes);
    output::data(
        global,
        report,
        format!("{what}: {rows} rows and {packs} packs, {copied_packs} of them copied ({size})"),
    )?;
    ensure!(
        *damaged_packs == 0,
        "{damaged_packs} packs were missing or damaged; all the rest is there"
    );
    Ok(())
}
