//! A node's [`Control`] socket: one line of JSON in, and one out.
//!
//! `rad` is not used for this, since it can fail and exit with 0.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use lofleet_api::gateway::radicle::{NodeId, RepoId};
use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use crate::failure::{Failure, quoted};

const DEADLINE: Duration = Duration::from_secs(30);
/// The node gives up on a fetch that is idle for [`DEADLINE`], and sets no other limit.
const FETCH_DEADLINE: Duration = Duration::from_secs(3600);
const STOP_DEADLINE: Duration = Duration::from_secs(5);
pub(crate) const POLL: Duration = Duration::from_millis(50);
const MAX_ANSWER_BYTES: u64 = 16 * 1024 * 1024;

#[derive(Clone, Copy)]
pub(crate) struct Control<'a>(pub(crate) &'a Path);

fn says(text: &Value) -> Failure {
    Failure::Node(quoted(text.as_str().unwrap_or("what this version does not know")))
}

impl Control<'_> {
    async fn ask<T: DeserializeOwned>(
        self,
        command: Value,
        deadline: Duration,
    ) -> Result<T, Failure> {
        let exchange = async {
            let (mut socket, mut line) = (UnixStream::connect(self.0).await?, String::new());
            socket.write_all(format!("{command}\n").as_bytes()).await?;
            BufReader::new(socket.take(MAX_ANSWER_BYTES)).read_line(&mut line).await?;
            Ok(serde_json::from_str::<Value>(&line)?)
        };
        let answer = timeout(deadline, exchange).await.unwrap_or_else(|late| Err(late.into()));
        let answer = answer.map_err(|error| Failure::NoNode(self.0.into(), error))?;
        match answer.get("error") {
            Some(error) => Err(says(error)),
            None => serde_json::from_value(answer).map_err(|_| says(&Value::Null)),
        }
    }

    /// Of all commands, only this one stays out of the node's log.
    pub(crate) async fn ping(self) -> Result<(), Failure> {
        self.ask::<Value>(json!({"command": "status"}), DEADLINE).await.map(drop)
    }

    pub(crate) async fn node_id(self) -> Result<NodeId, Failure> {
        self.ask(json!({"command": "nodeId"}), DEADLINE).await
    }

    /// Where this machine reaches the node, if it listens.
    pub(crate) async fn listener(self) -> Result<Option<SocketAddr>, Failure> {
        let all: Vec<SocketAddr> = self.ask(json!({"command": "listenAddrs"}), DEADLINE).await?;
        Ok(all.first().map(|address| match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
            _ => *address,
        }))
    }

    /// The node is not asked to keep the session up: it would go on dialling when the path has become
    /// a radio, and would wait up to an hour between tries.
    pub(crate) async fn connect(self, node: NodeId, at: SocketAddr) -> Result<(), Failure> {
        let opts = json!({"persistent": false, "timeout": DEADLINE});
        let command = json!({"command": "connect", "addr": format!("{node}@{at}"), "opts": opts});
        let outcome: Value = self.ask(command, DEADLINE * 2).await?;
        // It also reports success for a session that is down, or is still being made.
        self.confirm(node).await.map_err(|failure| outcome.get("reason").map_or(failure, says))
    }

    async fn session(self, node: NodeId) -> Result<Value, Failure> {
        self.ask(json!({"command": "session", "nid": node}), DEADLINE).await
    }

    /// That it has a session with `node`.
    pub(crate) async fn confirm(self, node: NodeId) -> Result<(), Failure> {
        let session = self.session(node).await?;
        match (session["state"].get("connected"), session["addr"].as_str()) {
            (Some(_), _) => Ok(()),
            (None, Some(address)) => Err(says(&format!("it is dialling {address}").into())),
            (None, None) => Err(says(&"it has no session".into())),
        }
    }

    /// A node can overlook that a connection has ended, and then takes the session for a live one.
    pub(crate) async fn hang_up(self, node: NodeId) {
        // With no session, it would never answer.
        if self.session(node).await.is_ok_and(|session| !session.is_null()) {
            let command = json!({"command": "disconnect", "nid": node});
            let _ = self.ask::<Value>(command, STOP_DEADLINE).await;
        }
    }

    /// Success does not mean that it has taken every namespace.
    pub(crate) async fn fetch(self, repo: RepoId, from: NodeId) -> Result<(), Failure> {
        let command = json!({"command": "fetch", "rid": repo, "nid": from, "timeout": DEADLINE});
        let outcome: Value = self.ask(command, FETCH_DEADLINE).await?;
        (outcome["status"] == "success").then_some(()).ok_or_else(|| says(&outcome["reason"]))
    }

    pub(crate) async fn seed(self, repo: RepoId) -> Result<(), Failure> {
        let command = json!({"command": "seed", "rid": repo, "scope": "all"});
        self.ask::<Value>(command, DEADLINE).await.map(drop)
    }

    /// For a node that a gateway has started. One that has lost its output may no longer obey.
    pub(crate) async fn shut_down(self) {
        let end = async {
            let _ = self.ask::<Value>(json!({"command": "shutdown"}), DEADLINE).await;
            while self.ping().await.is_ok() {
                sleep(POLL).await;
            }
        };
        if timeout(STOP_DEADLINE, end).await.is_err()
            && let Ok(socket) = UnixStream::connect(self.0).await
            && let Some(id) = socket.peer_cred().ok().and_then(|it| Pid::from_raw(it.pid()?))
        {
            let _ = kill_process(id, Signal::KILL);
        }
    }
}
