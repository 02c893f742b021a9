//! The store trait.

use std::convert::Infallible;
use std::error::Error;
use std::future::pending;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::context::Context;
use crate::{Reply, Step, Steps, Verdict};

/// A store that takes time to answer, and can fail.
pub trait Store: Send + Sync + 'static {
    /// Why the store gave no decision.
    type Error: Error + Clone + Send + Sync;

    /// Decides one request, all or nothing, at most once and within the timeout. The timeout runs
    /// from now, or from `waiting_since` if the request has been waiting already.
    ///
    /// If the future is dropped, the holds and leases that nobody received are given back.
    fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> impl Future<Output = Outcome<Self::Error>> + Send;

    /// Queues steps that cannot refuse a request, and does not wait for them. They outlast a short
    /// outage, and a later request on the same key follows them. Any thread may call this.
    fn send(self: &Arc<Self>, steps: Steps, watcher: Option<Watcher>);

    /// Returns what the parts of the store share.
    fn context(&self) -> &Arc<Context>;
}

/// Watches steps that were [sent](Store::send). Its last clone is dropped when all of them have
/// run or failed.
pub type Watcher = Arc<oneshot::Sender<()>>;

/// What came of a request.
pub type Outcome<E> = Result<Reply, Failure<E>>;

/// A request that the store did not decide, or decided only in part.
#[derive(Clone, Debug)]
pub struct Failure<E> {
    /// The reason.
    pub error: E,
    /// The answer of the shards that are up, with [`Verdict::UNKNOWN`] for the other steps. They
    /// all admitted, and **their charges stand**: a caller that goes on to refuse the request sends
    /// [`Step::undo`] for each.
    ///
    /// A shard that is full admits a step without taking anything. Its verdict says what the key
    /// holds.
    pub partial: Option<Box<Reply>>,
    /// Whether even the steps of one partition ran apart, so that one's fate says nothing of
    /// another's.
    pub ran_apart: bool,
}

impl<E> From<E> for Failure<E> {
    fn from(error: E) -> Self {
        Self {
            error,
            partial: None,
            ran_apart: false,
        }
    }
}

/// Returns a verdict for each step of a request, or none if the store did not answer at all.
#[inline]
pub fn verdicts_of<E>(outcome: &Outcome<E>) -> &[Verdict] {
    match outcome {
        Ok(reply) => &reply.verdicts,
        Err(failure) => failure.partial.as_ref().map_or(&[], |it| &it.verdicts),
    }
}

/// Stands in for the remote store in a build that has none.
impl Store for Infallible {
    type Error = Self;

    fn run(
        self: &Arc<Self>,
        _: &[Step],
        _: Option<Instant>,
    ) -> impl Future<Output = Outcome<Self>> + Send {
        pending()
    }

    fn send(self: &Arc<Self>, _: Steps, _: Option<Watcher>) {}

    fn context(&self) -> &Arc<Context> {
        match *self {}
    }
}
