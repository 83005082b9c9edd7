//! Finds the Secrets that a Community names, and its own: the one from which the brokers' identity
//! and at-rest keys derive.
//!
//! The operator makes that one only where there is no sign of data, and never changes its content.

use lofleet_api::Secret;
use lofleet_wire::Digest;
use serde_json::json;

use super::Pass;
use super::build::{AWS_KEYS, Desired, SECRET_KEY};
use crate::kinds::{Kind, name_of};
use crate::objects::{Wanted, hash};
use crate::problem::{Problem, Reason};
use crate::resources::S3;
use crate::secrets::{entry, stamp};

impl Pass<'_> {
    /// Sets `self.secret`, if there is one.
    pub(super) async fn find_secret(&mut self) -> Result<(), Problem> {
        let (object, key) = match &self.community.spec.secret_from {
            Some(given) => {
                let (name, key) = given.or_key(SECRET_KEY);
                (self.secrets.require(name, "spec.secretFrom").await?, key)
            }
            None => match self.secrets.find(&self.names.secret()).await? {
                Some(object) => (self.objects.usable(Kind::SECRET, object)?, SECRET_KEY),
                None => return Ok(()),
            },
        };
        let name = name_of(&object);
        let secret = Secret::decode(entry(&object, key)?).map_err(|_| {
            Reason::SecretInvalid.because(format!(
                "Secret {name} must hold the recovery kit, or 64 hex digits, under the key {key}"
            ))
        })?;
        if let Some(record) = self.record.as_ref().filter(|it| it.broker_key != secret.broker_key())
        {
            return Err(Reason::SecretInvalid.because(format!(
                "Secret {name} does not hold the secret of this Community's data, whose recovery \
                 kit has the broker key {}",
                record.broker_key
            )));
        }
        self.secret = Some(secret);
        Ok(())
    }

    pub(super) async fn make_secret(
        &mut self,
        desired: &Desired<'_>,
        has_volume: bool,
    ) -> Result<Secret, Problem> {
        let (name, layout) = (self.names.secret(), self.community.spec.layout());
        let lost = |place: &str| {
            Reason::SecretLost.because(format!(
                "Secret {name} is gone, and a new one could not read {place}; put the recovery \
                 kit in a Secret, and name that in spec.secretFrom"
            ))
        };
        if has_volume {
            return Err(lost(&format!("PersistentVolumeClaim {}", self.names.volume())));
        }
        if self.record.is_some() {
            return Err(lost(&format!("the data that ConfigMap {} tells of", self.names.record())));
        }
        if (layout.database || layout.bucket.is_some()) && !self.is_vacant(desired, layout).await? {
            return Err(lost("the data that is in the database or the bucket"));
        }
        let secret = Secret::generate();
        // With no owner at first: what a create has set, an apply cannot take away.
        let metadata = json!({"name": name, "labels": desired.kept()["labels"]});
        let object = json!({
            "apiVersion": "v1",
            "kind": Kind::SECRET.name,
            "metadata": metadata,
            "immutable": true,
            "stringData": {SECRET_KEY: secret.to_hex()},
        });
        self.objects.of(Kind::SECRET).create(&object).await?;
        Ok(self.secret.insert(secret).clone())
    }

    /// Has the secret that the operator made follow the deletion policy.
    pub(super) async fn mark_secret(&self, desired: &Desired<'_>) -> Result<(), Problem> {
        let Some(found) = self.objects.find(Kind::SECRET, &self.names.secret()).await? else {
            return Ok(());
        };
        let wanted = Wanted::new(
            Kind::SECRET,
            self.names.secret(),
            Some(json!({"metadata": desired.kept()})),
        );
        self.objects.apply(&wanted, Some(found)).await.map(drop)
    }

    /// Checks what the brokers need. The result changes when they must restart to read it again.
    pub(super) async fn stamp_references(&mut self) -> Result<String, Problem> {
        let spec = &self.community.spec;
        let mut stamps = Vec::new();
        if let Some(s3) = &spec.storage.s3 {
            stamps.extend(self.stamp_credentials(s3, "spec.storage.s3").await?);
        }
        if let Some((name, key)) = spec.database.as_ref().map(|it| it.url()) {
            let secret = self.secrets.require(name, "spec.database.urlFrom").await?;
            stamps.push(stamp(&secret, &entry(&secret, key)?));
        }
        if let Some(tls) = &spec.tls {
            let secret = self.secrets.require(&tls.certificate_from.name, "spec.tls").await?;
            entry(&secret, "tls.crt").and(entry(&secret, "tls.key"))?;
        }
        Ok(hash(&json!(stamps)))
    }

    pub(super) async fn stamp_credentials(
        &mut self,
        s3: &S3,
        field: &str,
    ) -> Result<Vec<Digest>, Problem> {
        let Some(from) = &s3.credentials_from else { return Ok(Vec::new()) };
        let secret = self.secrets.require(&from.name, field).await?;
        let stamp_key = |key: &&str| match entry(&secret, key)? {
            value if value.trim_ascii() == value => Ok(stamp(&secret, &value)),
            _ => Err(Reason::SecretInvalid.because(format!(
                "{key} of Secret {} starts or ends with a space or a line break; take that out",
                from.name
            ))),
        };
        AWS_KEYS.iter().map(stamp_key).collect()
    }
}
