//! Takes a job to the queue of the node that serves its keys. Nothing here does I/O.

mod job;
mod queue;
mod refusal_scores;
mod router;
mod split;

pub(super) use self::job::{Dispatcher, Job, Lane, Recipient};
pub(super) use self::queue::{Admission, Queue};
pub(super) use self::router::{Node, Router, Sharing};
