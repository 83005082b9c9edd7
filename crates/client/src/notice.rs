//! A [`Notice`]: something that is held back or needs a person, with why and what to do.

use std::fmt;

use lofleet_wire::{BrokerUrl, PubKey, Role};

use crate::replica::{brokers, events, intents, repos};
use crate::{Repository, Skew, StorageError};

/// Its `Display` is a sentence for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The repository was made by version 0.1, and has not reached a broker since.
    AwaitsUpgrade,
    /// This device cannot read or send everything until [`crate::Client::unlock`] and a sync.
    NeedsPassword,
    /// The repository is only on these brokers now.
    Moved(Vec<BrokerUrl>),
    /// This broker had no room at the last sync, and said so in these words.
    Full(BrokerUrl, String),
    /// At the last sync, this device's clock differed from this broker's.
    Clock(BrokerUrl, Skew),
    /// For an owner: an admin has removed this member's account.
    LostAccount(PubKey),
    /// Why a queued decision was given up, in the last week.
    Abandoned(String),
    /// So many of this device's changes stay here, since its user may no longer write.
    NotWriter(u64),
    /// So many events are under keys that nobody has passed to this device yet.
    AwaitsKeys(u64),
    /// So many events build on commits, or have bodies, that have not arrived.
    AwaitsCommits(u64),
}

impl Repository {
    /// What the replica knows to be held back. No broker is asked.
    pub async fn notices(&self) -> Result<Vec<Notice>, StorageError> {
        let (repo, user, now) = (self.stored.row, self.client.user, self.client.now());
        let notices = self.replica().read(move |db| {
            let (summary, mut all) = (repos::summary(db, repo)?, Vec::new());
            let is_in = !summary.is_revoked && !summary.is_deleted;
            all.extend((is_in && repos::at(db, repo)?.secret.is_none()).then_some(Notice::AwaitsUpgrade));
            all.extend((is_in && summary.needs_password).then_some(Notice::NeedsPassword));
            if brokers::in_use(db, repo)?.is_empty() && !brokers::hosts(db, repo)?.is_empty() {
                all.push(Notice::Moved(summary.elsewhere.clone()));
            }
            for host in brokers::in_use(db, repo)?.into_iter().filter(|_| is_in) {
                let skew = Some(brokers::skew(db, host.row)?).filter(|it| it.0 != 0);
                all.extend(skew.map(|skew| Notice::Clock(host.broker.url.clone(), skew)));
                all.extend(brokers::problem(db, host.row)?.map(|why| Notice::Full(host.broker.url, why)));
            }
            if summary.role(&user) == Some(Role::Owner) {
                let departed = summary.departed.iter().filter(|it| summary.role(it).is_some());
                all.extend(departed.copied().map(Notice::LostAccount));
            }
            all.extend(intents::abandoned(db, repo, now)?.into_iter().map(Notice::Abandoned));
            let sql = "SELECT count(*) FROM commits INDEXED BY unsent_commits JOIN changes ON commit_row = commits.row
                WHERE commits.repo = ? AND unsent NOTNULL AND NOT counts AND commits.dropped ISNULL AND source = 0";
            let held = db.value::<i64>(sql, [repo])?.unwrap_or(0) as u64;
            let (keys, commits) = events::count_waiting(db, repo)?;
            let counts = [(held, Notice::NotWriter(held)), (keys, Notice::AwaitsKeys(keys)), (commits, Notice::AwaitsCommits(commits))];
            all.extend(counts.into_iter().filter(|it| is_in && it.0 > 0).map(|it| it.1));
            Ok(all)
        });
        notices.await
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AwaitsUpgrade => f.write_str("it is upgraded from version 0.1 at its next sync, and until then makes no links or compactions; if this stays, ask an owner for a new link"),
            Self::NeedsPassword => f.write_str("this device lacks a key that only your password gives; `lofleet sync` asks for it"),
            Self::Moved(urls) => write!(f, "an owner has moved it to {}; log in there", crate::error::list(urls)),
            Self::Full(url, why) => write!(f, "changes wait for room at {url}: {why}"),
            Self::Clock(url, Skew(seconds)) => {
                let (minutes, side) = ((seconds.unsigned_abs() + 30) / 60, if *seconds > 0 { "ahead of" } else { "behind" });
                let units = [(24 * 60, "days"), (60, "hours")].into_iter().find(|it| minutes >= 2 * it.0);
                let (unit, name) = units.unwrap_or((1, "minutes"));
                write!(f, "this device's clock is {} {name} {side} that of {url}; the broker's counts while you are online, so set the wrong one right", minutes / unit)
            }
            Self::LostAccount(key) => {
                write!(f, "an admin has removed the account of {key}, who is still a member; `lofleet repo revoke` ends that")
            }
            Self::Abandoned(reason) => f.write_str(reason),
            Self::NotWriter(count) => {
                write!(f, "{count} of your changes are set aside, since you may no longer write; they are sent if an owner lets you again")
            }
            Self::AwaitsKeys(count) => write!(f, "{count} updates wait for a key, which comes when a member who has it syncs"),
            Self::AwaitsCommits(count) => {
                write!(f, "{count} updates wait for earlier ones, which come when a member who has them syncs")
            }
        }
    }
}
