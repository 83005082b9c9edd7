//! The admin API's routes for scrubs and backups, which go on after the call that starts them.

use std::error::Error;

use axum::body::Bytes;
use axum::extract::State;
use axum::{Extension, Json};
use lofleet_api::{Location, NewBackup, Run, RunState, ScrubReport};
use lofleet_store::{Job, Lease, Scrubbed};
use lofleet_wire::ResultCode;
use serde::Serialize;
use serde_json::Value;

use super::{Shared, parse};
use crate::refusal::{Outcome, Refusal};
use crate::storage;

/// Marks a call that came with the admin token, and not with a login.
#[derive(Clone)]
pub(super) struct HasSecret;

type Answer = Outcome<Json<Run<Value>>>;

pub(super) async fn scrub(context: Shared) -> Answer {
    let (lease, run) = start(&context, Job::Scrub).await?;
    tokio::spawn(async {
        let outcome = lease.scrub().await.map(scrub_report);
        finish(lease, outcome).await;
    });
    Ok(run)
}

pub(super) async fn back_up(
    context: Shared,
    caller: Option<Extension<HasSecret>>,
    body: Bytes,
) -> Answer {
    if caller.is_none() {
        let why = "a backup writes with the broker's own rights, so it must be started beside it";
        return Err(Refusal::denied(why));
    }
    let NewBackup { to, keep } = parse(&body)?;
    if matches!(&to, Location::Folder(path) if path.is_relative()) {
        return Err(Refusal::bad_value("the folder's path must be absolute"));
    }
    let (lease, run) = start(&context, Job::Backup).await?;
    tokio::spawn(async move {
        let outcome = lease.back_up(&storage::place(&to), keep).await.map(storage::report);
        finish(lease, outcome).await;
    });
    Ok(run)
}

pub(super) async fn last_scrub(context: Shared) -> Answer {
    last(context, Job::Scrub).await
}

pub(super) async fn last_backup(context: Shared) -> Answer {
    last(context, Job::Backup).await
}

async fn start(context: &Shared, job: Job) -> Outcome<(Lease, Json<Run<Value>>)> {
    let busy = || Refusal::new(ResultCode::WRONG_STATE, "another is running; wait for it to end");
    let lease = context.store.lease(job).await?.ok_or_else(busy)?;
    let run = Run { id: lease.generation as u64, state: RunState::Running };
    Ok((lease, Json(run)))
}

async fn finish(lease: Lease, outcome: Result<impl Serialize, impl Error + 'static>) {
    let state = match outcome {
        Ok(report) => RunState::Done { report },
        Err(error) => {
            let error = lofleet_wire::text::describe(&error);
            tracing::warn!(error, "a scrub or a backup failed");
            RunState::Failed { error }
        }
    };
    let report = serde_json::to_string(&state).unwrap_or_default();
    if let Err(failure) = lease.finish(&report).await {
        tracing::warn!(error = &failure as &dyn Error, report, "cannot record a job's end");
    }
}

async fn last(State(context): Shared, job: Job) -> Answer {
    let none = || Refusal::new(ResultCode::NOT_FOUND, "there has been none");
    let run = context.store.last_run(job).await?.ok_or_else(none)?;
    let state = match serde_json::from_str(&run.report) {
        Ok(state) => state,
        Err(_) if run.is_running => RunState::Running,
        Err(_) => RunState::Failed { error: "the broker that ran it stopped".into() },
    };
    Ok(Json(Run { id: run.generation as u64, state }))
}

fn scrub_report(found: Scrubbed) -> ScrubReport {
    ScrubReport {
        packs: found.packs,
        bytes: found.bytes,
        blocks: found.blocks,
        events: found.events,
        damaged_packs: found.damaged_packs,
        damaged_blocks: found.damaged_blocks,
        damaged_logs: found.damaged_logs,
        unknown_objects: found.unknown_objects,
    }
}
