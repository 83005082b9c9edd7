//! The admin API's client, [`AdminClient`], over HTTP or any other [`Transport`].

use std::error::Error;
use std::time::Duration;

use lofleet_wire::{AdminCall, AdminReply, Bytes, Digest, Peer, PubKey, Sha256};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::distribution::HeldBlob;
use crate::{
    Account, CopyReport, Erased, ErrorBody, Hosted, IssuedInvitation, ListedMember, ListedOverlay,
    Member, NewBackup, NewHosted, NewInvitation, OpenInvitation, Quota, Run, ScrubReport, Secret,
    Status, Usage, routes,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    /// A change may or may not have been made.
    #[error("cannot reach the broker's admin API")]
    Unreachable(#[source] Box<dyn Error + Send + Sync>),
    #[error("{message}")]
    Refused { status: u16, message: String },
    #[error("the answer does not come from a broker's admin API")]
    Malformed(#[source] serde_json::Error),
}

/// Carries one call to the admin API.
pub trait Transport {
    fn call(&self, call: AdminCall) -> impl Future<Output = Result<AdminReply, AdminError>> + Send;
}

/// The admin port, with the admin token.
#[derive(Clone)]
pub struct Http {
    base_url: String,
    token: String,
}

impl Http {
    /// `base_url` is the admin port's address, such as `http://127.0.0.1:3013`.
    pub fn new(base_url: &str, secret: &Secret) -> Self {
        Self::with_token(base_url, secret.admin_token())
    }

    pub fn with_token(base_url: &str, token: String) -> Self {
        Self { base_url: base_url.trim_end_matches('/').into(), token }
    }

    async fn send(&self, call: AdminCall) -> Result<AdminReply, Box<dyn Error + Send + Sync>> {
        // This is plain HTTP, but reqwest wants a provider, and would load the system's authorities.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // The token must not pass through a proxy that the environment names for other traffic.
        let client = reqwest::Client::builder().no_proxy().connect_timeout(CONNECT_TIMEOUT);
        let response = client
            .tls_certs_only([])
            .timeout(CALL_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none())
            .build()?
            .request(call.method.parse()?, format!("{}{}", self.base_url, call.path))
            .bearer_auth(&self.token)
            .header("content-type", "application/json")
            .body(call.body)
            .send()
            .await?;
        Ok(AdminReply { status: response.status().as_u16(), body: response.bytes().await? })
    }
}

impl Transport for Http {
    async fn call(&self, call: AdminCall) -> Result<AdminReply, AdminError> {
        self.send(call).await.map_err(AdminError::Unreachable)
    }
}

#[derive(Clone)]
pub struct AdminClient<T = Http>(T);

impl AdminClient {
    pub fn http(base_url: &str, secret: &Secret) -> Self {
        Self(Http::new(base_url, secret))
    }
}

impl<T: Transport> AdminClient<T> {
    pub fn new(transport: T) -> Self {
        Self(transport)
    }

    pub async fn status(&self) -> Result<Status, AdminError> {
        self.call("GET", routes::STATUS, Bytes::new()).await
    }

    /// Makes `members` the whole list of declared members. Whoever was on the last list and is not
    /// on this one is cut off, unless they also joined some other way. Their data stays.
    pub async fn set_listed_members(&self, members: &[ListedMember]) -> Result<(), AdminError> {
        self.call("PUT", routes::LISTED_MEMBERS, json(&members)?).await
    }

    /// Makes `overlays` the whole list of declared overlays. One that leaves it keeps its data.
    pub async fn set_listed_overlays(&self, overlays: &[ListedOverlay]) -> Result<(), AdminError> {
        self.call("PUT", routes::LISTED_OVERLAYS, json(&overlays)?).await
    }

    /// What the broker gives as the reason, if it answers that it is not ready.
    pub async fn why_not_ready(&self) -> Option<String> {
        match self.call::<()>("GET", routes::READY, Bytes::new()).await {
            Err(AdminError::Refused { message, .. }) => Some(message),
            _ => None,
        }
    }

    pub async fn invite(&self, new: &NewInvitation) -> Result<IssuedInvitation, AdminError> {
        self.call("POST", routes::INVITATIONS, json(new)?).await
    }

    pub async fn invitations(&self) -> Result<Vec<OpenInvitation>, AdminError> {
        self.call("GET", routes::INVITATIONS, Bytes::new()).await
    }

    pub async fn cancel_invitation(&self, id: Digest) -> Result<(), AdminError> {
        self.call("DELETE", &format!("{}/{id}", routes::INVITATIONS), Bytes::new()).await
    }

    pub async fn members(&self) -> Result<Vec<Account>, AdminError> {
        self.call("GET", routes::MEMBERS, Bytes::new()).await
    }

    /// Adds a member, or changes one's name and role.
    pub async fn set_member(&self, member: &Member) -> Result<(), AdminError> {
        self.call("POST", routes::MEMBERS, json(member)?).await
    }

    /// Their data stays.
    pub async fn remove_member(&self, key: PubKey) -> Result<(), AdminError> {
        self.call("DELETE", &format!("{}/{key}", routes::MEMBERS), Bytes::new()).await
    }

    pub async fn usage(&self) -> Result<Usage, AdminError> {
        self.call("GET", routes::USAGE, Bytes::new()).await
    }

    pub async fn set_member_quota(&self, key: PubKey, quota: Quota) -> Result<(), AdminError> {
        self.call("PUT", &format!("{}/{key}/quota", routes::MEMBERS), json(&quota)?).await
    }

    pub async fn set_overlay_quota(&self, id: Digest, quota: Quota) -> Result<(), AdminError> {
        self.call("PUT", &format!("{}/{id}/quota", routes::OVERLAYS), json(&quota)?).await
    }

    /// Drops an overlay's events, and everyone's holds in it. Call it until it is done.
    pub async fn erase_overlay(&self, id: Digest) -> Result<Erased, AdminError> {
        self.call("DELETE", &format!("{}/{id}", routes::OVERLAYS), Bytes::new()).await
    }

    pub async fn hosted(&self) -> Result<Vec<Hosted>, AdminError> {
        self.call("GET", routes::HOSTED, Bytes::new()).await
    }

    /// Shares an overlay with other brokers, or replaces the settings that an admin gave it.
    pub async fn host(&self, new: &NewHosted) -> Result<(), AdminError> {
        self.call("POST", routes::HOSTED, json(new)?).await
    }

    /// Stops sharing an overlay, whoever asked for it. Its data stays.
    pub async fn unhost(&self, id: Digest) -> Result<(), AdminError> {
        self.call("DELETE", &format!("{}/{id}", routes::HOSTED), Bytes::new()).await
    }

    /// The brokers that the global overlay knows to have an overlay.
    pub async fn find_overlay(&self, id: Digest) -> Result<Vec<Peer>, AdminError> {
        self.call("GET", &format!("{}/{id}", routes::GLOBAL), Bytes::new()).await
    }

    /// A page of the public blobs, in the order of their names. The last page is empty.
    pub async fn blobs(&self, after: Option<Sha256>) -> Result<Vec<HeldBlob>, AdminError> {
        let query = after.map(|after| format!("?after={after}")).unwrap_or_default();
        self.call("GET", &format!("{}{query}", routes::BLOBS), Bytes::new()).await
    }

    /// A pinned blob stays, whatever its uploaders and the cache's retention do.
    pub async fn set_pin(&self, blob: Sha256, is_pinned: bool) -> Result<(), AdminError> {
        let method = if is_pinned { "PUT" } else { "DELETE" };
        self.call(method, &format!("{}/{blob}/pin", routes::BLOBS), Bytes::new()).await
    }

    /// Drops a public blob, whoever holds it. One that a film or a release needs takes `force`.
    pub async fn remove_blob(&self, blob: Sha256, force: bool) -> Result<(), AdminError> {
        self.call("DELETE", &format!("{}/{blob}?force={force}", routes::BLOBS), Bytes::new()).await
    }

    pub async fn start_scrub(&self) -> Result<Run<ScrubReport>, AdminError> {
        self.call("POST", routes::SCRUB, Bytes::new()).await
    }

    pub async fn last_scrub(&self) -> Result<Run<ScrubReport>, AdminError> {
        self.call("GET", routes::SCRUB, Bytes::new()).await
    }

    pub async fn start_backup(&self, new: &NewBackup) -> Result<Run<CopyReport>, AdminError> {
        self.call("POST", routes::BACKUP, json(new)?).await
    }

    pub async fn last_backup(&self) -> Result<Run<CopyReport>, AdminError> {
        self.call("GET", routes::BACKUP, Bytes::new()).await
    }

    async fn call<R: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        body: Bytes,
    ) -> Result<R, AdminError> {
        let call = AdminCall { method: method.into(), path: path.into(), body };
        let AdminReply { status, body } = self.0.call(call).await?;
        if (200..300).contains(&status) {
            let body = if body.is_empty() { b"null" } else { &body[..] };
            return serde_json::from_slice(body).map_err(AdminError::Malformed);
        }
        let message = match serde_json::from_slice(&body) {
            Ok(ErrorBody { error }) => error,
            Err(_) => format!("the admin API answered with HTTP status {status}"),
        };
        Err(AdminError::Refused { status, message })
    }
}

fn json(value: &impl Serialize) -> Result<Bytes, AdminError> {
    serde_json::to_vec(value).map(Bytes::from).map_err(AdminError::Malformed)
}
