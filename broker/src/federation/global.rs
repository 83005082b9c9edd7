//! Takes part in the global overlay, and tells each overlay that opts in of the brokers found there.

use std::sync::Arc;
use std::time::Duration;

use lofleet_overlay::{Frame, Record, Remembered};
use lofleet_wire::{Digest, Peer};
use tokio::time::{Instant, sleep, timeout};

use super::dial::Target;
use super::host::Input;
use super::{Federation, Link};

const TICK: Duration = Duration::from_secs(1);
/// Rounds slow down to this while the overlays that opt in stay the same.
const LONGEST_ROUND: Duration = Duration::from_secs(60);
/// A sample holds 25 signatures to check, so a link's further ones are ignored for this long.
const LEAST_GAP: Duration = Duration::from_millis(400);
const MAX_FOUND: usize = 16;

/// When one link last brought a request, and an answer.
#[derive(Default)]
pub(super) struct Gossiper([Option<Instant>; 2]);

impl Gossiper {
    pub(super) fn handle_sample(
        &mut self,
        federation: &Federation,
        link: &Link,
        records: Vec<Record>,
        is_request: bool,
    ) {
        let last = &mut self.0[usize::from(is_request)];
        let is_due = last.is_none_or(|last| last.elapsed() >= LEAST_GAP);
        let Some(mut global) = federation.global.as_ref().filter(|_| is_due).map(|it| it.lock())
        else {
            return;
        };
        *last = Some(Instant::now());
        global.handle_sample(link.peer, records, federation.now());
        if is_request {
            link.send(&Frame::GossipReply(global.sample(federation.now())));
        }
    }
}

impl Federation {
    /// `None` if this broker takes no part in the global overlay.
    pub(crate) fn find_globally(&self, overlay: &Digest) -> Option<Vec<Peer>> {
        let global = self.global.as_ref()?.lock();
        let peers = global.find(overlay).into_iter().flat_map(|record| {
            record
                .addresses
                .iter()
                .map(|address| Peer { key: record.key, address: address.clone() })
        });
        Some(peers.collect())
    }
}

pub(super) async fn run(federation: Arc<Federation>) {
    let Some(global) = &federation.global else { return };
    let (mut listed, mut round, mut next) = (Vec::new(), TICK, Instant::now());
    loop {
        let hosts =
            Vec::from_iter(federation.hosts.all().into_iter().filter(|it| it.is_findable()));
        let mut overlays = Vec::from_iter(hosts.iter().map(|host| host.overlay.name));
        overlays.sort_unstable();
        if overlays != listed {
            global.lock().set_overlays(overlays.clone());
            (listed, round, next) = (overlays, TICK, Instant::now());
        }
        for host in hosts {
            let peer = |record: &Record| Remembered {
                key: record.key,
                addresses: record.addresses.clone(),
                advert: None,
            };
            let found = global
                .lock()
                .find(&host.overlay.name)
                .into_iter()
                .take(MAX_FOUND)
                .map(peer)
                .collect();
            host.tell(Input::Found(found));
        }
        let chosen = (Instant::now() >= next).then(|| global.lock().choose()).flatten();
        if let Some((peer, addresses, is_named)) = chosen {
            (next, round) = (Instant::now() + round, round.mul_f64(1.1).min(LONGEST_ROUND));
            let linking = federation.link_to(Target { peer, addresses, is_named });
            if let Ok(Ok(link)) = timeout(3 * TICK, linking).await {
                link.send(&Frame::Gossip(global.lock().sample(federation.now())));
            }
        }
        sleep(TICK).await;
    }
}
