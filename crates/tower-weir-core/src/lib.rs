//! Internals of [`tower-weir`](https://docs.rs/tower-weir): rates, algorithms, lockouts, the store
//! contract, the memory store, and what an instance needs around a [`shared`] store.
//!
//! **Depend on `tower-weir`, not on this crate.** It is pinned to one exact version of
//! `tower-weir`, and anything here may change in any release.
//!
//! Nothing here depends on HTTP or Redis. A store receives the [`Step`]s of one request and answers
//! with a [`Reply`]. What a step does to a key is defined by [`State`], which takes the time as an
//! argument and does no I/O. The Redis store implements the same logic in Lua, file for file.

mod algorithm;
mod amount;
mod arithmetic;
mod block_list;
mod calendar;
mod charge;
mod clock;
mod contract;
mod correction;
mod debt;
mod distinct;
mod duration;
mod error;
mod journal;
mod late;
mod learn;
mod limit;
mod lockout;
mod memory;
pub mod overrides;
mod rate;
mod record;
pub mod shared;
mod state;
mod step;
mod surge;
mod time;

pub use amount::{parse_amount, parse_size};
pub use calendar::{Calendar, Weekday, Zone};
pub use charge::Charge;
pub use clock::{Clock, ManualClock, WallClock};
pub use contract::op::{BlockListOp, Op, Settlement, SurgeOp, Ticket};
pub use contract::verdict::{Answer, Detail, Verdict};
pub use contract::{Id, PARTITIONS, Reply, Step, Steps};
pub use duration::{Spelled, parse_duration};
pub use error::{Invalid, ParseError};
pub use journal::{Exchange, JournalOp, Position, Unread};
pub use limit::Limit;
pub use limit::bounds::{
    MAX_BUCKET, MAX_DEBT, MAX_HOLDS, MAX_LIMIT, MAX_LOG, MAX_PERIOD, MAX_USAGE, RESERVATION_LAPSE,
    period,
};
pub use limit::distinct::Distinct;
pub use limit::ladder::{Ladder, Rung};
pub use limit::rate::{CheckedRate, Counting};
pub use limit::surge::Surge;
pub use memory::MemoryStore;
pub use overrides::OwnLimit;
pub use rate::{Algorithm, Rate};
pub use state::State;
pub use time::{Micros, SECOND, micros};
