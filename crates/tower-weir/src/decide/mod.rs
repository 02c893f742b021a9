//! Takes a request through the policies that apply to it.
//!
//! | Stage | Does | May wait for |
//! | --- | --- | --- |
//! | screen | Exemptions and denied networks | nothing |
//! | [`identify`] | Finds the user, the tier and the body's fields | the app's hook, the body |
//! | gate | Sheds what the service cannot take | a slot |
//! | reserve | Makes one all-or-nothing call to the store | Redis, running attempts, quota |
//! | verify | Checks the challenge, if one is due | the verifier |
//! | finish | Settles what the [`Permit`] holds, once the work is done | Redis |
//!
//! Both layers and every method of a policy that decides use one [`Decider`], to charge, to peek or
//! to wait. Logins, quotas, blocks and outgoing calls take part through the traits in [`feature`], so
//! nothing here knows them by name.

mod access_list;
mod body;
mod decider;
mod deposit;
mod feature;
mod head;
mod identify;
mod outage;
mod patience;
mod pending;
mod permit;
mod pipeline;
mod queue;
#[cfg(feature = "hyper")]
mod relay;
mod tail;
mod upgrade;

pub(crate) use self::access_list::AccessSettings;
pub(crate) use self::body::{BodyKeys, RequestBody};
pub(crate) use self::decider::Decider;
pub(crate) use self::deposit::Deposit;
pub(crate) use self::feature::{
    Check, Claim, End, Feature, Gate, Part, Review, Settled, Verifying, Work,
};
pub(crate) use self::identify::{IdentifierFailed, identified};
pub(crate) use self::patience::Patience;
pub(crate) use self::permit::{Finished, Permit};
pub(crate) use self::pipeline::Pipeline;
pub(crate) use self::queue::{Queue, Waiter};
pub(crate) use self::tail::{Closing, Tail};
