//! Passes what the store tells of to this replica's subscribers and to its hosted overlays.

use std::sync::Arc;

use lofleet_store::{Appended, Observer, Overlay, TopicId};
use lofleet_wire::PubKey;

use crate::federation::Hosts;
use crate::hub::Hub;

#[derive(Default)]
pub(crate) struct Observers {
    pub(crate) hub: Arc<Hub>,
    pub(crate) hosts: Arc<Hosts>,
}

impl Observer for Observers {
    fn appended(&self, run: Appended) {
        self.hub.handle_appended(run);
    }

    fn grew(&self, topic: TopicId) {
        self.hub.handle_growth(topic);
    }

    fn changed(&self, overlay: Overlay, topics: Option<&[PubKey]>) {
        self.hosts.handle_change(overlay, topics);
    }
}
