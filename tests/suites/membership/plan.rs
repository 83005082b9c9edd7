//! What a seed decides before anything runs: the [`Plan`].
//!
//! Each seed leaves out a random part of the commands, so that the rest meet each other more often
//! (swarm testing). Each [`Step`] has a generator of its own, so that others can be left out.

use lofleet_client::Role;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::network::{BROKERS, Reach};
use super::report::Report;

/// How many commands a run has, apart from its set-up, its faults and its healing.
pub(super) const COMMANDS: usize = 100;

/// What a member types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    Put,
    PutExpiring,
    Remove,
    SetValue,
    UnsetValue,
    Read,
    Sync,
    Share,
    FetchLink,
    WithdrawLink,
    Leave,
    Rename,
    Copy,
    Invite,
    Join,
    ChangeRole,
    Revoke,
    Compact,
    Sharing,
    AddBroker,
    RemoveBroker,
    Login,
    SetUpDevices,
    Pair,
    RemoveDevice,
    Recover,
}

/// What befalls them, or what a dishonest one does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Vanish,
    BackUpHome,
    RestoreHome,
    BackUpBroker,
    RestoreBroker,
    FillQuota,
    RaiseQuota,
    TimePasses,
    /// A removed party goes back to the copy of their home that they made just before.
    Relapse,
    RevokeSenior,
    Forge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Command(Command),
    Fault(Fault),
}

/// Groups that are in a run or not, each with its chance of that and its events' weights.
const GROUPS: &[(f64, &[(Event, u32)])] = {
    use Command::*;
    use Event::{Command as C, Fault as F};
    use Fault::*;
    &[
        (1.0, &[(C(Put), 16), (C(Read), 8), (C(Sync), 8), (C(Join), 6)]),
        (0.5, &[(C(Remove), 4)]),
        (0.3, &[(C(PutExpiring), 5), (F(TimePasses), 3)]),
        (0.6, &[(C(SetValue), 12), (C(UnsetValue), 2)]),
        (0.3, &[(C(Share), 4), (C(FetchLink), 4), (C(WithdrawLink), 2)]),
        (0.7, &[(C(Invite), 5)]),
        (0.3, &[(C(ChangeRole), 4)]),
        (0.6, &[(C(Revoke), 3)]),
        (0.4, &[(C(Compact), 3)]),
        (0.3, &[(C(Sharing), 3)]),
        (0.3, &[(C(AddBroker), 3), (C(RemoveBroker), 2)]),
        (0.5, &[(C(SetUpDevices), 1), (C(Pair), 2), (C(RemoveDevice), 3), (C(Login), 1)]),
        (0.2, &[(C(Recover), 2)]),
        (0.5, &[(F(Vanish), 2)]),
        (0.3, &[(F(BackUpHome), 4), (F(RestoreHome), 3)]),
        (0.3, &[(F(BackUpBroker), 2), (F(RestoreBroker), 1)]),
        (0.25, &[(F(FillQuota), 2), (F(RaiseQuota), 2)]),
        (0.3, &[(F(Relapse), 5)]),
        (0.1, &[(F(RevokeSenior), 2)]),
        (0.25, &[(F(Forge), 3)]),
        (0.25, &[(C(Leave), 2)]),
        (0.2, &[(C(Rename), 2), (C(Copy), 1)]),
    ]
};

pub(super) struct Plan {
    seed: u64,
    events: Vec<(Event, u32)>,
    /// The weights of being online, offline, in reach of one broker, and cut off midway.
    reaches: [u32; 4],
    /// The roles that the founder gives at the start.
    pub(super) roles: Vec<Role>,
    pub(super) starts_on_both_brokers: bool,
}

/// How much of a plan is run. The default is all of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope<'a> {
    /// The numbers of the only steps to run.
    pub(super) steps: Option<&'a [usize]>,
    /// The run ends when a rule with this text is broken.
    pub(super) until: Option<&'a str>,
}

impl Scope<'_> {
    pub(super) fn is_reached(&self, report: &Report) -> bool {
        self.until.is_some_and(|rule| report.breaks(rule))
    }
}

pub(super) struct Step {
    pub(super) event: Event,
    pub(super) reach: Reach,
    pub(super) rng: StdRng,
}

impl Plan {
    pub(super) fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let groups = GROUPS.iter().filter(|(chance, _)| rng.random_bool(*chance));
        let events = groups.flat_map(|(_, events)| *events).copied().collect();
        let mut weight = |most| *[0, most / 2, most].choose(rng).unwrap();
        let reaches = [10, weight(8), weight(8), weight(4)];
        let any = [Role::Reader, Role::Writer, Role::Owner];
        let roles = [Role::Owner, Role::Writer, Role::Reader, *any.choose(rng).unwrap()].into();
        Self { seed, events, reaches, roles, starts_on_both_brokers: rng.random_bool(0.4) }
    }

    pub(super) fn has(&self, command: Command) -> bool {
        self.events.iter().any(|(event, _)| *event == Event::Command(command))
    }

    /// A generator for one purpose, which no other purpose disturbs.
    pub(super) fn rng(&self, purpose: &str) -> StdRng {
        StdRng::from_seed(blake3::derive_key(purpose, &self.seed.to_le_bytes()))
    }

    pub(super) fn step(&self, number: usize) -> Step {
        let mut rng = self.rng(&format!("step {number}"));
        let event = self.events.choose_weighted(&mut rng, |it| it.1).unwrap().0;
        let cut = Reach::Cut { writes: rng.random_range(1..40), is_for_good: rng.random() };
        let all = [Reach::Online, Reach::Offline, Reach::Only(rng.random_range(0..BROKERS)), cut];
        let all = Vec::from_iter(all.into_iter().zip(self.reaches));
        Step { event, reach: all.choose_weighted(&mut rng, |it| it.1).unwrap().0, rng }
    }
}
