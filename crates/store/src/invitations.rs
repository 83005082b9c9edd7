//! Single-use invitations. Only a hash of each code is kept.

use std::time::SystemTime;

use lofleet_wire::{Digest, PubKey, SymKey};

use crate::clock::seconds;
use crate::sql::query;
use crate::{Failure, Role, Store, accounts};

fn hash(code: &SymKey) -> Digest {
    Digest(SymKey::derive("Lofleet invitation code v1", &[&code.0]).0)
}

impl Store {
    /// Returns the new invitation's code.
    pub async fn invite(
        &self,
        name: &str,
        role: Role,
        expires: SystemTime,
    ) -> Result<SymKey, Failure> {
        let code = SymKey::generate(&mut rand::rng());
        let insert = "INSERT INTO invitations VALUES ($1, $2, $3, $4)";
        self.0.sql.write(query!(insert, hash(&code), name, role as i64, seconds(expires))).await?;
        Ok(code)
    }

    /// Enrols `user` and uses the invitation up. An unknown, used or expired code does nothing.
    pub async fn redeem(&self, code: &SymKey, user: PubKey) -> Result<(), Failure> {
        let (hash, now) = (hash(code), self.0.clock.now());
        // A stranger's guess must not cost a write.
        let select = "SELECT role FROM invitations WHERE code_hash = $1 AND expires > $2";
        if self.0.sql.first::<i64>(query!(select, hash, now)).await?.is_none() {
            return Ok(());
        }
        let mut transaction = self.begin_change().await?;
        let take =
            query!("DELETE FROM invitations WHERE code_hash = $1 RETURNING name, role", hash);
        if let Some((name, role)) = transaction.first::<(String, i64)>(take).await? {
            let role = Role::from_column(role).unwrap_or(Role::Member);
            accounts::enrol(&mut transaction, user, &name, role).await?;
        }
        self.commit_change(transaction).await
    }
}
