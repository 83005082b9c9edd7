//! The five promises, as checks of what a member or an outsider can observe.
//!
//! Nothing here knows how the promises are kept. Each rule's name starts with its promise.

use std::time::SystemTime;

use lofleet_client::{BrokerError, Notice, ResultCode, Role, Status, SyncError, Synced};

use super::history::{Act, Actor, Facts};
use super::network::{BROKER_NAMES, BROKERS, Reach};
use super::view::{self, View};
use super::world::{FileLink, NAMES, World};

const CHANGE_STAYS: &str = "Kept: a change that reached a broker is shown";
const REPLACED_STAYS: &str = "Kept: what was replaced does not come back";
const NOT_WITHDRAWN: &str = "Kept: a writer sees no change withdrawn";
const MEMBER_STAYS: &str = "Kept: a member whom nobody removed has their role";
const SETTING_STAYS: &str = "Kept: the last word on sharing holds";
const BROKERS_KNOWN: &str = "Kept: the last word on a broker holds for everyone";
const STAYS_OUT: &str = "Final: whoever was removed, or never rightly invited, is no member";
const STAYS_DEMOTED: &str = "Final: nobody has more than the role that they were last given";
const LATE_CHANGE: &str = "Final: what a removed party sends to a broker that knows is not shown";
const LINK_ENDS: &str = "Final: a removed party's link ends";
const WITHDRAWN_ENDS: &str = "Final: a withdrawn link ends";
const NO_FORGERY: &str = "Final: no forged change is shown";
const UNREADABLE: &str = "Private: a removed party reads nothing that was sent afterwards";
const NOT_REFUSED: &str = "Live: a member may do what their role allows";
const SYNC_WORKS: &str = "Live: a member can sync";
const QUEUE_EMPTIES: &str = "Live: while there is room, a sync sends what is queued";
const PASSWORD_HELPS: &str = "Truthful: a device that was given the password stops asking";
const FILE_READABLE: &str = "Truthful: a file that is on the broker can be read";

