//! Downloads a shared file by an external request. No broker need be trusted, since the link fixes
//! every byte.

use std::fs::File;

use lofleet_repo::FileReader;
use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{
    Answer, BrokerUrl, Bytes, ExtResponse, GrantedQuery, GrantedRequest, Rest, ResultCode,
    StartProtocol,
};

use super::SharedFile;
use super::spool::Spool;
use crate::net::Connection;
use crate::replica::brokers::MAX_HOSTS;
use crate::sync::Retry;
use crate::{BrokerError, FetchError, Meter, Progress, Stage, Trust, platform};

/// More than the headers and the parents add to the content of any file.
const MAX_OVERHEAD_BYTES: u64 = 256 * MAX_TREE_BLOCKS as u64;

/// The bytes of a file that has been downloaded, checked as they are read.
pub struct Fetched {
    spool: Spool,
    reader: FileReader,
}

impl SharedFile {
    /// Downloads the encrypted file into `spool`, which is empty or is left from an attempt to fetch
    /// the same file. It blocks while it reads and writes that.
    pub async fn fetch(
        &self,
        spool: File,
        trust: Option<&Trust>,
        progress: &Progress,
    ) -> Result<Fetched, FetchError> {
        if self.expires() <= platform::now() {
            return Err(FetchError::Expired);
        }
        let mut spool = Spool::open(spool).map_err(FetchError::Spool)?;
        let meter = progress.start(Stage::Receiving, Some(self.length()));
        meter.advance(spool.bytes);
        let mut failure = None;
        for broker in self.0.brokers.iter().take(MAX_HOSTS) {
            let trust = Trust { tls_key: broker.tls_key, ..trust.cloned().unwrap_or_default() };
            match self.persist(&broker.url, &trust, &mut spool, &meter).await {
                Ok(()) => {
                    let reader = FileReader::new(self.0.object.root, self.length());
                    return Ok(Fetched { spool, reader });
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or(FetchError::BadLink("it names no broker".into())))
    }

    async fn persist(
        &self,
        url: &BrokerUrl,
        trust: &Trust,
        spool: &mut Spool,
        meter: &Meter,
    ) -> Result<(), FetchError> {
        let mut retry = Retry::new();
        loop {
            let before = spool.blocks;
            match self.attempt(url, trust, spool, meter).await {
                Err(FetchError::Broker(error)) if error.is_temporary() => {
                    if spool.blocks > before {
                        retry.handle_connected();
                        retry.handle_progress();
                    }
                    if retry.is_exhausted() {
                        return Err(error.into());
                    }
                    retry.pause().await;
                }
                outcome => return outcome,
            }
        }
    }

    /// The root comes last.
    async fn attempt(
        &self,
        url: &BrokerUrl,
        trust: &Trust,
        spool: &mut Spool,
        meter: &Meter,
    ) -> Result<(), FetchError> {
        let (id, grant) = (self.id(), self.0.grant.clone());
        let query = GrantedQuery::Rest(Rest { id, skipped_blocks: spool.blocks });
        let mut connection = Connection::anonymous(url, trust).await?;
        connection.queue(&StartProtocol::Granted(GrantedRequest { id: 1, grant, query }));
        loop {
            let ExtResponse { result, content, .. } = connection.receive().await?;
            let has_room = (spool.blocks as usize) < MAX_TREE_BLOCKS
                && spool.bytes < self.length().saturating_add(MAX_OVERHEAD_BYTES);
            match (result, content) {
                (ResultCode::STREAM_ITEM, Some(Answer::Block(block))) if has_room => {
                    spool.push(&block).map_err(FetchError::Spool)?;
                    meter.advance(block.bytes().len() as u64);
                }
                (ResultCode::STREAM_END, _) if spool.has(&id) => return Ok(()),
                (ResultCode::STREAM_ITEM | ResultCode::STREAM_END, _) => {
                    return Err(FetchError::Malformed("other blocks came than the file's".into()));
                }
                (ResultCode::ACCESS_DENIED, _) => return Err(FetchError::Denied),
                (ResultCode::NOT_FOUND, _) => return Err(FetchError::NotThere),
                (code, _) => {
                    return Err(BrokerError::Refused { code, detail: String::new() }.into());
                }
            }
        }
    }
}

impl Iterator for Fetched {
    /// At most 2 MiB.
    type Item = Result<Bytes, FetchError>;

    fn next(&mut self) -> Option<Self::Item> {
        let id = self.reader.wanted()?;
        Some(self.spool.get(&id).map_err(FetchError::Spool).and_then(|block| {
            let block = block.ok_or_else(|| FetchError::Malformed("a block is missing".into()))?;
            self.reader.handle_block(&block).map_err(|error| FetchError::Malformed(error.into()))
        }))
    }
}
