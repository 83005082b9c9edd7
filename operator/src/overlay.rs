//! The reconciler of an Overlay. It only reports: its Community's reconciler gives the brokers the
//! whole list of overlays, so a deleted one needs no finalizer.

mod resolve;

use std::{sync::Arc, time::Duration};

use kube::api::ObjectMeta;
use kube::runtime::controller::Action;
use kube::{Resource, ResourceExt};
use lofleet_api::{Hosted, PeerStatus};
use serde_json::json;
use tokio::time::{Instant, timeout};

use self::resolve::{MAX_OVERLAYS, Resolved};
pub(crate) use self::resolve::{TOKEN_KEY, list};
use crate::cache::Watched;
use crate::controller::{Context, RETRY};
use crate::kinds::Kind;
use crate::problem::{Problem, Reason, bounded};
use crate::resources::{Overlay, OverlayStatus, PeerState};
use crate::secrets::Secrets;
use crate::status::{Finding, READY, Report, ReportError};

/// Links send no events, so they are polled.
const POLL_INTERVAL: Duration = Duration::from_secs(15);
const SOON: Duration = Duration::from_secs(2);
const DEADLINE: Duration = Duration::from_secs(10);
const MAX_PEERS_IN_STATUS: usize = 64;

/// Wakes the Communities and Gateways that it may concern.
pub(crate) fn wake_hosts(context: &Context, overlay: &ObjectMeta) {
    let namespace = overlay.namespace.as_deref().unwrap_or_default();
    context.cache.communities(namespace).iter().for_each(|it| context.cache.wake(namespace, it));
    context.cache.wake_gateways(namespace);
}

pub(crate) async fn reconcile(
    watched: Arc<Watched<Overlay>>,
    context: Arc<Context>,
) -> Result<Action, ReportError> {
    context.cache.wait_until_filled().await;
    let overlay = match &watched.0 {
        Ok(overlay) => overlay,
        Err(why) => {
            Report::unreadable(Kind::OVERLAY, watched.meta(), &why.error).send(&context).await?;
            return Ok(Action::await_change());
        }
    };
    let (started, old) = (Instant::now(), overlay.status.clone().unwrap_or_default());
    if old.observed_generation != overlay.metadata.generation {
        wake_hosts(&context, &overlay.metadata);
    }
    let mut status = OverlayStatus {
        community: overlay.community().map(String::from),
        ..OverlayStatus::default()
    };
    let outcome =
        timeout(DEADLINE, look(overlay, &context, &mut status)).await.unwrap_or_else(|_| {
            Err(Reason::CommunityNotReady.because(format!(
                "the broker or the API server did not answer within {DEADLINE:?}"
            )))
        });
    let (hosting, linked, pause) = match outcome {
        Ok(None) => return Ok(Action::requeue(SOON)),
        Ok(Some(links)) => {
            let pause = if links.is_ok() { POLL_INTERVAL } else { RETRY / 2 };
            (Ok(("Hosted", "the Community hosts this spec")), Some(links), pause)
        }
        Err(problem) => {
            // A fault that may pass must not withdraw what other Overlays' links rest on.
            if !matches!(problem.reason, Reason::SecretMissing | Reason::SecretInvalid)
                && status.id.is_none()
            {
                (status.id, status.fingerprint) = (old.id, old.fingerprint);
            }
            let pause = if problem.reason == Reason::Starting { SOON } else { RETRY };
            (Err(problem), None, pause)
        }
    };
    let mut findings = vec![Finding::new(READY, hosting)];
    let linked = linked.map(|it| it.map(|()| ("Linked", "every peer in the spec is linked")));
    findings.extend(linked.map(|outcome| Finding::new("Linked", outcome)));
    context.metrics.reconciled(Kind::OVERLAY, findings[0].reason, started.elapsed());
    let (cached, facts) = (json!(overlay.status), json!(status));
    Report { kind: Kind::OVERLAY, resource: &overlay.metadata, cached, facts, findings }
        .send(&context)
        .await?;
    Ok(Action::requeue(pause))
}

