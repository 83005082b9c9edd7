//! `with-backend minio|seaweedfs COMMAND...` runs a command beside PostgreSQL and an object store,
//! which the brokers of suite `protocol` then use.

use std::process::{Command, ExitCode};

use lofleet_tests::{BACKEND_VARIABLES, ObjectStore, Postgres};

fn main() -> std::io::Result<ExitCode> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let store = match args.first().map(String::as_str).filter(|_| args.len() > 1) {
        Some("minio") => ObjectStore::minio(),
        Some("seaweedfs") => ObjectStore::seaweedfs(),
        _ => return Err(std::io::Error::other("usage: with-backend minio|seaweedfs COMMAND...")),
    };
    // Each has said why the tests are skipped.
    let Some((store, postgres)) = store.zip(Postgres::start()) else {
        return Ok(ExitCode::SUCCESS);
    };
    let variables = BACKEND_VARIABLES.into_iter().zip([postgres.url(), store.endpoint()]);
    let status = Command::new(&args[1]).args(&args[2..]).envs(variables).status()?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
