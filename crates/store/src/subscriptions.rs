//! Standing subscriptions: the topics that an account wants its broker to keep up with.

use lofleet_wire::PubKey;
use lofleet_wire::limits::MAX_STANDING_SUBSCRIPTIONS;

use crate::ledger::Ledger;
use crate::sql::query;
use crate::{Author, Failure, LoginId, Store, WriteError, notices};

impl Store {
    pub async fn subscribe(&self, author: Author, topic: PubKey) -> Result<(), WriteError> {
        let mut transaction = self.0.sql.begin().await?;
        Ledger::lock(&mut transaction, [author]).await?;
        let insert = "INSERT INTO subscriptions VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        transaction.run(query!(insert, author.account, author.overlay.id, topic)).await?;
        let count = query!("SELECT count(*) FROM subscriptions WHERE account = $1", author.account);
        if transaction.first(count).await? > Some(MAX_STANDING_SUBSCRIPTIONS as u64) {
            transaction.roll_back().await?;
            return Err(WriteError::TooMany(MAX_STANDING_SUBSCRIPTIONS, "standing subscriptions"));
        }
        Ok(notices::commit_overlay_change(&self.0, transaction, author.overlay.id).await?)
    }

    pub async fn unsubscribe(&self, author: Author, topic: PubKey) -> Result<(), Failure> {
        let delete = "DELETE FROM subscriptions WHERE account = $1 AND overlay = $2 AND topic = $3";
        self.0.sql.write(query!(delete, author.account, author.overlay.id, topic)).await
    }

    pub async fn subscription_count(&self) -> Result<u64, Failure> {
        Ok(self.0.sql.first(query!("SELECT count(*) FROM subscriptions")).await?.unwrap_or(0))
    }

    /// Ends a login's join, and the account's subscriptions in the overlay. Its holds stay.
    pub async fn leave(&self, author: Author, login: LoginId) -> Result<(), Failure> {
        let mut transaction = self.0.sql.begin().await?;
        let delete = "DELETE FROM subscriptions WHERE account = $1 AND overlay = $2";
        transaction.run(query!(delete, author.account, author.overlay.id)).await?;
        let delete = "DELETE FROM joins WHERE login = $1 AND name = $2";
        transaction.run(query!(delete, login, author.overlay.name)).await?;
        transaction.commit().await
    }
}
