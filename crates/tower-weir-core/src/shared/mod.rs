//! What an instance needs around a store that it shares with others.
//!
//! Most parts wrap a [`Store`] and are one themselves. [`SharedStore`] stacks them on a remote
//! store, and [`Fallback`] decides when that fails. Nothing here knows how it is reached.

mod backlog;
mod block_flag;
mod bounded_map;
mod context;
mod fallback;
mod lease;
mod marker;
mod overrides;
mod refusal_cache;
mod regions;
mod single_flight;
mod slot_renewal;
mod slot_wait;
mod stack;
mod store;

pub use self::backlog::Totals;
pub use self::context::Context;
pub use self::fallback::Fallback;
pub use self::overrides::Overrides;
pub use self::regions::{Mismatch, RegionStatus, Regions};
pub use self::stack::SharedStore;
pub use self::store::{Failure, Outcome, Store, Watcher, verdicts_of};
