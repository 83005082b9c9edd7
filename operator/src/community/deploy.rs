//! Applies a Community's objects, in an order that is safe to cut short.

use serde_json::Value;

use super::build::Desired;
use super::{Pass, observe};
use crate::kinds::{Kind, items};
use crate::labels;
use crate::objects::is_going;
use crate::problem::{Problem, Reason};

impl Pass<'_> {
    /// Succeeds once every broker serves the spec.
    pub(super) async fn deploy(&mut self) -> Result<(), Problem> {
        self.read_record().await?;
        self.find_secret().await?;
        let volume = self.find_volume().await?;
        self.check_layout(volume.as_ref())?;
        let mut desired =
            Desired::new(self.community, &self.context.config, self.stamp_references().await?);
        let key = match &self.secret {
            Some(secret) => secret.broker_key(),
            None => self.make_secret(&desired, volume.is_some()).await?.broker_key(),
        };
        desired.broker_key = Some(key);
        self.mark_secret(&desired).await?;

        // A refusal of one of these must not keep the brokers from running.
        let mut lesser = Ok(());
        if volume.is_some() {
            lesser = self.objects.apply(&desired.volume(), volume).await.map(drop);
        } else if self.community.spec.layout().needs_volume() {
            self.objects.apply(&desired.volume(), None).await?;
        }
        self.prepare(&desired, key).await?;
        desired.note_services(
            &self.objects.sync(&desired.service()).await?,
            &self.objects.sync(&desired.peer_service()).await?,
        );
        self.objects.sync(&desired.admin_service()).await?;
        for wanted in desired.extras() {
            lesser = lesser.and(self.objects.sync(&wanted).await.map(drop));
        }
        let (template, [other_kind, workload]) = desired.workloads();
        self.objects.sync(&other_kind).await?;
        let workload = self.objects.sync(&workload).await?;
        desired.describe(&mut self.status);

        let current = |pod: &Value| observe::is_ready(pod) && observe::is_from(pod, &template);
        let layout = self.community.spec.layout();
        if self.record.as_ref().is_none_or(|it| it.layout != layout)
            && observe::running(&self.pods, labels::BROKER).any(current)
        {
            self.write_record(&desired, key, None).await?;
        }
        self.remove_jobs().await?;
        lesser?;
        match observe::brokers(self.names, &workload, &template, &self.pods) {
            Err(problem) if matches!(problem.reason, Reason::Starting | Reason::BrokerFailed) => {
                Err(self.ask_why_not_ready(&template).await.unwrap_or(problem))
            }
            outcome => outcome,
        }
    }

    /// An admin who sets `Retain` may be about to delete a broken Community, so this waits for nothing.
    pub(super) async fn retain(&self) -> Result<(), Problem> {
        let (names, uid) = (self.names, self.community.metadata.uid.as_deref());
        for (kind, name) in [
            (Kind::VOLUME, names.volume()),
            (Kind::SECRET, names.secret()),
            (Kind::CONFIG_MAP, names.record()),
        ] {
            let object = self.objects.find(kind, &name).await?.unwrap_or_default();
            if items(&object["metadata"]["ownerReferences"])
                .any(|owner| owner["uid"].as_str() == uid)
            {
                self.objects.of(kind).disown(&object).await?;
            }
        }
        Ok(())
    }

    /// One that a move has left over may be deleted at any time.
    async fn find_volume(&self) -> Result<Option<Value>, Problem> {
        let name = self.names.volume();
        let layout =
            self.record.as_ref().map_or(self.community.spec.layout(), |it| it.source().clone());
        match layout.needs_volume() {
            true => self.objects.get(Kind::VOLUME, &name).await,
            false => Ok(self.objects.find(Kind::VOLUME, &name).await?.filter(|it| !is_going(it))),
        }
    }
}
