//! One way to talk to the database: [`Sql`] hands out [`Connection`]s, which run [`Query`]s.
//!
//! Every statement to a server has a deadline. Dropping a connection rolls its transaction back.

mod postgres;
mod query;
mod row;
mod schema;
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sqlx::Postgres;
use sqlx::pool::PoolConnection;

pub(crate) use self::postgres::Server;
pub(crate) use self::query::{Query, Value, query, values};
pub(crate) use self::row::FromRow;
use self::row::Row;
pub(crate) use self::schema::FORMAT;
#[cfg(test)]
pub(crate) use self::schema::MIGRATIONS;
pub use self::sqlite::has_database;
use crate::{Failure, OpenError};

/// Longer than the server's own timeouts; it catches a server or a network that has frozen.
const STATEMENT_DEADLINE: Duration = Duration::from_secs(30);

/// Where the metadata is.
#[derive(Clone)]
pub enum Database {
    /// SQLite, in this folder.
    Embedded(PathBuf),
    /// A connection URL, which may hold a password.
    Postgres(String),
}

pub(crate) enum Sql {
    Sqlite { readers: Arc<sqlite::Pool>, writer: Arc<sqlite::Pool>, _lock: std::fs::File },
    Postgres(Box<Server>),
}

impl Sql {
    /// Opens the database and brings its tables up to date.
    pub(crate) async fn open(database: &Database) -> Result<Self, OpenError> {
        let sql = Self::connect(database).await?;
        sql.migrate(FORMAT).await?;
        Ok(sql)
    }

    pub(crate) async fn migrate(&self, format: i64) -> Result<(), OpenError> {
        schema::migrate(self, format).await
    }

    /// The server, if the database is one that other replicas may share.
    pub(crate) fn server(&self) -> Option<&Server> {
        match self {
            Self::Sqlite { .. } => None,
            Self::Postgres(server) => Some(server),
        }
    }

    pub(crate) async fn connect(database: &Database) -> Result<Self, OpenError> {
        let sql = match database {
            Database::Embedded(folder) => sqlite::open(folder)?,
            Database::Postgres(url) => Self::Postgres(Server::open(url).await?.into()),
        };
        Ok(sql)
    }

    /// A connection for reading. Each statement sees all that was committed before it.
    pub(crate) async fn read(&self) -> Result<Connection, Failure> {
        let link = match self {
            Self::Sqlite { readers, .. } => Link::Sqlite(Some(readers.lend().await?)),
            Self::Postgres(server) => Link::Postgres(server.readers.acquire().await?),
        };
        Ok(Connection { link, unfinished: false })
    }

    /// Starts a transaction that writes.
    pub(crate) async fn begin(&self) -> Result<Connection, Failure> {
        let (link, begin) = match self {
            Self::Sqlite { writer, .. } => {
                (Link::Sqlite(Some(writer.lend().await?)), "BEGIN IMMEDIATE")
            }
            Self::Postgres(server) => (Link::Postgres(server.writers.acquire().await?), "BEGIN"),
        };
        let mut connection = Connection { link, unfinished: true };
        connection.run(query!(begin)).await?;
        Ok(connection)
    }

    /// Starts a transaction that reads one moment's state, for as long as it needs. It holds up no
    /// writer.
    pub(crate) async fn snapshot(&self) -> Result<Connection, Failure> {
        let mut connection = self.read().await?;
        connection.unfinished = true;
        for statement in self.server().map_or(&["BEGIN"][..], |_| postgres::BEGIN_SNAPSHOT) {
            connection.run(query!(*statement)).await?;
        }
        Ok(connection)
    }

    pub(crate) async fn all<T: FromRow>(&self, query: Query) -> Result<Vec<T>, Failure> {
        self.read().await?.all(query).await
    }

    pub(crate) async fn first<T: FromRow>(&self, query: Query) -> Result<Option<T>, Failure> {
        self.read().await?.first(query).await
    }

    /// Runs one statement as a transaction of its own.
    pub(crate) async fn write(&self, query: Query) -> Result<(), Failure> {
        let mut transaction = self.begin().await?;
        transaction.run(query).await?;
        transaction.commit().await
    }

    /// Runs many statements with the least overhead. `work` may go on after the caller has gone.
    pub(crate) async fn in_one_go<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Failure> {
        match self {
            Self::Sqlite { .. } => sqlite::in_one_go(work).await,
            Self::Postgres(_) => Ok(work.await),
        }
    }

    /// Like [`Self::in_one_go`], but blocks the caller's thread. Only for work that takes about as
    /// long as waking another thread and being woken by it.
    pub(crate) async fn in_place<T>(&self, work: impl Future<Output = T>) -> T {
        match self {
            Self::Sqlite { .. } => sqlite::in_place(work).await,
            Self::Postgres(_) => work.await,
        }
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite { readers, writer, .. } => {
                readers.close().await;
                writer.close().await;
            }
            Self::Postgres(server) => {
                server.readers.close().await;
                server.writers.close().await;
            }
        }
    }
}

enum Link {
    Sqlite(Option<sqlite::Lent>),
    Postgres(PoolConnection<Postgres>),
}

pub(crate) struct Connection {
    link: Link,
    unfinished: bool,
}

impl Connection {
    pub(crate) async fn all<T: FromRow>(&mut self, query: Query) -> Result<Vec<T>, Failure> {
        self.fetch(query)
            .await?
            .into_iter()
            .map(|row| T::from_row(row).ok_or(Failure::BadRow))
            .collect()
    }

    pub(crate) async fn first<T: FromRow>(&mut self, query: Query) -> Result<Option<T>, Failure> {
        Ok(self.all(query).await?.into_iter().next())
    }

    pub(crate) async fn run(&mut self, query: Query) -> Result<(), Failure> {
        self.fetch(query).await.map(drop)
    }

    /// Ends a transaction that has nothing to keep.
    pub(crate) async fn roll_back(mut self) -> Result<(), Failure> {
        self.run(query!("ROLLBACK")).await?;
        self.unfinished = false;
        Ok(())
    }

    /// Tells the other replicas something, if and when the transaction commits.
    pub(crate) async fn notify(&mut self, notice: &str) -> Result<(), Failure> {
        match self.link {
            Link::Sqlite(_) => Ok(()),
            Link::Postgres(_) => {
                self.run(query!("SELECT pg_notify($1, $2)", postgres::CHANNEL, notice)).await
            }
        }
    }

    /// Returns once the transaction has been flushed.
    pub(crate) async fn commit(mut self) -> Result<(), Failure> {
        self.run(query!("COMMIT")).await?;
        self.unfinished = false;
        Ok(())
    }

    async fn fetch(&mut self, query: Query) -> Result<Vec<Row>, Failure> {
        if query.has_no_rows() {
            return Ok(Vec::new());
        }
        let rows = match &mut self.link {
            Link::Sqlite(slot) => return sqlite::fetch(slot, query).await,
            Link::Postgres(link) => postgres::fetch(link, query),
        };
        match tokio::time::timeout(STATEMENT_DEADLINE, Box::pin(rows)).await {
            Ok(rows) => Ok(rows?),
            Err(_) => {
                self.unfinished = true;
                Err(Failure::DatabaseTimeout)
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let (Link::Postgres(link), true) = (&mut self.link, self.unfinished) {
            link.close_on_drop();
        }
    }
}
