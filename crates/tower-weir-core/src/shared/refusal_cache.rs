//! The cache of refusals, which keeps a flood away from the store.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{self, Duration};

use smallvec::SmallVec;
use tokio::time::Instant;

use super::bounded_map::BoundedMap;
use super::context::{Context, Periodic, is_within};
use super::single_flight::SingleFlight;
use super::store::{Outcome, Store, Watcher, verdicts_of};
use crate::{Answer, Id, Limit, Micros, Op, Reply, SECOND, Settlement, Step, Steps, Verdict};

/// How long a refusal is repeated at most, and so how long a reset elsewhere can go unnoticed.
const TTL: Micros = SECOND;
/// The same for a login attempt. An unlock waits this long, so it is real time: a manual clock may
/// never move.
pub(super) const ATTEMPT_TTL: Duration = Duration::from_millis(100);
/// How long one is remembered. Once lapsed, it still tells that its key may be under a flood.
const RETENTION: Micros = 2 * SECOND;
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
const MAX_KEYS: usize = 32_768;
/// How many pairs of a limit and a cost are kept for one key.
const MAX_PER_KEY: usize = 4;
const STRIPES: usize = 256;

/// Remembers the refusals that pass through it.
pub(super) struct RefusalCache<R> {
    inner: Arc<R>,
    table: BoundedMap<Id, Vec<Refusal>>,
    /// How often a key has been forgotten, and that count when each stripe of keys last was. They
    /// keep a refusal that was on its way back during a reset from being cached after it.
    forgets: AtomicU64,
    forgotten: [AtomicU64; STRIPES],
    /// The requests that are finding out whether a refusal still holds.
    probes: SingleFlight,
    sweeps: Periodic,
}

/// When a request was queued.
#[derive(Clone, Copy)]
struct QueuedAt {
    at: Micros,
    /// Read only for a login attempt.
    real_time: Option<time::Instant>,
    forgets: u64,
}

/// A refusal of one limit and one cost. Any other limit or cost has another wait, or none.
struct Refusal {
    limit: Limit,
    cost: u64,
    seen_at: Micros,
    wait: Micros,
    /// Counted from when the store was asked, so that it never outlasts the real wait.
    lapses_at: Micros,
    /// When a login attempt's refusal lapses, if that comes first.
    real_deadline: Option<time::Instant>,
    verdict: Verdict,
}

impl<R: Store> Store for RefusalCache<R> {
    type Error = R::Error;

    async fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> Outcome<Self::Error> {
        let clock = &self.inner.context().clock;
        let queued_at = QueuedAt {
            at: clock.now(),
            real_time: steps.iter().any(is_attempt).then(time::Instant::now),
            forgets: self.forgets.load(SeqCst),
        };
        let asked = self.inner.run(steps, waiting_since);
        for step in steps.iter().filter(|step| ends_refusals(step)) {
            self.forget(step.id);
        }
        let outcome = asked.await;
        for (step, verdict) in steps.iter().zip(verdicts_of(&outcome)) {
            self.record(step, verdict, queued_at);
        }
        outcome
    }

    fn send(self: &Arc<Self>, steps: Steps, watcher: Option<Watcher>) {
        let changed = steps.iter().filter(|step| ends_refusals(step));
        let changed: SmallVec<[Id; 8]> = changed.map(|step| step.id).collect();
        self.inner.send(steps, watcher);
        changed.into_iter().for_each(|id| self.forget(id));
    }

    fn context(&self) -> &Arc<Context> {
        self.inner.context()
    }
}

impl<R: Store> RefusalCache<R> {
    pub(super) fn new(inner: Arc<R>) -> Arc<Self> {
        Arc::new_cyclic(|cache: &Weak<Self>| {
            // A key can refuse only because of charges that the store is about to give back.
            let weak = cache.clone();
            let _ = inner.context().on_refund.set(Box::new(move |id| {
                weak.upgrade().inspect(|cache| cache.forget(id));
            }));
            Self {
                sweeps: inner.context().periodic(cache, SWEEP_INTERVAL, Self::sweep),
                probes: SingleFlight::new(inner.context()),
                inner,
                table: BoundedMap::new(MAX_KEYS),
                forgets: AtomicU64::new(0),
                forgotten: [const { AtomicU64::new(0) }; STRIPES],
            }
        })
    }

    /// Returns the reply to a request that the store is known to refuse.
    #[inline]
    pub(super) fn repeat(&self, steps: &[Step]) -> Option<Reply> {
        if self.table.is_empty() {
            return None;
        }
        let (now, mut reply) = (self.inner.context().clock.now(), None);
        // Every step is looked at, since the client is told the longest wait.
        for (index, step) in steps.iter().enumerate() {
            if let Some(Some(verdict)) = self.with(step, |known| known.repeat(now)) {
                let unknown = || Reply::unknown(steps, self.context().store_time(now));
                let reply = reply.get_or_insert_with(unknown);
                reply.verdicts[index] = verdict;
            }
        }
        reply.filter(|_| steps.iter().all(Step::only_asks))
    }

