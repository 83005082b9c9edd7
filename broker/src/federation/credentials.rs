//! The passes that brokers show to one another: which this one shows, and what a peer's are worth.

use lofleet_membership::Admission;
use lofleet_overlay::MAX_CREDENTIALS;
use lofleet_store::{Failure, Hosting, Request, Rules, Sponsor};
use lofleet_wire::limits::MAX_PASS_BYTES;
use lofleet_wire::{Credential, Digest, Pass, PubKey, Wire};

use super::{Federation, Host};

pub(super) fn is_admitted(rules: &Rules, credential: &Credential) -> bool {
    matches!(rules.roster.admits(&credential.pass), Admission::Member(_))
}

/// Whether they are within the limits, and all of them hold for `broker`.
pub(super) fn are_sound(credentials: &[Credential], overlay: &Digest, broker: &PubKey) -> bool {
    let holds =
        |it: &Credential| it.pass.to_bytes().len() <= MAX_PASS_BYTES && it.is_for(overlay, broker);
    credentials.len() <= MAX_CREDENTIALS && credentials.iter().all(holds)
}

impl Host {
    /// Whether a peer that has shown these passes belongs in the overlay.
    pub(super) fn admits(&self, rules: &Rules, peer: &PubKey, passes: &[Pass]) -> bool {
        !rules.is_governed()
            || matches!(rules.admits(passes), Admission::Member(_))
            || (!rules.has_removals && self.is_inherited(peer))
    }

    /// Whether an admin shared the overlay's predecessor, and this peer had it then. Its token had no
    /// pass, and nothing says whose peer it is, so it stays only until somebody is removed.
    pub(super) fn is_inherited(&self, peer: &PubKey) -> bool {
        let hosting = self.hosting();
        hosting.payer().is_none() && hosting.inherited_peers.contains(peer)
    }
}

impl Federation {
    /// One credential that the rules admit, or else those that a peer's rules might.
    pub(super) async fn choose_credentials(
        &self,
        hosting: &Hosting,
        rules: &Rules,
    ) -> Result<Vec<Credential>, Failure> {
        let own = |pass| Credential { pass, endorsement: None };
        if rules.is_governed()
            && let Some(pass) = self.store.admitted_broker_pass(hosting.overlay, rules).await?
        {
            return Ok(vec![own(pass)]);
        }
        let given = hosting.requests.values().flat_map(|request| &request.credentials);
        if let Some(admitted) = given.clone().find(|it| is_admitted(rules, it)) {
            return Ok(vec![admitted.clone()]);
        }
        let latest = self.store.latest_broker_passes(hosting.overlay, MAX_CREDENTIALS).await?;
        let mut all = Vec::from_iter(given.cloned().chain(latest.into_iter().map(own)));
        all.sort_by_cached_key(|it| rules.roster.admits(&it.pass) == Admission::Removed);
        all.truncate(MAX_CREDENTIALS);
        Ok(all)
    }

    /// What an edge gives to its upstream: those of its credentials that its own members made for it.
    pub(super) fn endorse(
        &self,
        credentials: &[Credential],
        overlay: &Digest,
        upstream: &PubKey,
    ) -> Vec<Credential> {
        let own = credentials.iter().filter(|it| it.endorsement.is_none());
        own.map(|it| Credential::endorsed(it.pass.clone(), overlay, &self.key, upstream)).collect()
    }

    /// Keeps what an edge has endorsed with its request, so that both end together.
    pub(super) async fn handle_endorsement(
        &self,
        host: &Host,
        edge: PubKey,
        credentials: Vec<Credential>,
    ) {
        let (sponsor, directory) = (Sponsor::Member(edge), self.store.directory());
        let request = directory.hosting(host.overlay).and_then(|it| it.requests.get(&sponsor));
        if let Some(request) = request
            && are_sound(&credentials, &host.overlay.name, &self.key.public())
            && let Err(error) =
                self.store.host(sponsor, Request { credentials, ..request.clone() }).await
        {
            tracing::warn!(peer = %edge, "cannot keep an edge's passes: {error}");
        }
    }
}
