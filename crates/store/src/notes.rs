//! Small sealed records about public data: [`Note`]s. One is replaced only by a later one.

use std::time::Duration;

use lofleet_wire::{Bytes, Digest, Wire};

use crate::clock::NEVER;
use crate::seal::Seal;
use crate::sql::query;
use crate::{Failure, Store, WriteError};

const MAX_NOTES_OF_A_KIND: usize = 16_384;

/// The numbers are stored.
#[derive(Clone, Copy, Debug)]
pub enum NoteKind {
    /// A Nostr event that this broker keeps on its relays.
    Announced = 0,
    /// One that it has read from a relay.
    Heard = 1,
    FilmKey = 2,
    Release = 3,
}

pub struct Note {
    pub sequence: u64,
    pub body: Bytes,
}

impl Store {
    /// Says whether it was later than the note of that name, if there was one.
    pub async fn put_note(
        &self,
        kind: NoteKind,
        name: &str,
        Note { sequence, body }: Note,
        lifetime: Option<Duration>,
    ) -> Result<bool, WriteError> {
        let (name, kind, clock) = (Digest::of(name.as_bytes()), kind as i64, self.0.clock);
        let sealed = Bytes::from(self.note_seal().close(&place(kind, name), &body));
        let expires = lifetime.map_or(NEVER, |lifetime| clock.after(lifetime));
        let upsert = "INSERT INTO notes VALUES ($1, $2, $3, $4, $5) ON CONFLICT (kind, name) \
            DO UPDATE SET sequence = $3, expires = $4, body = $5 \
            WHERE notes.sequence < $3 OR notes.expires <= $6 RETURNING sequence";
        let mut transaction = self.0.sql.begin().await?;
        let others =
            query!("SELECT count(*) FROM notes WHERE kind = $1 AND name <> $2", kind, name);
        if transaction.first(others).await? >= Some(MAX_NOTES_OF_A_KIND as u64) {
            transaction.roll_back().await?;
            return Err(WriteError::TooMany(MAX_NOTES_OF_A_KIND, "films and image tags"));
        }
        let upsert = query!(upsert, kind, name, sequence, expires, &sealed, clock.now());
        let is_later = transaction.first::<i64>(upsert).await?.is_some();
        transaction.commit().await?;
        Ok(is_later)
    }

    pub async fn note(&self, kind: NoteKind, name: &str) -> Result<Option<Note>, Failure> {
        let select = "SELECT name, sequence, body FROM notes \
                      WHERE kind = $1 AND name = $2 AND expires > $3";
        let select = query!(select, kind as i64, Digest::of(name.as_bytes()), self.0.clock.now());
        let row = self.0.sql.first(select).await?;
        row.map(|row| self.open_note(kind, row).ok_or(Failure::BadRow)).transpose()
    }

    /// Those that are not damaged, the latest first.
    pub async fn notes(&self, kind: NoteKind) -> Result<Vec<Note>, Failure> {
        let select = "SELECT name, sequence, body FROM notes \
                      WHERE kind = $1 AND expires > $2 ORDER BY sequence DESC";
        let rows = self.0.sql.all(query!(select, kind as i64, self.0.clock.now())).await?;
        Ok(rows.into_iter().filter_map(|row| self.open_note(kind, row)).collect())
    }

    fn open_note(
        &self,
        kind: NoteKind,
        (name, sequence, sealed): (Digest, u64, Bytes),
    ) -> Option<Note> {
        let encoded = self.note_seal().open(&place(kind as i64, name), sealed.into())?;
        Some(Note { sequence, body: Bytes::from_bytes(encoded).ok()? })
    }

    fn note_seal(&self) -> Seal<'_> {
        Seal { context: "Lofleet note v1", key: &self.0.key }
    }
}

fn place(kind: i64, name: Digest) -> Vec<u8> {
    [&kind.to_le_bytes()[..], &name.0].concat()
}
