//! Hands a bundle to the real node through the [`Staging`] node, which runs for that moment alone.
//!
//! Nothing in a bundle is trusted. The staging node's storage holds it, beside what the real node has,
//! and is thrown away afterwards. The real node fetches from it as from any stranger.

use std::fs::File;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use lofleet_api::gateway::radicle::RepoId;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::failure::quoted;
use crate::storage::{IDENTITY, Repo, SIGREFS, Tips, namespaced, refs};
use crate::{Failure, Home, bundle, control, files};

const START_DEADLINE: Duration = Duration::from_secs(60);

pub(crate) struct Staging(Mutex<Home>);

/// Neither Git nor the node says whether the fault is the bundle's.
fn rejected(failure: Failure) -> Failure {
    match failure {
        Failure::Failed { said, .. } | Failure::Node(said) => Failure::Rejected(said),
        other => other,
    }
}

impl Staging {
    pub(crate) async fn open(path: PathBuf) -> Result<Self, Failure> {
        let home = Home::at(path)?;
        // One may have outlived a killed gateway.
        home.control().shut_down().await;
        home.make("staging").await.map(|()| Self(Mutex::new(home)))
    }

    pub(crate) async fn hand_over(
        &self,
        real: &Home,
        id: RepoId,
        bundle: &[u8],
    ) -> Result<(), Failure> {
        let malformed = || Failure::Rejected("it is not a bundle".into());
        let (listed, pack) = bundle::open(bundle).ok_or_else(malformed)?;
        let home = self.0.lock().await;
        // A node with no memory of the last time announces nothing, and is asked for nothing.
        for part in ["node", "cobs", "storage"] {
            files::remove_folder(&home.path.join(part))?;
        }
        let (draft, own) = (Repo(home.path.join("draft")), real.repo(id));
        let outcome = async {
            unpack(&draft, &own, &listed, pack).await.map_err(rejected)?;
            serve(&home, real, id, &draft).await
        };
        let outcome = outcome.await;
        files::remove_folder(&draft.0).and(files::remove_folder(&home.storage()))?;
        outcome?;
        let why = "the node has found refs in it that their owner has not signed";
        let is_taken = own.has_taken(listed.namespaces.into_values()).await;
        is_taken.then_some(()).ok_or(Failure::Rejected(why.into()))
    }
}

/// Radicle asks for no refs by name but the identity and each `rad/id` and `rad/sigrefs`.
async fn unpack(draft: &Repo, own: &Repo, listed: &Tips, pack: &[u8]) -> Result<(), Failure> {
    files::remove_folder(&draft.0)?;
    draft.git(&["init", "--quiet", "--bare", "--template="], &[]).await?;
    let mut tips = own.tips().await?;
    if tips.identity.is_some() {
        let objects = own.0.join("objects").into_os_string();
        files::replace(&draft.0.join("objects/info/alternates"), objects.as_encoded_bytes())?;
    }
    draft.git(&["index-pack", "--stdin", "--fix-thin", "--threads=1"], pack).await?;
    tips.namespaces.extend(&listed.namespaces);
    let mut made =
        Vec::from_iter(tips.identity.or(listed.identity).map(|it| (IDENTITY.into(), it)));
    let lists = draft.signed_lists(tips.namespaces.values().copied()).await?;
    for ((node, tip), list) in tips.namespaces.into_iter().zip(lists) {
        let identity = refs(&list).find(|it| it.1 == IDENTITY.as_bytes());
        made.extend(identity.map(|(commit, _)| (namespaced(node, IDENTITY), commit)));
        made.push((namespaced(node, SIGREFS), tip));
    }
    let commands = String::from_iter(made.iter().map(|(name, it)| format!("create {name} {it}\n")));
    draft.git(&["update-ref", "--stdin"], commands.as_bytes()).await.map(drop)
}

async fn serve(home: &Home, real: &Home, id: RepoId, draft: &Repo) -> Result<(), Failure> {
    let (mut command, log) = (home.node((Ipv4Addr::LOCALHOST, 0).into()), home.path.join("log"));
    let output = File::create(&log).and_then(|file| Ok((file.try_clone()?, file)));
    let (output, errors) = output.map_err(Failure::file(&log))?;
    let node = command.env_remove("RAD_PASSPHRASE").stdout(output).stderr(errors).spawn();
    let mut node = node.map_err(|source| Failure::Program { program: "radicle-node", source })?;
    let (control, start) = (home.control(), Instant::now());
    let listener = loop {
        if let Ok(Some(listener)) = control.listener().await {
            break listener;
        }
        if start.elapsed() > START_DEADLINE || !matches!(node.try_wait(), Ok(None)) {
            let log = std::fs::read_to_string(&log).unwrap_or_default();
            let said = quoted(log.lines().last().unwrap_or("it does not start"));
            return Err(Failure::Failed { program: "the staging node", said });
        }
        sleep(control::POLL).await;
    };
    let (staging, place) = (control.node_id().await?, home.repo(id).0);
    control.seed(id).await?;
    std::fs::rename(&draft.0, &place).map_err(Failure::file(&place))?;
    real.control().hang_up(staging).await;
    real.control().connect(staging, listener).await?;
    let outcome = real.control().fetch(id, staging).await.map_err(rejected);
    real.control().hang_up(staging).await;
    let _ = node.kill().await;
    outcome
}
