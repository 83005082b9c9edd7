//! PostgreSQL, which replicas share. The [`Server`] itself ends what a frozen replica leaves open.

use std::time::Duration;

use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPoolOptions, PgRow};
use sqlx::{
    Arguments, AssertSqlSafe, ConnectOptions, Connection, PgConnection, PgPool, Row as _, TypeInfo,
    ValueRef,
};

use super::query::{LIST, ROWS};
use super::{Query, Row, Value};
use crate::{Failure, OpenError};

pub(super) const CHANNEL: &str = "lofleet";
const READERS: u32 = 8;
const WRITERS: u32 = 4;
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);
/// A connection that has been idle this long is tried first, since the server may have restarted.
const TRUSTED_FOR: Duration = Duration::from_millis(500);
const PING_DEADLINE: Duration = Duration::from_secs(3);

/// Every statement has an index to use, and a plan made while a table was small must not scan it
/// once it is large. A commit is flushed whatever the server's default; a stronger setting stays.
const SETTINGS: &str = "SET statement_timeout = '5s'; \
    SET idle_in_transaction_session_timeout = '5s'; SET tcp_user_timeout = '30s'; \
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = error; \
    SET jit = off; SET enable_seqscan = off; SET application_name = 'lofleet'; \
    SELECT set_config('synchronous_commit', 'on', false) \
    WHERE current_setting('synchronous_commit') = 'off'";

pub(super) const BEGIN_SNAPSHOT: &[&str] = &[
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    "SET LOCAL application_name = 'lofleet-snapshot'",
    "SET LOCAL idle_in_transaction_session_timeout = '10min'",
];

/// No timeout of the server runs while it waits for the rest of a message, or for room to send.
const END_STUCK: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
    WHERE application_name = 'lofleet' AND datname = current_database() AND usename = current_user \
    AND state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite') \
    AND state_change < clock_timestamp() - interval '5 seconds'";

pub(crate) struct Server {
    pub(super) readers: PgPool,
    pub(super) writers: PgPool,
    options: PgConnectOptions,
}

impl Server {
    pub(super) async fn open(url: &str) -> Result<Self, OpenError> {
        let url = url.trim();
        let has_scheme = ["postgres://", "postgresql://"].iter().any(|s| url.starts_with(s));
        // The parser's error may quote the password.
        let options = url.parse::<PgConnectOptions>().ok().filter(|_| has_scheme);
        let options = options.ok_or(OpenError::BadDatabaseUrl)?.disable_statement_logging();
        // A pool would only say that it timed out.
        let first = tokio::time::timeout(WAIT_FOR_CONNECTION, options.connect()).await;
        let first = first.map_err(|_| Failure::DatabaseTimeout)?.map_err(Failure::from)?;
        let _ = first.close().await;
        Ok(Self { readers: pool(READERS, &options), writers: pool(WRITERS, &options), options })
    }

    /// A new connection that hears what [`super::Connection::notify`] sends.
    pub(crate) async fn listen(&self) -> Result<PgListener, Failure> {
        let mut listener = PgListener::connect_with(&pool(1, &self.options)).await?;
        listener.listen(CHANNEL).await?;
        Ok(listener)
    }

    /// Ends the sessions of replicas that froze in the middle of a statement.
    pub(crate) async fn end_stuck_sessions(&self) -> Result<(), Failure> {
        let ending = sqlx::query(END_STUCK).execute(&self.readers);
        let ended = tokio::time::timeout(super::STATEMENT_DEADLINE, ending).await;
        Ok(ended.map_err(|_| Failure::DatabaseTimeout)?.map(drop)?)
    }
}

fn pool(size: u32, options: &PgConnectOptions) -> PgPool {
    PgPoolOptions::new()
        .max_connections(size)
        .acquire_timeout(WAIT_FOR_CONNECTION)
        .test_before_acquire(false)
        .after_connect(|link, _| {
            Box::pin(async { sqlx::Executor::execute(link, SETTINGS).await.map(drop) })
        })
        .before_acquire(|link, about| {
            Box::pin(async move {
                if about.idle_for > TRUSTED_FOR {
                    let ping = tokio::time::timeout(PING_DEADLINE, link.ping()).await;
                    ping.map_err(|_| sqlx::Error::PoolTimedOut)??;
                }
                Ok(true)
            })
        })
        .connect_lazy_with(options.clone())
}

/// A list, and each column of `{rows}`, is sent as one array, so a statement is prepared once.
pub(super) async fn fetch(link: &mut PgConnection, query: Query) -> sqlx::Result<Vec<Row>> {
    let Query { mut text, values, cells, width } = query;
    let mut arguments = PgArguments::default();
    for value in &values {
        let added = match value {
            Value::Int(number) => arguments.add(number),
            Value::Blob(bytes) => arguments.add(&bytes[..]),
            Value::Text(text) => arguments.add(text),
            Value::Null => arguments.add(None::<i64>),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    for column in 0..width {
        macro_rules! add_all {
            ($kind:ident, $convert:expr) => {{
                let items = cells[column..].iter().step_by(width).filter_map(|cell| match cell {
                    Value::$kind(item) => Some(item),
                    _ => None,
                });
                arguments.add(items.map($convert).collect::<Vec<_>>())
            }};
        }
        let added = match cells[column] {
            Value::Int(_) | Value::Null => add_all!(Int, |number| *number),
            Value::Blob(_) => add_all!(Blob, |bytes| &bytes[..]),
            Value::Text(_) => add_all!(Text, String::as_str),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    if width > 0 {
        let numbered = |prefix: &str, from: usize| {
            (from + 1..=from + width).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>().join(",")
        };
        let (arrays, names) = (numbered("$", values.len()), numbered("column", 0));
        let rows = format!("SELECT * FROM unnest({arrays}) AS cells({names})");
        text = text.replace(LIST, &format!("= ANY({arrays})")).replace(ROWS, &rows).into();
    }
    let rows = sqlx::query_with(AssertSqlSafe(text), arguments).fetch_all(link).await?;
    rows.iter().map(|row| (0..row.len()).map(|index| value(row, index)).collect()).collect()
}

fn value(row: &PgRow, index: usize) -> sqlx::Result<Value> {
    let raw = row.try_get_raw(index)?;
    Ok(match raw.type_info().name() {
        _ if raw.is_null() => Value::Null,
        "INT8" => Value::Int(row.try_get_unchecked(index)?),
        "BYTEA" => Value::Blob(row.try_get_unchecked::<Vec<u8>, _>(index)?.into()),
        "TEXT" => Value::Text(row.try_get_unchecked(index)?),
        _ => Value::Null,
    })
}
