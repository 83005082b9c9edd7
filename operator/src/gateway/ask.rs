//! Asks a gateway's pod for its [`Status`].

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use lofleet_api::gateway::Status;
use lofleet_wire::text::describe;
use serde_json::Value;

use super::names::ADMIN_PORT;
use crate::pods::state;

const DEADLINE: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 256 * 1024;

/// A status, or why there is none.
pub(super) type Answer = Result<Status, String>;

/// `None` unless the program has started.
pub(super) async fn status(pod: &Value) -> Option<Answer> {
    let address = state::address(pod, ADMIN_PORT).filter(|_| state::has_started(pod))?;
    Some(get(address).await.map_err(|error| describe(&*error)))
}

async fn get(address: SocketAddr) -> Result<Status, Box<dyn Error + Send + Sync>> {
    // This is plain HTTP, but reqwest wants a provider, and would load the system's authorities.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(DEADLINE);
    let client = client.redirect(reqwest::redirect::Policy::none()).build()?;
    let response = client.get(format!("http://{address}/status")).send().await?;
    let (mut response, mut body) = (response.error_for_status()?, Vec::new());
    while let Some(chunk) = response.chunk().await? {
        body.extend(chunk);
        if body.len() > MAX_ANSWER_BYTES {
            return Err("its answer is too long".into());
        }
    }
    Ok(serde_json::from_slice(&body)?)
}
