//! A job: one request's steps on their way to Redis, and who gets the outcome.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tower_weir_core::shared::{Watcher, verdicts_of};
use tower_weir_core::{BlockListOp, Limit, Op, Reply, Settlement, Step, Steps, Verdict};

use crate::error::{Failure, Outcome, StoreError};
use crate::transport::setup::Setup;
use crate::transport::shutdown::Unfinished;

/// How long steps that nobody waits for are kept. A release that is lost counts as a failed
/// attempt, so it is worth keeping through a failover.
const DETACHED_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a job that did not run may be sent again. It stops two nodes redirecting forever.
const MAX_RETRIES: u8 = 16;

pub(crate) struct Job {
    pub(super) dispatcher: Arc<dyn Dispatcher>,
    pub(crate) steps: Steps,
    pub(crate) recipient: Recipient,
    pub(super) since: Instant,
    pub(crate) deadline: Instant,
    pub(crate) lane: Lane,
    pub(crate) retries: u8,
    pub(super) unfinished: Unfinished,
}

/// Queues the jobs that the end of another one starts, such as the refund of a part whose request
/// was refused, or the release of a hold that nobody received.
pub(crate) trait Dispatcher: Send + Sync {
    fn setup(&self) -> &Setup;

    /// Queues a job where its keys are served, in parts if need be.
    fn route(&self, job: Job);
}

/// A job that is decided in parts.
pub(crate) trait Whole: Send + Sync {
    /// Takes the outcome of the part whose steps are at these places.
    fn finish_part(self: Arc<Self>, places: &[usize], outcome: Outcome);

    /// Returns whether a part has refused the request.
    fn is_refused(&self) -> bool;
}

/// The place of each of a part's steps in the whole.
pub(super) type Places = SmallVec<[usize; 4]>;

pub(crate) enum Recipient {
    Caller(oneshot::Sender<Delivery>),
    /// The job is a piece of another. It has no places once it has ended.
    Part(Arc<dyn Whole>, Places),
    /// The job is detached: it cannot refuse a request, and nobody waits for it.
    Nobody(Option<Watcher>),
    /// The caller has been told that its time ran out.
    Gone,
}

/// Which jobs may share a call on Cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Those with the same tag.
    Tag,
    /// The slot is moving, so only those with the same key.
    Key,
    /// The same, at the slot's next owner, which must be told that it was asked for.
    Asking,
}

impl Job {
    pub(crate) fn new(
        dispatcher: Arc<dyn Dispatcher>,
        steps: Steps,
        recipient: Recipient,
        since: Instant,
    ) -> Self {
        let setup = dispatcher.setup();
        let life = match recipient {
            Recipient::Nobody(_) => setup.timeout().max(DETACHED_TIMEOUT),
            _ => setup.timeout(),
        };
        Self {
            unfinished: setup.shutdown.count_job(),
            dispatcher,
            steps,
            recipient,
            since,
            deadline: since + life,
            lane: Lane::Tag,
            retries: 0,
        }
    }

    pub(crate) fn detached(
        dispatcher: Arc<dyn Dispatcher>,
        steps: Steps,
        watcher: Option<Watcher>,
    ) -> Self {
        Self::new(
            dispatcher,
            steps,
            Recipient::Nobody(watcher),
            Instant::now(),
        )
    }

    pub(crate) fn is_detached(&self) -> bool {
        matches!(self.recipient, Recipient::Nobody(_))
    }

    /// The tag that its keys share on Cluster.
    pub(crate) fn tag(&self) -> usize {
        self.steps.first().map_or(0, |step| step.id.partition())
    }

    /// Prepares the job for its slot's owner, which alone knows whether a key has moved.
    pub(crate) fn stop_asking(&mut self) {
        if self.lane == Lane::Asking {
            self.lane = Lane::Key;
        }
    }

    /// Gives back time that was not Redis's fault, but no more than the job has waited.
    pub(crate) fn postpone(&mut self, by: Duration, now: Instant) {
        self.deadline += by.min(now - self.since);
    }

    /// Counts a retry, and tells whether the job may be sent again.
    pub(crate) fn may_retry(&mut self) -> bool {
        self.retries += 1;
        self.retries <= MAX_RETRIES
    }

    /// Hands over the outcome. A job that has failed may be finished once more, by a late reply.
    pub(crate) fn finish(&mut self, outcome: Outcome) {
        match &mut self.recipient {
            Recipient::Nobody(watcher) => *watcher = None,
            Recipient::Part(whole, places) if !places.is_empty() => {
                whole.clone().finish_part(&mem::take(places), outcome);
            }
            // The request has been decided without this reply, and perhaps counted by the fallback.
            Recipient::Part(whole, _) if whole.is_refused() => {
                self.give_back(verdicts_of(&outcome))
            }
            Recipient::Part(..) | Recipient::Gone => {
                // A distinct value counts once, however often it is recorded.
                let could_count_twice = |step: &Step| !matches!(step.limit, Limit::Distinct(_));
                drop(self.undo(verdicts_of(&outcome), could_count_twice));
            }
            Recipient::Caller(_) => {
                let is_held =
                    |step: &Step| matches!(step.op, Op::Reserve { .. } | Op::Lease { .. });
                let undo = self.undo(verdicts_of(&outcome), is_held);
                if let Recipient::Caller(caller) =
                    mem::replace(&mut self.recipient, Recipient::Gone)
                {
                    // If the caller has gone, the delivery is dropped here.
                    let _ = caller.send(Delivery { outcome, undo });
                }
            }
        }
    }

