//! Who belongs to a repository, as a pure function of its signed decisions.
//!
//! A [`Ledger`] holds the decisions, and its [`Roster`] is what they say together, whatever the order
//! in which they came. Brokers and members run the same code, since it needs no key. It does no I/O.
//!
//! A decision is *valid* if its signer had the right to make it, going by the decisions that it
//! follows. That never changes, and a ledger takes no others. The rest settles what was decided at the
//! same time by people who had not seen each other's decisions:
//!
//! | Rule | Example |
//! |---|---|
//! | A removal *cuts off* what its target decided and the remover had not seen. Such a decision is *void* | Bo invites Cy while Ada removes Bo. Cy is no member |
//! | What rests on a void decision is void | Cy, invited as an owner, invites Dee. Nor is Dee |
//! | A void removal stands, and cuts nothing off | Bo removes Eve while Ada removes Bo. Both are out |
//! | What the remover had seen is safe from the target's own leaving, or removal of a device, that they had not | Bo invites Cy, and then Ada removes Bo. He cannot oust Cy by backdating that he left |
//! | A removal ends every invitation and promotion that did not follow it | Ada removes Eve while Bo promotes her. Eve is out |
//! | A void removal does not end an invitation by someone who knew that its signer was out | Ada invites Eve again. Nothing that Bo backdates can end that |
//! | An owner is removed or demoted only by a longer-serving owner, or by their own key | Bo cannot answer his removal by removing Ada |
//! | Only a member's own key adds and removes their devices, and a removed device never comes back | A stolen phone cannot remove the laptop |
//!
//! A demotion is a removal from the higher role.
//!
//! The rules have limits:
//!
//! - No owner may be left once the first has stepped down: two can leave at once, or the one who left
//!   can backdate the others' removal. The remaining members keep their roles.
//! - An owner who left can void their own past decisions by backdating, until a longer-serving owner
//!   removes them.
//! - An owner can remove a longer-serving one whose promotion was concurrent with their own.
//! - A voucher must list every device that its user has removed. Otherwise a removed device can replay
//!   it against the device that removed it, and is no longer cut off.

mod authority;
mod ledger;
mod past;
mod roster;
#[cfg(test)]
mod tests;
mod validity;

pub use ledger::Ledger;
pub use roster::{Admission, Compaction, Link, Rank, Roster, Standing};
pub use validity::Invalid;
