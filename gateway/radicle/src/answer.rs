//! Answers another bridge's call. Until it has proved its node, it can do nothing but that.

use std::sync::Arc;

use lofleet_api::gateway::tunnel::Speed;
use lofleet_mesh::Call;
use tokio::io::DuplexStream;

use crate::bridges::Bridge;
use crate::meet::patiently;
use crate::wire::{self, Reply, Request};
use crate::{Failure, Service};

impl Service {
    pub(crate) async fn answer(&self, bridge: &Arc<Bridge>, call: Call) {
        let Ok((mut stream, speed)) = call.open().await else { return };
        let why = match self.serve(bridge, &mut stream, speed).await {
            Ok(()) | Err(Failure::Link(_)) => return,
            Err(Failure::Setup(why)) => why,
            Err(Failure::Malformed(_)) => "it does not know that request".into(),
            // The cause may name paths of this machine.
            Err(failure) => {
                tracing::warn!(bridge = %bridge.address, "cannot answer: {}", failure.describe());
                "it has failed, and its log says why".into()
            }
        };
        tracing::debug!(bridge = %bridge.address, "refused a call: {why}");
        let _ = patiently(speed, wire::write(&mut stream, &Reply::Refused(why))).await;
    }

    async fn serve(
        &self,
        bridge: &Arc<Bridge>,
        stream: &mut DuplexStream,
        speed: Speed,
    ) -> Result<(), Failure> {
        let request = patiently(speed, wire::read(stream)).await?;
        if !matches!(request, Request::Meet(_)) {
            let Some(known) = self.bridges.known(bridge.address) else {
                self.metrics.count_refusal("proof");
                return patiently(speed, wire::write(stream, &Reply::Unmet)).await;
            };
            self.takes(known.node).map_err(Failure::Setup)?;
        }
        match request {
            Request::Meet(meet) => {
                let reply = self.answer_meet(bridge, &meet).await?;
                patiently(speed, wire::write(stream, &reply)).await
            }
            Request::Tunnel => self.answer_tunnel(bridge, stream, speed).await,
            Request::Want(want) => self.answer_want(bridge, stream, speed, &want).await,
        }
    }
}
