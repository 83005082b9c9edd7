//! Reads a repository that Lofleet 0.1 stored. Nothing here writes one.
//!
//! Such a repository is a series of *epochs*. Each has its own secret and a root branch, which says who
//! the members are, and ends with a *fork* to the next. A [`Reader`] works out from the logs who the
//! members are and which changes count, and the repository goes on from that in a new overlay.

mod access;
mod branch;
mod commit;
mod definition;
mod epoch;
mod government;
mod outcome;
mod reader;
mod roster;
mod signer;
mod snapshot;
mod succession;
mod ticket;
mod validate;

pub use self::access::Access;
use self::access::Envelope;
pub use self::branch::BranchKeys;
use self::branch::{EventError, OpenedEvent};
use self::commit::SignedCommit;
pub use self::definition::Definition;
use self::epoch::{Charter, Fork, RootStart};
pub use self::epoch::{EpochKeys, Seat};
use self::government::{Act, Fact, Government};
pub use self::outcome::{Outcome, policy_of};
pub use self::reader::{Reader, Wanted};
use self::roster::Admission;
pub use self::roster::Roster;
pub use self::signer::Delegation;
pub use self::ticket::Ticket;
use self::validate::{Parent, authorize, roster_after};
use crate::{Attachment, MAIN_BRANCH, MAX_MEMBERS, ObjectError, RepoKeys, Role, WholeObject};
