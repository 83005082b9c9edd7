//! Asks the gateway that runs with a configuration, on the same machine: the [`Client`].

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use lofleet_api::gateway::{Config, Identity, Status};
use lofleet_api::{AdminError, Http, Transport};
use lofleet_wire::AdminCall;
use serde::de::DeserializeOwned;

use crate::ListedSignal;
use crate::admin::{NewNote, SIGNALS, STATUS};

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no gateway answers at {0}, its adminListen; is it running?")]
    Unreachable(SocketAddr, #[source] Option<Box<dyn std::error::Error + Send + Sync>>),
    #[error("another gateway answers at {0}; give each its own adminListen")]
    Other(SocketAddr),
    #[error("{0}")]
    Refused(String),
}

pub struct Client<'a> {
    at: SocketAddr,
    identity: &'a Identity,
}

impl<'a> Client<'a> {
    pub fn new(config: &Config, identity: &'a Identity) -> Self {
        let mut at = config.admin_listen();
        match at.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => at.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => at.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        Self { at, identity }
    }

    pub async fn status(&self) -> Result<Status, ClientError> {
        let status: Status = self.call("GET", STATUS, Vec::new()).await?;
        Some(status)
            .filter(|it| it.address == self.identity.address())
            .ok_or(ClientError::Other(self.at))
    }

    /// The last thousand, of this gateway and its peers.
    pub async fn signals(&self) -> Result<Vec<ListedSignal>, ClientError> {
        self.call("GET", SIGNALS, Vec::new()).await
    }

    /// It is stored when this returns, and goes to each peer when that can be reached.
    pub async fn send_note(&self, text: String) -> Result<ListedSignal, ClientError> {
        self.call("POST", SIGNALS, serde_json::to_vec(&NewNote { text }).unwrap_or_default()).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T, ClientError> {
        let http = Http::with_token(&format!("http://{}", self.at), self.identity.admin_token());
        let call = AdminCall { method: method.into(), path: path.into(), body: body.into() };
        let reply = http.call(call).await.map_err(|error| match error {
            AdminError::Unreachable(source) => ClientError::Unreachable(self.at, Some(source)),
            _ => ClientError::Unreachable(self.at, None),
        })?;
        match reply.status {
            401 => Err(ClientError::Other(self.at)),
            413 | 422 | 503 => {
                Err(ClientError::Refused(String::from_utf8_lossy(&reply.body).into()))
            }
            _ => serde_json::from_slice(&reply.body)
                .map_err(|_| ClientError::Unreachable(self.at, None)),
        }
    }
}
