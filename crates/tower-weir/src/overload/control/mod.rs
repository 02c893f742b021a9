//! The logic of the overload rule. It takes the time as an argument and uses only the standard library,
//! so that `tests/layer/overload` can run it in virtual time.
//!
//! While all is calm there is no limit, and each [route] learns its usual latency. When one shows a queue,
//! or the runtime does, an [episode] begins. Requests then need a slot, of which there is a [limit], and
//! wait for one in a [queue] that is ordered by their callers' [usage] and tiers.

mod controller;
mod episode;
mod limit;
mod queue;
mod route;
mod sample;
mod trial;
mod usage;

pub(crate) use self::controller::Controller;
pub(crate) use self::queue::{Arrival, Ticket};
pub(crate) use self::sample::{Fate, Sample, Seconds};
