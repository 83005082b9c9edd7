//! Single-use invitations. Only a hash of each code is kept.

use std::time::SystemTime;

use lofleet_wire::{Digest, PubKey, SymKey};

use crate::clock::seconds;
use crate::sql::query;
use crate::{Failure, Role, Store, accounts};

/// The most invitations that are listed.
const MAX_LISTED: i64 = 4096;

/// An invitation that has not been used.
#[derive(Debug)]
pub struct OpenInvitation {
    /// Does not lead back to the code.
    pub id: Digest,
    pub name: String,
    pub role: Role,
    /// Unix seconds.
    pub expires: u64,
}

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

    pub async fn invitations(&self) -> Result<Vec<OpenInvitation>, Failure> {
        let select = "SELECT code_hash, name, role, expires FROM invitations WHERE expires > $1 \
                      ORDER BY expires, code_hash LIMIT $2";
        let rows = self.0.sql.all(query!(select, self.0.clock.now(), MAX_LISTED)).await?;
        let open = |(id, name, role, expires)| {
            Some(OpenInvitation { id, name, role: Role::from_column(role)?, expires })
        };
        Ok(rows.into_iter().filter_map(open).collect())
    }

    pub async fn cancel_invitation(&self, id: Digest) -> Result<(), Failure> {
        self.0.sql.write(query!("DELETE FROM invitations WHERE code_hash = $1", id)).await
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