    /// Tells the recipient of an error. The job may still run, or have run.
    pub(crate) fn report(&mut self, error: &StoreError) {
        self.finish(Err(error.clone().into()));
    }

    /// Ends a job that surely did not run.
    pub(crate) fn fail(mut self, error: &StoreError) {
        self.hand_over(|_| true);
        self.report(error);
    }

    /// Hands over the reply of a Redis that is full, and so took nothing. A refusal stands, and so
    /// does any reply to a job that needed no memory.
    pub(crate) fn finish_unstored(&mut self, mut reply: Reply, error: &StoreError) {
        let blocks = |step: &Step| {
            matches!(
                step.op,
                Op::Block { .. } | Op::BlockList(BlockListOp::Add { .. })
            )
        };
        let needs_memory = |step: &Step| step.takes() || blocks(step);
        if !reply.admits(&self.steps) || !self.steps.iter().any(needs_memory) {
            return self.finish(Ok(reply));
        }
        self.hand_over(needs_memory);
        for (step, verdict) in self.steps.iter().zip(&mut reply.verdicts) {
            if blocks(step) {
                *verdict = Verdict::UNKNOWN;
            }
        }
        self.finish(Err(Failure {
            partial: Some(Box::new(reply)),
            ..error.clone().into()
        }));
    }

    /// Fails a job that was sent, and may have run. A charge is never sent again. Ending a hold
    /// does no harm twice, so any hold that the job took or was to end is ended once more.
    pub(crate) fn lose(mut self, error: &StoreError) {
        let end_hold = |step: &Step| match step.op {
            Op::Reserve { .. } => step.undo(&Verdict {
                taken: 1,
                ..Verdict::default()
            }),
            Op::Settle { settlement, .. } if !settlement.forgets_failures() => Some(step.clone()),
            // Failures counted since must not be cleared with it.
            Op::Settle { ticket, .. } => {
                let settlement = Settlement::Release;
                let release = Op::Settle { ticket, settlement };
                Some(Step::new(step.id, step.limit.clone(), release))
            }
            _ => None,
        };
        let steps: Steps = self.steps.iter().filter_map(end_hold).collect();
        if !steps.is_empty() && self.may_retry() {
            let mut detached = Self::detached(self.dispatcher.clone(), steps, None);
            detached.retries = self.retries;
            self.dispatcher.route(detached);
        }
        self.report(error);
    }

    /// Undoes everything that these verdicts, one for each step, show as taken.
    pub(super) fn give_back(&self, verdicts: &[Verdict]) {
        drop(self.undo(verdicts, |_| true));
    }

    /// Passes on the steps that were missed, if there is no caller to see to them.
    fn hand_over(&self, was_missed: impl Fn(&Step) -> bool) {
        if self.is_detached() {
            let context = &self.dispatcher.setup().context;
            for step in self.steps.iter().filter(|step| was_missed(step)) {
                context.missed(step, self.since.elapsed());
            }
        }
    }

    fn undo(&self, verdicts: &[Verdict], is_wanted: impl Fn(&Step) -> bool) -> Option<UndoOnDrop> {
        let wanted = self
            .steps
            .iter()
            .zip(verdicts)
            .filter(|(step, _)| is_wanted(step));
        let steps: Vec<Step> = wanted
            .filter_map(|(step, verdict)| step.undo(verdict))
            .collect();
        (!steps.is_empty()).then(|| UndoOnDrop {
            dispatcher: self.dispatcher.clone(),
            steps,
        })
    }
}

/// An outcome on its way to the caller. Unless it is accepted, its holds and leases go back.
pub(crate) struct Delivery {
    outcome: Outcome,
    undo: Option<UndoOnDrop>,
}

impl Delivery {
    pub(crate) fn accept(self) -> Outcome {
        if let Some(mut undo) = self.undo {
            undo.steps.clear();
        }
        self.outcome
    }
}

/// Steps that undo what a request took and did not use. They are queued when this is dropped.
struct UndoOnDrop {
    dispatcher: Arc<dyn Dispatcher>,
    steps: Vec<Step>,
}

impl Drop for UndoOnDrop {
    fn drop(&mut self) {
        let Self { dispatcher, steps } = self;
        if !steps.is_empty() {
            dispatcher.route(Job::detached(dispatcher.clone(), steps[..].into(), None));
        }
        for refund in steps
            .iter()
            .filter(|step| matches!(step.op, Op::Refund { .. }))
        {
            dispatcher.setup().context.refunded(refund.id);
        }
    }
}