/// Gives the state of the links once it is hosted, or `None` if it is too early to say anything.
async fn look(
    overlay: &Overlay,
    context: &Context,
    status: &mut OverlayStatus,
) -> Result<Option<Result<(), Problem>>, Problem> {
    let (cache, namespace) = (&context.cache, overlay.namespace().unwrap_or_default());
    let resolved =
        Resolved::of(overlay, &mut Secrets::new(&context.client, &namespace), cache).await?;
    (status.id, status.fingerprint) =
        (Some(resolved.id.to_string()), Some(resolved.fingerprint.clone()));
    let community = choose(status.community.as_deref(), &cache.communities(&namespace))?;
    status.community = Some(community.clone());

    let siblings = cache.overlays(&namespace, &community);
    let older = Vec::from_iter(siblings.iter().take_while(|it| it.uid() != overlay.uid()));
    if let Some(twin) = older.iter().find(|it| resolved.is_same_repository(it)) {
        let message = format!(
            "Overlay {} has the same token and Community, and only it applies",
            twin.name_any()
        );
        return Err(Reason::Duplicate.because(message));
    }
    if older.len() >= MAX_OVERLAYS {
        return Err(Reason::InvalidSpec
            .because(format!("a Community hosts at most {MAX_OVERLAYS} Overlays")));
    }

    let Some(broker) = cache.broker(&namespace, &community) else { return Ok(None) };
    let not_ready = || {
        Reason::CommunityNotReady
            .because(format!("Community {community} is paused, or has no broker that answers"))
    };
    let all = broker.ok_or_else(not_ready)?.hosted().await.map_err(|_| not_ready())?;
    let Some(hosted) = all.iter().find(|it| it.revision == Some(resolved.listed.revision)) else {
        cache.wake(&namespace, &community);
        return Err(
            Reason::Starting.because(format!("waiting for Community {community} to take it up"))
        );
    };
    Ok(Some(describe_links(resolved.peers, hosted, status)))
}

fn choose(named: Option<&str>, communities: &[String]) -> Result<String, Problem> {
    let message = match (named, communities) {
        (Some(name), _) if communities.iter().any(|it| it == name) => return Ok(name.into()),
        (None, [only]) => return Ok(only.clone()),
        (Some(name), _) => format!("there is no Community {name} in this namespace"),
        (None, []) => "there is no Community in this namespace".into(),
        (None, _) => "this namespace has several Communities; name one in spec.community".into(),
    };
    Err(Reason::NoCommunity.because(message))
}

fn describe_links(
    mut peers: Vec<PeerState>,
    hosted: &Hosted,
    status: &mut OverlayStatus,
) -> Result<(), Problem> {
    let number = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
    let named = peers.len();
    for PeerStatus { key, linked, mesh, backlog, problem, .. } in &hosted.peers {
        let key = Some(key.to_string());
        if *linked && peers.len() < MAX_PEERS_IN_STATUS && peers.iter().all(|it| it.key != key) {
            peers.push(PeerState { key: key.clone(), ..PeerState::default() });
        }
        for peer in peers.iter_mut().filter(|it| it.key == key) {
            (peer.linked, peer.mesh, peer.backlog) = (*linked, *mesh, number(*backlog));
            peer.problem = peer.problem.take().or(problem.clone().map(bounded));
        }
    }
    let faults = peers[..named].iter().filter(|it| !it.linked || it.problem.is_some()).map(|it| {
        format!(
            "{}: {}",
            it.name.as_deref().unwrap_or_default(),
            it.problem.as_deref().unwrap_or("not linked yet")
        )
    });
    let faults = Vec::from_iter(faults).join("; ");
    status.linked =
        Some(format!("{}/{}", peers.iter().filter(|it| it.linked).count(), peers.len()));
    status.backlog = Some(peers.iter().map(|it| it.backlog).fold(0, i64::saturating_add));
    (status.wanted_objects, status.peers) = (Some(number(hosted.wanted_objects)), peers);
    if faults.is_empty() { Ok(()) } else { Err(Reason::PeerUnlinked.because(faults)) }
}
