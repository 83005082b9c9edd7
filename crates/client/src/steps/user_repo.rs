//! The user repository, through which a user's devices tell one another of repositories and brokers.
//!
//! The user is its only member. Any of their devices can write to it, a stolen one too, so whatever
//! takes something away is signed with the user's own key.

use std::collections::BTreeMap;

use lofleet_repo::{Kind, MAIN_BRANCH, SignedDevices, Ticket, v1};
use lofleet_wire::{BrokerUrl, Enrolment, Keypair, PubKey, Role, Sig, Wire, choice, record};

use super::Written;
use super::append::Draft;
use super::tickets::{self, Bearer};
use crate::replica::keyring::{self, WorkingKey};
use crate::replica::repos::{self, Column, Repo, Seat, Summary};
use crate::replica::{Db, Stored, Tx, brokers, views};
use crate::{Broker, Position, RepositoryError, Trust};

/// How many names are tried for a repository whose own is taken on this device.
const MAX_RENAMES: u32 = 100;
const NAME_DOMAIN: &[u8] = b"Lofleet device name v2\0";
const LEFT_DOMAIN: &[u8] = b"Lofleet left v2\0";

choice! {
    /// The `ops` of one change. Taking one twice changes nothing.
    pub(crate) enum Entry {
        0 => DeviceV1(Named),
        1 => WorkingKey(WorkingKey),
        2 => Login(Login),
        3 => RepositoryV1(v1::Ticket),
        4 => Repository(Ticket),
        5 => Device(Enrolled),
        6 => Devices(SignedDevices),
        7 => Rename(Named),
        /// No device that lacks the repository is to take it up.
        8 => Left(Left),
    }
}

record! {
    pub(crate) struct Named {
        pub(crate) key: PubKey,
        pub(crate) name: String,
    }

    pub(crate) struct Enrolled {
        pub(crate) device: Named,
        pub(crate) consent: Sig,
        /// The device's, of its name.
        sig: Sig,
    }

    pub(crate) struct Login {
        key: PubKey,
        url: BrokerUrl,
        trust: Trust,
    }

    pub(crate) struct Left {
        repository: PubKey,
        sig: Sig,
    }
}

impl From<Broker> for Login {
    fn from(Broker { key, url, trust }: Broker) -> Self {
        Self { key, url, trust }
    }
}

impl From<Login> for Broker {
    fn from(Login { key, url, trust }: Login) -> Self {
        Self { key, url, trust }
    }
}

impl Enrolled {
    pub(crate) fn new(device: &Keypair, user: &PubKey, name: String) -> Self {
        let consent = Enrolment::consent(device, user);
        let sig = device.sign(&[NAME_DOMAIN, &consent.0, name.as_bytes()].concat());
        Self { device: Named { key: device.public(), name }, consent, sig }
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.device.key.verifies(
            &[NAME_DOMAIN, &self.consent.0, self.device.name.as_bytes()].concat(),
            &self.sig,
        )
    }
}

impl Left {
    pub(crate) fn new(user: &Keypair, repository: PubKey) -> Self {
        Self { repository, sig: user.sign(&[LEFT_DOMAIN, &repository.0].concat()) }
    }

    fn is_signed_by(&self, user: &PubKey) -> bool {
        user.verifies(&[LEFT_DOMAIN, &self.repository.0].concat(), &self.sig)
    }
}

/// Its keys derive from the user's, so a recovery phrase is enough to find it, and setting devices up
/// twice leads to the same one. Its first sync finds out whether it was begun in version 1.
pub(crate) fn start(tx: &mut Tx, user: &Keypair) -> Stored<()> {
    let ticket = v1::Ticket::of_user(user);
    let repo = Repo {
        row: 0,
        id: ticket.id,
        name: String::new(),
        parent: None,
        overlay: ticket.overlay,
        secret: None,
    };
    let repo = repos::insert(tx.db, repo, &[])?;
    let known = Summary {
        members: vec![Seat { user: user.public(), role: Role::Owner }],
        ..Summary::default()
    };
    Column::Upgrade.set(tx.db, repo.row, Some(&tickets::unread(ticket, known)))?;
    brokers::adopt_repos(tx.db)?;
    tx.on(repo.row, |work| work.settle())
}

/// Does nothing for a user who has not set up devices.
pub(crate) fn record(tx: &mut Tx, entry: &Entry) -> Written<()> {
    let Some(repo) = repos::users(tx.db)? else { return Ok(()) };
    let draft = Draft::new(Kind::Change, MAIN_BRANCH, tx.now, entry.to_bytes());
    tx.on(repo.row, |work| work.append(draft).map(drop))
}

/// Tells the other devices of a repository and its brokers.
pub(crate) fn record_repo(tx: &mut Tx, repo: &Repo) -> Written<()> {
    if repo.is_users() || tx.keys.device.is_none() {
        return Ok(());
    }
    let entry = tx.on(repo.row, |work| match repos::upgrade(work.db, repo.row)? {
        None => work.ticket().map(Entry::Repository),
        Some(upgrade) => {
            let name = repo.name.rsplit('/').next().unwrap_or_default().into();
            Ok(Entry::RepositoryV1(v1::Ticket { name, brokers: work.hints()?, ..upgrade.ticket }))
        }
    })?;
    record(tx, &entry)
}