    /// Has the `stack` that this cache is part of decide a request. When a refusal lapses under a
    /// flood, one request asks and the others take its answer.
    pub(super) async fn probe<S: Store>(
        &self,
        stack: &Arc<S>,
        steps: &[Step],
    ) -> Outcome<S::Error> {
        let (mut probe, mut waiting_since) = (None, None);
        // The first to ask may get the one token that has come back. Then the second is refused.
        for _ in 0..2 {
            let Some(id) = self.recently_refused(steps) else {
                break;
            };
            probe = self.probes.start(id);
            if probe.is_some() {
                break;
            }
            self.probes.wait(id, &mut waiting_since).await;
            if let Some(refusal) = self.repeat(steps) {
                return Ok(refusal);
            }
        }
        let outcome = stack.run(steps, waiting_since).await;
        drop(probe);
        outcome
    }

    /// Returns a key of this request that was refused a moment ago, and may well be again.
    fn recently_refused(&self, steps: &[Step]) -> Option<Id> {
        let step = steps
            .iter()
            .find(|step| self.with(step, |_| ()).is_some())?;
        steps.iter().all(Step::only_asks).then_some(step.id)
    }

    fn record(&self, step: &Step, verdict: &Verdict, queued_at: QueuedAt) {
        match (step.op, verdict.answer, step.op.cost()) {
            _ if !verdict.is_known() => {}
            // Its answer does not say whether the key would admit a request.
            (Op::AwaitHolds { .. }, ..) => {}
            // A refill is no request, but its tokens can admit one that the store has refused.
            (Op::Lease { cost, most }, ..) if most > cost && verdict.taken > 0 => {
                self.forget(step.id)
            }
            (Op::Lease { cost, most }, ..) if most > cost => {}
            (_, Answer::Wait(wait), Some(cost)) if !step.is_advisory => {
                let real_time = queued_at.real_time.filter(|_| is_attempt(step));
                let new = Refusal {
                    limit: step.limit.clone(),
                    cost,
                    seen_at: self.inner.context().clock.now(),
                    wait,
                    lapses_at: queued_at.at + wait.min(TTL),
                    real_deadline: real_time.map(|asked| asked + ATTEMPT_TTL),
                    verdict: *verdict,
                };
                self.insert(step, new, queued_at);
                self.sweeps.wake();
            }
            (_, Answer::Admit | Answer::Held, _) => {
                self.table.with(step.id, |known| {
                    known.retain_mut(|known| known.outlasts(step, verdict));
                });
            }
            _ => {}
        }
    }

    /// Drops a key's refusals. To be called after the step that changes the key is queued.
    pub(super) fn forget(&self, id: Id) {
        self.stripe(id)
            .fetch_max(self.forgets.fetch_add(1, SeqCst) + 1, SeqCst);
        self.table.remove(id);
    }

    /// Returns whether any refusal is left.
    async fn sweep(self: Arc<Self>) -> bool {
        let now = self.inner.context().clock.now();
        self.table.retain(|_, known| {
            known.retain(|known| is_within(RETENTION, known.seen_at, now));
            !known.is_empty()
        });
        !self.table.is_empty()
    }

    fn insert(&self, step: &Step, new: Refusal, queued_at: QueuedAt) {
        let stripe = self.stripe(step.id);
        let make = || Vec::with_capacity(1);
        self.table.with_or_insert(step.id, make, |known| {
            if stripe.load(SeqCst) <= queued_at.forgets {
                known.retain(|known| !known.is_for(step));
                known.truncate(MAX_PER_KEY - 1);
                known.insert(0, new);
            }
        });
    }

    fn with<T>(&self, step: &Step, visit: impl FnOnce(&Refusal) -> T) -> Option<T> {
        self.table.with(step.id, |known| {
            known.iter().find(|known| known.is_for(step)).map(visit)
        })?
    }

    fn stripe(&self, id: Id) -> &AtomicU64 {
        &self.forgotten[self.table.hash(id) as usize % STRIPES]
    }
}

impl Refusal {
    fn is_for(&self, step: &Step) -> bool {
        !step.is_advisory && step.op.cost() == Some(self.cost) && step.limit == self.limit
    }

    fn repeat(&self, now: Micros) -> Option<Verdict> {
        let age = now.saturating_sub(self.seen_at);
        let is_overdue = self
            .real_deadline
            .is_some_and(|end| end <= time::Instant::now());
        (now < self.lapses_at && age < self.wait && !is_overdue).then(|| Verdict {
            answer: Answer::Wait(self.wait - age),
            reset: self.verdict.reset.saturating_sub(age),
            ..self.verdict
        })
    }

    /// Whether to keep this refusal after a verdict on its key that admitted, or was held.
    fn outlasts(&mut self, step: &Step, verdict: &Verdict) -> bool {
        if verdict.taken > 0 {
            // The wait has changed, and only the store knows to what.
            self.lapses_at = 0;
        }
        let fits = verdict.remaining >= self.cost || verdict.answer == Answer::Held;
        !(fits && step.limit == self.limit)
    }
}

/// Whether a step can change what its key's refusals say.
fn ends_refusals(step: &Step) -> bool {
    match step.op {
        // Cached refusals never come from holds, so a release need not drop them.
        Op::Settle { settlement, .. } => settlement != Settlement::Release,
        // After an overdraft or a block, a cached refusal would state too short a wait.
        Op::Refund { .. } | Op::Reset | Op::Overdraw { .. } | Op::Block { .. } => true,
        _ => false,
    }
}

/// Whether a step reserves a failure, under a lockout or a rate of failures.
fn is_attempt(step: &Step) -> bool {
    matches!(step.op, Op::Reserve { .. }) && !matches!(step.limit, Limit::InFlight { .. })
}
