//! Calls another bridge, and meets it: each shows its proof, and the caller learns the other's catalogue.

use std::time::Duration;

use lofleet_api::gateway::radicle::{MAX_BRIDGES, NodeId};
use lofleet_api::gateway::tunnel::Speed;
use lofleet_wire::Wire;
use tokio::io::DuplexStream;
use tokio::time::{Instant, timeout};

use crate::Service;
use crate::bridges::Bridge;
use crate::failure::{Failure, quoted};
use crate::wire::{self, Meet, Met, Proof, Reply, Request};

const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const FAST_PATIENCE: Duration = Duration::from_secs(600);
/// The other end may have to wait out its duty cycle. A link that is lost ends its streams sooner.
const RADIO_PATIENCE: Duration = Duration::from_secs(2 * 3600);

/// Waits for one step of a stream.
pub(crate) async fn patiently<T>(
    speed: Speed,
    step: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let patience = speed.radio.map_or(FAST_PATIENCE, |_| RADIO_PATIENCE);
    timeout(patience, step).await.unwrap_or(Err(Failure::Link("it has fallen silent".into())))
}

pub(crate) fn out_of_turn() -> Failure {
    Failure::Link("its answer is not one to the request".into())
}

/// Sends a request, and waits for a reply that is no refusal.
pub(crate) async fn ask(
    bridge: &Bridge,
    stream: &mut DuplexStream,
    speed: Speed,
    request: &Request,
) -> Result<Reply, Failure> {
    let exchange = async {
        wire::write(stream, request).await?;
        wire::read(stream).await
    };
    match patiently(speed, exchange).await? {
        Reply::Refused(why) => Err(Failure::Refused(quoted(&why))),
        Reply::Unmet => {
            bridge.change(|state| state.is_current = false);
            Err(Failure::Refused("it has no proof from this gateway".into()))
        }
        reply => Ok(reply),
    }
}

impl Service {
    /// A bridge that cannot be reached has to be met again.
    pub(crate) async fn call(&self, bridge: &Bridge) -> Result<(DuplexStream, Speed), Failure> {
        let call = self.mesh.call(bridge.address).await.open().await;
        bridge.change(|state| match &call {
            Ok((_, speed)) => state.handle_speed(*speed),
            Err(_) => (state.speed, state.is_current) = (None, false),
        });
        call.map_err(Failure::Link)
    }

    /// Whether this bridge is for `node`, and if not, why.
    pub(crate) fn takes(&self, node: NodeId) -> Result<(), String> {
        let listed = &self.config.nodes;
        let why = match () {
            () if node == self.node_id() => "is this bridge's own node",
            () if !listed.is_empty() && !listed.contains(&node) => "is not among `radicle.nodes`",
            () if self.holdings.borrow().policies.blocks(&node) => "is blocked",
            () => return Ok(()),
        };
        Err(format!("{node} {why}"))
    }

    /// From here on the bridge is known, and gets signals.
    async fn admit(&self, bridge: &Bridge, proof: &Proof) -> Result<(), Failure> {
        let refuse = |reason, why: String| {
            self.metrics.count_refusal(reason);
            Failure::Setup(why)
        };
        let Some(node) = proof.node_of(bridge.address) else {
            let why =
                format!("{} has not named the gateway {}", NodeId(proof.node), bridge.address);
            return Err(refuse("proof", why));
        };
        self.takes(node).map_err(|why| refuse("unlisted", why))?;
        if !self.bridges.remember(bridge.address, node) {
            let why = format!("there are {MAX_BRIDGES} bridges already; `radicle.nodes` chooses");
            return Err(refuse("limit", why));
        }
        self.mesh.host(bridge.address, true).await;
        Ok(())
    }

    pub(crate) async fn meet(&self, bridge: &Bridge) -> Result<(), Failure> {
        bridge.change(|state| state.is_meeting = true);
        let outcome = self.exchange_proofs(bridge).await;
        let mut state = bridge.state.lock();
        state.is_meeting = false;
        match outcome {
            Ok((speed, met)) => {
                met.catalogue.into_iter().for_each(|it| state.offers.handle_catalogue(it));
                state.offers.encourage(speed.radio.is_none());
                (state.speed, state.problem) = (Some(speed), None);
                (state.meeting, state.registering, state.yielding_since) = Default::default();
                Ok(())
            }
            Err(failure) => {
                (state.speed, state.is_current) = (None, false);
                state.problem = Some(failure.describe());
                state.meeting.put_off(Instant::now(), LONGEST_PAUSE);
                Err(failure)
            }
        }
    }

    async fn exchange_proofs(&self, bridge: &Bridge) -> Result<(Speed, Met), Failure> {
        let (mut stream, speed) = self.call(bridge).await?;
        let meet = {
            let mut state = bridge.state.lock();
            state.is_current = true;
            Meet { proof: self.proof.clone(), knows: state.offers.digest() }
        };
        let Reply::Met(met) = ask(bridge, &mut stream, speed, &Request::Meet(meet)).await? else {
            return Err(out_of_turn());
        };
        self.admit(bridge, &met.proof).await.map(|()| (speed, met))
    }

    pub(crate) async fn answer_meet(&self, bridge: &Bridge, meet: &Meet) -> Result<Reply, Failure> {
        self.admit(bridge, &meet.proof).await?;
        bridge.change(|state| state.meeting = Default::default());
        let catalogue = Some(self.holdings.borrow().catalogue());
        let catalogue = catalogue.filter(|it| wire::digest(&it.to_bytes()) != meet.knows);
        Ok(Reply::Met(Met { proof: self.proof.clone(), catalogue }))
    }
}
