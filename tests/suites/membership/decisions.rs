//! The commands for members, settings and brokers.

use lofleet_client::{Member, Repository, Role, WriteError};

use super::history::{Act, Facts, Place};
use super::network::{BROKER_NAMES, BROKERS, broker_at};
use super::view::{self, View};
use super::world::{NAMES, NEWCOMER, World};

const ROLES: [Role; 3] = [Role::Reader, Role::Writer, Role::Owner];

impl World<'_> {
    /// The members who come before this user, and those who come after, each with their role.
    async fn seniors_and_juniors(&self, repository: &Repository) -> [Vec<(usize, Role)>; 2] {
        let members = repository.members().await.unwrap();
        let own = members.iter().position(|it| it.key == repository.client().key()).unwrap_or(0);
        let named = |all: &[Member]| {
            Vec::from_iter(all.iter().filter_map(|it| Some((self.user_with(it.key)?, it.role))))
        };
        [named(&members[..own]), named(members.get(own + 1..).unwrap_or_default())]
    }

    pub(super) async fn invite(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let members = repository.members().await.unwrap();
        let is_out = |user: &usize| members.iter().all(|it| it.key != self.users[*user].key);
        let others = (0..NEWCOMER).filter(|user| *user != self.homes[home].user);
        let outsiders = Vec::from_iter(others.filter(is_out));
        let (user, role) = (self.choose(outsiders)?, self.choose(ROLES)?);
        self.invite_as(home, user, role).await
    }

    pub(super) async fn invite_as(&mut self, home: usize, user: usize, role: Role) -> Option<()> {
        let repository = self.find(home).await?;
        let outcome = repository.invite(self.users[user].key, role).await;
        let what = format!("invites {} as {role:?}", NAMES[user]);
        if let Some(invitation) = self.attempt(home, &what, Act::Invite { user, role }, outcome) {
            self.users[user].links.push(invitation);
            self.exchange(home, &repository).await;
        }
        Some(())
    }

    /// Takes the latest link, unless one of the user's devices has.
    pub(super) async fn join(&mut self, home: usize) -> Option<()> {
        let user = &self.users[self.homes[home].user];
        let (invitation, link) =
            user.links.last().filter(|it| !user.joined.contains(&it.0))?.clone();
        self.take_link(home, invitation, &link).await?;
        self.refresh(home).await;
        Some(())
    }

    pub(super) async fn take_link(
        &mut self,
        home: usize,
        invitation: usize,
        link: &str,
    ) -> Option<()> {
        let outcome = self.unlocked(home).await?.join(link, None).await;
        self.say_outcome(home, &format!("joins by #{invitation}"), &outcome);
        if outcome.is_ok() {
            let home = &mut self.homes[home];
            home.memory.joined.insert(invitation);
            home.memory.knows.maybe.extend(&self.history[invitation].knew.maybe);
            self.users[home.user].joined.insert(invitation);
        }
        Some(())
    }

    pub(super) async fn change_role(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let [_, juniors] = self.seniors_and_juniors(&repository).await;
        let (user, old) = self.choose(juniors)?;
        let role = self.choose(ROLES.into_iter().filter(|&role| role != old))?;
        let outcome = repository.set_role(self.users[user].key, role).await;
        let what = format!("makes {} {role:?}", NAMES[user]);
        self.send(home, &repository, &what, Act::SetRole { user, role }, outcome).await
    }

    pub(super) async fn revoke(&mut self, home: usize, is_upwards: bool) -> Option<()> {
        let repository = self.refresh(home).await?;
        let [seniors, juniors] = self.seniors_and_juniors(&repository).await;
        let (user, _) = self.choose(if is_upwards { seniors } else { juniors })?;
        let outcome = repository.revoke(self.users[user].key).await;
        let what = format!("revokes {}", NAMES[user]);
        if is_upwards && outcome.is_err() {
            self.say_outcome(home, &what, &outcome);
            return Some(());
        }
        self.keep_old_copies(|it| it.user == user);
        self.send(home, &repository, &what, Act::Revoke { user }, outcome).await
    }

    pub(super) async fn compact(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let content = View::of(&repository).await.content;
        let values = content.held.iter().filter(|(place, _)| matches!(place, Place::Key(_)));
        let values = Facts::from_iter(values.flat_map(|(_, all)| all).copied());
        let losers = &values - &content.shown.into_values().collect();
        let outcome = lofleet_apps::compact(&repository).await;
        if matches!(outcome, Err(WriteError::Download(_))) {
            self.say_outcome(home, "compacts", &outcome);
            return Some(());
        }
        self.send(home, &repository, "compacts", Act::Compact { losers }, outcome).await
    }

    pub(super) async fn switch_sharing(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let is_allowed = !repository.allows_sharing().await.unwrap();
        let outcome = repository.set_sharing(is_allowed).await;
        let what = if is_allowed { "allows sharing" } else { "stops sharing" };
        self.send(home, &repository, what, Act::Sharing(is_allowed), outcome).await
    }

    pub(super) async fn add_broker(&mut self, home: usize) -> Option<()> {
        let repository = self.find(home).await?;
        let present = view::brokers(&repository).await;
        let broker = (0..BROKERS).find(|it| !present.contains(it))?;
        let logins = repository.client().brokers().await.unwrap();
        let login = logins.iter().find(|it| broker_at(&it.url) == broker)?;
        let outcome = repository.add_broker(login).await;
        let what = format!("adds broker {}", BROKER_NAMES[broker]);
        let retires = |id: &usize| matches!(self.history[*id].act, Act::Broker { broker: it, is_added: false } if it == broker);
        // Only an owner brings back a broker that was retired.
        if let Err(error) = &outcome
            && self.homes[home].memory.knows.maybe.iter().any(retires)
        {
            self.say_outcome(home, &what, &outcome);
            self.check_refusal(home, Role::Owner, &what, &lofleet_apps::describe(error));
            return Some(());
        }
        self.homes[home].memory.shunned.remove(&broker);
        self.send(home, &repository, &what, Act::Broker { broker, is_added: true }, outcome).await
    }

    pub(super) async fn remove_broker(&mut self, home: usize) -> Option<()> {
        let repository = self.find(home).await?;
        let mut present = Some(repository.brokers().await.unwrap()).filter(|it| it.len() > 1)?;
        present.sort_by_key(|it| broker_at(&it.url));
        let chosen = self.choose(present)?;
        let (broker, outcome) = (broker_at(&chosen.url), repository.remove_broker(&chosen).await);
        let what = format!("removes broker {}", BROKER_NAMES[broker]);
        if outcome.is_ok() && repository.status().await.unwrap().role != Some(Role::Owner) {
            self.say(home, format!("{what} for itself"));
            self.homes[home].memory.shunned.insert(broker);
            self.exchange(home, &repository).await;
            return Some(());
        }
        self.send(home, &repository, &what, Act::Broker { broker, is_added: false }, outcome).await
    }
}
