//! What is added to a call that waits for quota, in a program that calls someone else's API.
//!
//! The call is [paced](pacing), so that the upstream never sees more than the limit in one period. And
//! it honours the [pauses](pause) that the upstream has asked for.

mod call;
mod pacing;
mod pause;
mod upstream;

pub(crate) use self::call::{Destination, LastResponses};
pub(crate) use self::pacing::reset_step as reset_pacing;
pub(crate) use self::pause::Pauses;
pub(crate) use self::upstream::requested_pause;
