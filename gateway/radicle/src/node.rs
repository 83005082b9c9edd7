//! Keeps a [`View`] of the local node, seeds what the configuration lists, and runs a seed's node.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::time::{Instant, sleep};

use crate::Service;
use crate::failure::{Failure, quoted};
use crate::retry::Retry;

const POLL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const MAX_LINE_BYTES: u64 = 4096;

/// Tells one start of the node from another: its socket's inode and time.
type Run = (u64, i64, i64);

#[derive(Clone, Default, PartialEq)]
pub(crate) struct View {
    /// It is absent while no node answers.
    pub(crate) run: Option<Run>,
    pub(crate) listener: Option<SocketAddr>,
    pub(crate) problem: Option<String>,
    /// Why a node that the gateway runs has last ended.
    last_words: Option<String>,
    pub(crate) is_stopping: bool,
}

/// Passes a node's output on to the log, and gives its last line.
async fn log_lines(output: Option<impl AsyncRead + Unpin>) -> Option<String> {
    let (mut output, mut last) = (BufReader::new(output?), None);
    loop {
        let mut line = Vec::new();
        match (&mut output).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await {
            Ok(1..) => last = Some(quoted(&String::from_utf8_lossy(&line))),
            _ => return last,
        }
        tracing::info!("radicle-node: {}", last.as_deref().unwrap_or_default());
    }
}

impl Service {
    pub(crate) async fn keep_node_in_view(self: Arc<Self>) {
        loop {
            let outcome = self.look_at_node().await;
            self.node.send_if_modified(|node| {
                let before = node.clone();
                (node.run, node.listener) = *outcome.as_ref().unwrap_or(&(None, None));
                node.problem = match &outcome {
                    Ok(_) => node.last_words.take().and(None),
                    Err(Failure::NoNode(..)) if self.config.supervise => {
                        node.last_words.clone().or(Some("the node is starting".into()))
                    }
                    Err(failure) => Some(failure.describe()),
                };
                if let Some(problem) = node.problem.as_ref().filter(|_| !self.config.supervise)
                    && node.problem != before.problem
                {
                    tracing::warn!("{problem}");
                }
                *node != before
            });
            self.changed.notify_one();
            sleep(POLL).await;
        }
    }

    async fn look_at_node(&self) -> Result<(Option<Run>, Option<SocketAddr>), Failure> {
        let (control, known) = (self.home.control(), self.node.borrow().clone());
        control.ping().await?;
        let run = control.0.metadata().ok().map(|it| (it.ino(), it.mtime(), it.mtime_nsec()));
        let mut listener = known.listener;
        if run != known.run {
            let (found, wanted, key) = (control.node_id().await?, self.node_id(), self.home.key());
            if found != wanted {
                let why =
                    format!("the node is {found}, but {} is the key of {wanted}", key.display());
                return Err(Failure::Setup(why));
            }
            listener = control.listener().await?;
        }
        let policies = self.holdings.borrow().policies.clone();
        for &repo in self.config.seed.iter().filter(|repo| !policies.names(repo)) {
            control.seed(repo).await?;
        }
        Ok((run, listener))
    }

    pub(crate) async fn supervise(self: Arc<Self>) {
        // One may have outlived a killed gateway.
        self.home.control().shut_down().await;
        let mut retry = Retry::default();
        while !self.node.borrow().is_stopping {
            if retry.is_due(Instant::now()) && self.home.control().ping().await.is_err() {
                let started = Instant::now();
                let why = self.run_node().await.unwrap_or_else(|failure| failure.describe());
                if self.node.borrow().is_stopping {
                    return;
                }
                tracing::warn!("the Radicle node has ended, and will be started again: {why}");
                self.metrics.node_restarts.inc();
                self.node
                    .send_modify(|it| it.last_words = Some(format!("the node has ended: {why}")));
                if started.elapsed() > LONGEST_PAUSE {
                    retry = Retry::default();
                }
                retry.put_off(Instant::now(), LONGEST_PAUSE);
            }
            sleep(POLL).await;
        }
    }

    async fn run_node(&self) -> Result<String, Failure> {
        let unusable = |source| Failure::Program { program: "radicle-node", source };
        let mut command = self.home.node(self.config.listen());
        // Ctrl-C is for the gateway, which ends it afterwards.
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        let mut child = command.spawn().map_err(unusable)?;
        let (output, errors) = (log_lines(child.stdout.take()), log_lines(child.stderr.take()));
        let (output, errors, status) = tokio::join!(output, errors, child.wait());
        Ok(errors.or(output).unwrap_or(status.map_err(unusable)?.to_string()))
    }
}