impl World<'_> {
    /// Whether a home surely has a role, going by `known` and by the links that it took.
    pub(super) fn is_entitled_by(&self, home: usize, role: Role, known: &Facts) -> bool {
        let (actor, mut known) = (self.actor(home), known.clone());
        let invitations = self.history.invitations(actor.user);
        let joined = match invitations.len() {
            1 => &self.users[actor.user].joined,
            _ => &self.homes[home].memory.joined,
        };
        known.retain(|id| !invitations.contains(id) || joined.contains(id));
        // Even the founder can do nothing on a device that has never read the repository.
        !known.is_empty() && self.history.surely_may(actor, role, &known)
    }

    pub(super) fn is_entitled(&self, home: usize, role: Role) -> bool {
        self.is_entitled_by(home, role, &self.homes[home].memory.knows.surely)
    }

    pub(super) fn broken(
        &mut self,
        home: usize,
        rule: &'static str,
        detail: impl std::fmt::Display,
    ) {
        self.report.violation(rule, format!("{} {detail}", self.homes[home].name));
    }

    pub(super) fn check_refusal(&mut self, home: usize, needs: Role, what: &str, error: &str) {
        if self.is_entitled(home, needs) && !self.network.is_disk_full() {
            self.broken(home, NOT_REFUSED, format!("{what}: {error}"));
        }
    }

    pub(super) fn check_sync(
        &mut self,
        home: usize,
        brokers: &[usize],
        outcome: &Result<Synced, SyncError>,
        status: Status,
    ) {
        let memory = &self.homes[home].memory;
        let mut known = memory.knows.surely.clone();
        brokers.iter().for_each(|&it| known.extend(&self.communities[it].knows.surely));
        if self.network.reach() != Reach::Online
            || self.network.is_disk_full()
            || !self.is_entitled_by(home, Role::Reader, &known)
        {
            return;
        }
        // A broker that has not heard of a device asks for a login.
        let is_excused = |error: &SyncError| {
            let denied = ResultCode::ACCESS_DENIED;
            error.is_full()
                || matches!(error, SyncError::Broker(BrokerError::Refused { code, .. }) if *code == denied)
                    && memory.device.is_some()
        };
        let errors = match outcome {
            Ok(synced) => Vec::from_iter(synced.unreached.iter().map(|it| &it.error)),
            Err(error) => vec![error],
        };
        if let Some(error) = errors.iter().find(|error| !is_excused(error)) {
            self.broken(home, SYNC_WORKS, format!("is told: {}", lofleet_apps::describe(*error)));
        } else if errors.is_empty() && memory.queued.iter().all(|&id| self.history.is_rightful(id))
        {
            self.report.count("check: a queue empties");
            if status.queued > 0 {
                self.broken(home, QUEUE_EMPTIES, format!("is left with {status:?}"));
            }
        }
    }

    pub(super) fn check_password_helped(&mut self, home: usize, has_synced: bool, left: &[Notice]) {
        if has_synced
            && self.is_entitled(home, Role::Reader)
            && left.contains(&Notice::NeedsPassword)
        {
            self.broken(home, PASSWORD_HELPS, "asks again");
        }
    }

    pub(super) fn check_view(&mut self, home: usize, view: &View) {
        if !self.is_entitled(home, Role::Reader) {
            return;
        }
        self.report.count("check: a member's view");
        self.check_changes(home, view);
        self.check_members(home, view);
        self.check_settings(home, view);
        let writes = |key| {
            self.user_with(key).and_then(|it| self.history.highest_role(it)) >= Some(Role::Writer)
        };
        if view.suspects.iter().any(|it| super::forgery::is_forged(it, writes(it.author))) {
            self.broken(home, NO_FORGERY, "shows one");
        }
    }

    fn check_changes(&mut self, home: usize, view: &View) {
        let (history, memory, now) = (&self.history, &self.homes[home].memory, view.now);
        let (readable, mut found) = (view.content.readable(), Vec::new());
        let was_demoted =
            history.seats(self.homes[home].user).iter().any(|it| it.1 < Some(Role::Writer));
        let is_writer = !was_demoted && self.is_entitled(home, Role::Writer);
        for (id, fact) in history.all() {
            let Some(change) = fact.change() else { continue };
            let is_due = (memory.knows.surely.contains(&id) || memory.queued.contains(&id))
                && history.is_rightful(id);
            let is_lost = !change.is_removal
                && !readable.contains(&id)
                && !history.may_be_gone(id, &memory.knows.maybe, now);
            if is_lost && is_due {
                found.push((CHANGE_STAYS, format!("lacks #{id}")));
            } else if is_lost && is_writer && memory.shown.contains(&id) {
                found.push((NOT_WITHDRAWN, format!("no longer has #{id}")));
            }
            let is_back = |old: &usize| view.content.shown.values().any(|it| it == old);
            if let Some(old) = change.replaced.filter(|old| is_due && is_back(old)) {
                found.push((REPLACED_STAYS, format!("shows #{old}, which #{id} replaced")));
            }
            if readable.contains(&id)
                && !is_due
                && let Some(removal) = self.removal_before(id, fact.by)
                && history.is_firm(removal)
            {
                found.push((LATE_CHANGE, format!("shows #{id} despite #{removal}")));
            }
        }
        found.into_iter().for_each(|(rule, detail)| self.broken(home, rule, detail));
        if is_writer {
            self.homes[home].memory.shown.extend(view.content.shown.values());
        }
    }

    /// A removal of `party` that was known wherever a change was sent.
    fn removal_before(&self, change: usize, party: Actor) -> Option<usize> {
        let known = self.history[change].sent_despite.as_ref()?;
        self.history.final_removals(party).into_iter().find(|it| known.contains(it))
    }

    fn check_members(&mut self, home: usize, view: &View) {
        if view.members.keys().any(|&key| self.user_with(key).is_none()) {
            self.broken(home, STAYS_OUT, "lists a stranger");
        }
        for (user, name) in NAMES.iter().enumerate() {
            let (history, known) = (&self.history, &self.homes[home].memory.knows.surely);
            let role = view.members.get(&self.users[user].key).copied();
            let roles = [Role::Owner, Role::Writer, Role::Reader];
            let least = roles.into_iter().find(|&it| history.surely_has_role(user, it, known));
            let most = history.settled_role(user, known).or(history.highest_role(user));
            let rule = match role {
                Some(_) if history.is_surely_out(user, known) => STAYS_OUT,
                _ if role < least => MEMBER_STAYS,
                _ if role > most => STAYS_DEMOTED,
                _ => continue,
            };
            self.broken(home, rule, format!("gives {name} the role {role:?}"));
        }
    }

    fn check_settings(&mut self, home: usize, view: &View) {
        let (history, known) = (&self.history, &self.homes[home].memory.knows.surely);
        let mut found = Vec::new();
        if let Some(&Act::Sharing(is_allowed)) =
            history.last_word(known, |it| matches!(it, Act::Sharing(_)))
            && is_allowed != view.allows_sharing
        {
            found.push((SETTING_STAYS, format!("has sharing {}", view.allows_sharing)));
        }
        // Decisions on different brokers meet in the rule that one must remain.
        if let Some(&Act::Broker { broker, is_added }) =
            history.last_word(known, |it| matches!(it, Act::Broker { .. }))
            && !self.homes[home].memory.shunned.contains(&broker)
            && is_added != view.brokers.contains(&broker)
        {
            let verb = if is_added { "does not use" } else { "still uses" };
            found.push((BROKERS_KNOWN, format!("{verb} {}", BROKER_NAMES[broker])));
        }
        found.into_iter().for_each(|(rule, detail)| self.broken(home, rule, detail));
    }

    /// `content` is what a home read of a file, after a sync and a download.
    pub(super) fn check_file(
        &mut self,
        home: usize,
        id: usize,
        content: Option<&[u8]>,
        now: SystemTime,
    ) {
        let brokers = &self.homes[home].memory.last_read;
        let is_there = brokers.iter().any(|&it| self.communities[it].knows.surely.contains(&id));
        let is_wrong = match content {
            Some(content) => !view::is_content_of(id, content),
            None => {
                is_there
                    && !self.network.was_cut()
                    && self.history.is_firm(id)
                    && self.is_entitled(home, Role::Reader)
                    && !self.history.may_be_gone(id, &self.all_that_brokers_may_know(), now)
            }
        };
        if is_wrong {
            self.broken(home, FILE_READABLE, format!("cannot read #{id}"));
        }
    }

    fn all_that_brokers_may_know(&self) -> Facts {
        (0..BROKERS).flat_map(|it| &self.communities[it].knows.maybe).copied().collect()
    }

    /// An outsider has fetched `content` from one of `brokers`.
    pub(super) fn check_link(&mut self, link: usize, content: &[u8], brokers: &[usize]) {
        let FileLink { ref link, by: maker, file } = self.file_links[link];
        self.report.count("check: a link that works");
        if !view::is_content_of(file, content) {
            self.report.violation(FILE_READABLE, format!("a link to #{file} gives something else"));
        }
        let is_known =
            |id: &usize| brokers.iter().all(|&it| self.communities[it].knows.surely.contains(id));
        if let Some(removal) = self.history.final_removals(maker).into_iter().find(is_known) {
            let name = NAMES[maker.user];
            self.report.violation(LINK_ENDS, format!("{name}'s link works despite #{removal}"));
        }
        let withdraws = |id: &usize| {
            matches!(self.history[*id].act, Act::Withdraw { link: it, .. } if it == link.link_id())
                && self.history.is_firm(*id)
        };
        if let Some(id) = (0..self.history.facts.len()).filter(withdraws).find(is_known) {
            self.report.violation(WITHDRAWN_ENDS, format!("a link works despite #{id}"));
        }
    }

    /// Gives each removed party all that any broker ever stored.
    pub(super) async fn check_privacy(&mut self) {
        for home in 0..self.homes.len() {
            let party = self.actor(home);
            if self.history.final_removals(party).is_empty() {
                continue;
            }
            let loot = self.loot(home).await;
            let mut found = Vec::new();
            for (id, fact) in self.history.all() {
                let Some(change) = fact.change().filter(|it| !it.is_removal) else { continue };
                let is_read = || loot.windows(change.mark.len()).any(|it| it == change.mark);
                let is_own = fact.by == party || !self.history.final_removals(fact.by).is_empty();
                match self.removal_before(id, party).filter(|_| !is_own) {
                    Some(removal) if is_read() => found.push((id, removal)),
                    Some(_) => {
                        self.report.count("check: a removed party cannot read a later change")
                    }
                    None if is_read() => {
                        self.report.count("check: a removed party reads an earlier change")
                    }
                    None => {}
                }
            }
            if let Some((id, removal)) = found.first() {
                self.broken(home, UNREADABLE, format!("reads #{id} despite #{removal}"));
            }
        }
    }
}