/// Signs the list of the user's devices, with these changes, for every repository that is here.
pub(crate) fn vouch(tx: &mut Tx, own: &Keypair, removed: &[PubKey]) -> Written<()> {
    let (mut list, device) = (keyring::devices(tx.db)?, tx.keys.device_key().public());
    let working = tx.keys.working_keys().into_iter().map(|key| key.public());
    for key in removed.iter().copied().chain(working.filter(|_| !removed.is_empty())) {
        list.kept.retain(|kept| *kept != key);
        list.removed.extend((!list.removed.contains(&key)).then_some(key));
    }
    list.kept.extend(
        (!list.kept.contains(&device) && !list.removed.contains(&device)).then_some(device),
    );
    list.kept.sort_unstable();
    list.removed.sort_unstable();
    let (most_kept, most_removed) =
        (lofleet_wire::limits::MAX_DEVICES, lofleet_wire::limits::MAX_REMOVED_DEVICES);
    if list.kept.len() > most_kept || list.removed.len() > most_removed {
        return Err(crate::WriteError::TooLarge(
            format!("a user has at most {most_kept} devices, and removes at most {most_removed}")
                .into(),
        ));
    }
    let mut secrets = Vec::new();
    for repo in repos::all(tx.db)? {
        let upgrade = repos::upgrade(tx.db, repo.row)?;
        secrets.extend(repo.secret.or_else(|| upgrade?.ticket.secret()));
    }
    let signed = SignedDevices::new(own, list, &secrets);
    if keyring::device_lists(tx.db)?.contains(&signed) {
        Ok(())
    } else {
        record(tx, &Entry::Devices(signed))
    }
}

/// The entries after a position, or all if the view has started over, and the position after them.
pub(crate) fn entries(db: &Db, repo: &Repo, after: Position) -> Stored<(Vec<Entry>, Position)> {
    let Some(view) = views::find(db, repo.row, &MAIN_BRANCH)? else {
        return Ok((Vec::new(), after));
    };
    let rest = |after| view.rest(db, after, std::time::UNIX_EPOCH);
    let changes =
        rest(after)?.map_or_else(|| rest(Position::START), |changes| Ok(Some(changes)))?;
    let entries =
        changes.into_iter().flatten().filter_map(|change| Entry::from_bytes(change.ops).ok());
    Ok((entries.collect(), Position(view.end as u64)))
}

/// Acts on the entries that this device has not read yet.
pub(super) fn absorb(tx: &mut Tx, repo: &Repo) -> Stored<()> {
    let Some(mut device) = tx.keys.device.clone() else { return Ok(()) };
    let (entries, position) = entries(tx.db, repo, Position(device.position))?;
    if position.0 == device.position {
        return Ok(());
    }
    let (user, mut left) = (device.user, BTreeMap::new());
    for (place, entry) in entries.iter().enumerate() {
        match entry {
            Entry::WorkingKey(new @ WorkingKey { seed, delegation })
                if (delegation.user, delegation.key) == (user, Keypair::new(seed).public())
                    && delegation.is_signed()
                    && !device.working.contains(new) =>
            {
                device.working.push(new.clone());
                repos::set_all_due(tx.db)?;
            }
            Entry::Left(it) if it.is_signed_by(&user) => _ = left.insert(it.repository, place),
            _ => {}
        }
    }
    device.working.sort_by_key(|working| working.delegation.recency());
    device.position = position.0;
    device.save(tx.db)?;
    tx.keys.device = Some(device);
    for (place, entry) in entries.into_iter().enumerate() {
        let is_current =
            |id: &PubKey| *id != repo.id && left.get(id).is_none_or(|&left| left < place);
        match entry {
            Entry::Login(login) => _ = tickets::take_login(tx, &login.into())?,
            Entry::Devices(signed) if signed.is_signed_by(&user) => {
                keyring::add_device_list(tx.db, &signed)?
            }
            Entry::Repository(it) if is_current(&it.id) => {
                under_free_name(&it.name, |name| {
                    tickets::take(tx, &it, name, Bearer::OwnDevice).map(drop)
                })?;
            }
            Entry::RepositoryV1(it) if is_current(&it.id) => {
                under_free_name(&it.name, |name| {
                    tickets::take_v1(tx, &it, name, Bearer::OwnDevice).map(drop)
                })?;
            }
            Entry::Rename(Named { key, name }) => {
                if let Some(known) = repos::find(tx.db, &key)?.filter(|it| !it.is_users()) {
                    under_free_name(&name, |name| tickets::rename(tx.db, &known, name))?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn under_free_name(
    wanted: &str,
    mut take: impl FnMut(&str) -> Result<(), RepositoryError>,
) -> Stored<()> {
    let stem: String = wanted.chars().filter(|it| it.is_alphanumeric()).take(20).collect();
    let others = (2..MAX_RENAMES).map(|number| format!("{stem}-{number}"));
    for name in [wanted.to_owned()].into_iter().chain(others) {
        match take(&name) {
            Ok(()) => return Ok(()),
            Err(RepositoryError::Storage(error)) => return Err(error),
            Err(RepositoryError::NameTaken(_) | RepositoryError::BadName(_)) => {}
            Err(_) => break,
        }
    }
    tracing::warn!("cannot take over the repository {wanted:?} from another device");
    Ok(())
}
