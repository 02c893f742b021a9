//! Usage that a store has missed, because it was down or is in another region, and its late
//! delivery.
//!
//! What steps did elsewhere becomes `update`s, which wait in an `outbox` and are summed there. Their
//! `delivery` happens at most once. They are applied by operations that no request uses, so nothing
//! is ever passed on again.

mod delivery;
mod outbox;
mod queue;
mod update;

pub use self::outbox::Totals;
pub(super) use self::queue::Backlog;
pub(super) use self::update::Update;
