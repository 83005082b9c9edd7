//! Reads an account's public [`Repository`]. Only `RecordNotFound` says that a record is absent: a
//! PDS that fails, or an account that is deactivated, says nothing.

use lofleet_api::gateway::Did;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Account, AtError, Network};
use crate::names::{Cid, RecordKey, Revision};
use crate::records::Record;

/// The most that a PDS allows.
const PAGE_RECORDS: usize = 100;
/// For a PDS that gives shorter pages than it is asked for.
const LEAST_PAGE_RECORDS: usize = 10;

pub(crate) struct Repository<'a> {
    network: &'a Network,
    account: Account,
}

pub(crate) struct Listed<R> {
    pub(crate) key: RecordKey,
    /// The CID of the record itself.
    pub(crate) version: Cid,
    pub(crate) record: R,
}

/// The records that were read, and why they are not all.
pub(crate) struct Listing<R> {
    pub(crate) records: Vec<Listed<R>>,
    pub(crate) end: Result<(), AtError>,
}

#[derive(Deserialize)]
struct Stored {
    uri: String,
    cid: Cid,
    value: Value,
}

#[derive(Deserialize)]
struct Page {
    records: Vec<Stored>,
    cursor: Option<String>,
}

impl Stored {
    fn read<R>(&self, read: fn(&Value) -> Option<R>) -> Option<Listed<R>> {
        let key = self.uri.rsplit('/').next()?.parse().ok()?;
        Some(Listed { key, version: self.cid, record: read(&self.value)? })
    }
}

impl<R> Listing<R> {
    pub(crate) fn whole(self) -> Result<Vec<Listed<R>>, AtError> {
        self.end.map(|()| self.records)
    }
}

impl Network {
    pub(crate) async fn repository(&self, did: &Did) -> Result<Repository<'_>, AtError> {
        Ok(Repository { network: self, account: self.resolve(did).await? })
    }
}

impl Repository<'_> {
    pub(crate) async fn revision(&self) -> Result<Revision, AtError> {
        #[derive(Deserialize)]
        struct Commit {
            rev: Revision,
        }
        let args = [("did", self.account.did.as_str())];
        Ok(self.query::<Commit>("com.atproto.sync.getLatestCommit", &args).await?.rev)
    }

    /// `None` if it is absent, or if `read` does not take it.
    pub(crate) async fn get<R: Record>(
        &self,
        key: &RecordKey,
        read: fn(&Value) -> Option<R>,
    ) -> Result<Option<Listed<R>>, AtError> {
        let (did, text) = (self.account.did.as_str(), key.to_string());
        let args = [("repo", did), ("collection", R::COLLECTION), ("rkey", &text)];
        match self.query::<Stored>("com.atproto.repo.getRecord", &args).await {
            Ok(stored) => Ok(stored.read(read).filter(|found| found.key == *key)),
            Err(error) if error.is("RecordNotFound") => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Those that `read` takes, among up to `most`.
    pub(crate) async fn list<R: Record>(
        &self,
        most: usize,
        read: fn(&Value) -> Option<R>,
    ) -> Listing<R> {
        let (did, limit) = (&self.account.did, PAGE_RECORDS.to_string());
        let (mut records, mut cursor, mut seen) = (Vec::new(), None::<String>, 0);
        while seen <= most + LEAST_PAGE_RECORDS {
            let mut args =
                vec![("repo", did.as_str()), ("collection", R::COLLECTION), ("limit", &limit)];
            args.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page: Page = match self.query("com.atproto.repo.listRecords", &args).await {
                Ok(page) => page,
                Err(error) => return Listing { records, end: Err(error) },
            };
            records.extend(page.records.iter().filter_map(|stored| stored.read(read)));
            if records.len() > most {
                break;
            }
            if page.cursor.is_none() || page.records.is_empty() {
                return Listing { records, end: Ok(()) };
            }
            (cursor, seen) = (page.cursor, seen + page.records.len().max(LEAST_PAGE_RECORDS));
        }
        records.truncate(most);
        Listing { records, end: Err(AtError::TooMany(did.clone(), R::COLLECTION)) }
    }

    async fn query<T: DeserializeOwned>(
        &self,
        method: &str,
        args: &[(&str, &str)],
    ) -> Result<T, AtError> {
        let mut url = self.account.pds.below(["xrpc", method]);
        url.query_pairs_mut().extend_pairs(args);
        self.network.get(&url).await
    }
}
