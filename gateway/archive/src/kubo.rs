//! The admin's IPFS node, by its RPC: [`Kubo`].
//!
//! Kubo does not count pins, and gives all its errors one code. So the archive's pins are told from
//! the operator's by their name, and errors by their text.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures::TryStream;
use lofleet_api::WebUrl;
use lofleet_api::gateway::Did;
use lofleet_web::{Web, WebError};
use lofleet_wire::Bytes;
use reqwest::multipart::{Form, Part};
use reqwest::{Body, Method, Response};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::timeout;

use crate::names::Cid;

const CALL_DEADLINE: Duration = Duration::from_secs(30);
/// Pinning walks all of a file's blocks.
const PIN_DEADLINE: Duration = Duration::from_secs(600);
/// About a million pins.
const MAX_ANSWER_BYTES: usize = 160 * 1024 * 1024;
const MAX_ERROR_BYTES: usize = 4096;
const OFFLINE: (&str, &str) = ("offline", "true");

#[derive(Debug, thiserror::Error)]
pub(crate) enum KuboError {
    #[error("Kubo fails")]
    Web(#[from] WebError),
    #[error("Kubo refuses: {0:.300}")]
    Refused(String),
    #[error("`kubo` is not the address of Kubo's RPC, which is usually on port 5001")]
    NotKubo,
    #[error("no IPFS peer has sent it for {0:?}")]
    Unavailable(Duration),
}

/// Who has pinned a CID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pinner {
    Archive,
    Operator,
    /// The operator, and only its root block. A recursive pin would take the place of that.
    OperatorDirectly,
}

pub(crate) struct Kubo {
    web: Web,
    url: WebUrl,
    pin_name: String,
}

#[derive(Deserialize)]
struct Pins {
    #[serde(rename = "Keys")]
    keys: Option<HashMap<String, Named>>,
}

#[derive(Deserialize)]
struct Named {
    #[serde(rename = "Name", default)]
    name: String,
}

impl Kubo {
    pub(crate) fn new(url: WebUrl, admin: &Did) -> Self {
        Self { web: Web::direct(None), url, pin_name: format!("lofleet archive of {admin}") }
    }

    /// Stores a file with no pin.
    pub(crate) async fn add<S>(&self, content: S) -> Result<Cid, KuboError>
    where
        S: TryStream<Ok = Bytes, Error: std::error::Error + Send + Sync> + Send + 'static,
    {
        #[derive(Deserialize)]
        struct Added {
            #[serde(rename = "Hash")]
            hash: Cid,
        }
        let form = Form::new().part("file", Part::stream(Body::wrap_stream(content)));
        let args = [("pin", "false"), ("cid-version", "1"), ("progress", "false")];
        Ok(read::<Added>(self.send("add", &args, Some(form)).await?).await?.hash)
    }

    /// A file that the node has. Nothing is fetched.
    pub(crate) async fn cat(&self, cid: Cid) -> Result<Response, KuboError> {
        let args = [("arg", &*cid.to_string()), OFFLINE];
        self.within(CALL_DEADLINE, self.send("cat", &args, None)).await
    }

    /// The size that a file's root block claims, if it is a file. This fetches that block.
    pub(crate) async fn claimed_size(
        &self,
        cid: Cid,
        patience: Duration,
    ) -> Result<Option<u64>, KuboError> {
        #[derive(Deserialize)]
        struct Stat {
            #[serde(rename = "CumulativeSize")]
            size: u64,
        }
        let args = [("arg", &*format!("/ipfs/{cid}"))];
        let answer = timeout(patience, self.send("files/stat", &args, None)).await;
        match answer.map_err(|_| KuboError::Unavailable(patience))? {
            Ok(answer) => Ok(Some(read::<Stat>(answer).await?.size)),
            Err(KuboError::Refused(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Has the node fetch all the blocks, and counts their bytes. It stops once they pass `most`.
    pub(crate) async fn fetch(
        &self,
        cid: Cid,
        most: u64,
        patience: Duration,
    ) -> Result<u64, KuboError> {
        let stalled = |_| KuboError::Unavailable(patience);
        let args = [("arg", &*cid.to_string())];
        let answer = timeout(patience, self.send("dag/export", &args, None)).await;
        let (mut answer, mut size) = (answer.map_err(stalled)??, 0);
        while size <= most {
            let part = timeout(patience, answer.chunk()).await.map_err(stalled)?;
            match part.map_err(|error| WebError::of(answer.url(), error))? {
                Some(part) => size += part.len() as u64,
                None => break,
            }
        }
        Ok(size)
    }

    /// It fails unless the node has every block. It would rename a pin of the operator's.
    pub(crate) async fn pin(&self, cid: Cid) -> Result<(), KuboError> {
        let args = [("arg", &*cid.to_string()), ("name", &self.pin_name), OFFLINE];
        self.call::<IgnoredAny>("pin/add", &args, PIN_DEADLINE).await.map(drop)
    }

    pub(crate) async fn unpin(&self, cid: Cid) -> Result<(), KuboError> {
        let args = [("arg", &*cid.to_string())];
        self.call::<IgnoredAny>("pin/rm", &args, CALL_DEADLINE).await.map(drop)
    }

    pub(crate) async fn pinner(&self, cid: Cid) -> Result<Option<Pinner>, KuboError> {
        for kind in ["recursive", "direct"] {
            let args = [("arg", &*cid.to_string()), ("type", kind), ("names", "true"), OFFLINE];
            match self.call::<Pins>("pin/ls", &args, CALL_DEADLINE).await {
                Err(KuboError::Refused(why)) if why.contains("is not pinned") => {}
                Err(error) => return Err(error),
                Ok(_) if kind == "direct" => return Ok(Some(Pinner::OperatorDirectly)),
                Ok(Pins { keys }) => {
                    let is_ours = keys.iter().flatten().any(|(_, pin)| pin.name == self.pin_name);
                    return Ok(Some(if is_ours { Pinner::Archive } else { Pinner::Operator }));
                }
            }
        }
        Ok(None)
    }

    pub(crate) async fn own_pins(&self) -> Result<BTreeSet<Cid>, KuboError> {
        let args = [("type", "recursive"), ("name", &self.pin_name), ("names", "true")];
        let Pins { keys } = self.call("pin/ls", &args, PIN_DEADLINE).await?;
        let own = keys.into_iter().flatten().filter(|(_, pin)| pin.name == self.pin_name);
        Ok(own.flat_map(|(cid, _)| cid.parse()).collect())
    }

    pub(crate) async fn ping(&self) -> Result<(), KuboError> {
        self.call::<IgnoredAny>("version", &[], CALL_DEADLINE).await.map(drop)
    }

    async fn call<T: DeserializeOwned>(
        &self,
        command: &str,
        args: &[(&str, &str)],
        deadline: Duration,
    ) -> Result<T, KuboError> {
        self.within(deadline, async { read(self.send(command, args, None).await?).await }).await
    }

    async fn within<T>(
        &self,
        deadline: Duration,
        work: impl Future<Output = Result<T, KuboError>>,
    ) -> Result<T, KuboError> {
        timeout(deadline, work).await.map_err(|_| WebError::silent(&self.url.0))?
    }

    async fn send(
        &self,
        command: &str,
        args: &[(&str, &str)],
        form: Option<Form>,
    ) -> Result<Response, KuboError> {
        #[derive(Deserialize)]
        struct Failed {
            #[serde(rename = "Message")]
            message: String,
        }
        let url = self.url.below(["api", "v0"].into_iter().chain(command.split('/')));
        let answer = self.web.send(Method::POST, &url, |request| match form {
            Some(form) => request.query(args).multipart(form),
            None => request.query(args),
        });
        let answer = answer.await?;
        if answer.status().is_success() {
            return Ok(answer);
        }
        let failed = serde_json::from_slice(&lofleet_web::body(answer, MAX_ERROR_BYTES).await?);
        Err(failed.map_or(KuboError::NotKubo, |Failed { message }| KuboError::Refused(message)))
    }
}

async fn read<T: DeserializeOwned>(answer: Response) -> Result<T, KuboError> {
    let body = lofleet_web::body(answer, MAX_ANSWER_BYTES).await?;
    serde_json::from_slice(&body).map_err(|_| KuboError::NotKubo)
}
