//! Renews the in-flight slots that this instance holds, until they are settled through it.
//!
//! A renewal also takes a slot that the store lacks, because it has lost it or never had it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Once};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::bounded_map::BoundedMap;
use super::context::{Context, Periodic, batches};
use super::store::{Outcome, Store, Watcher, verdicts_of};
use crate::{Id, Limit, Micros, Op, SECOND, Settlement, Step, Steps, Ticket, Verdict};

const MAX_SLOTS: usize = 262_144;
/// How often the slots are checked for renewals that are due.
const INTERVAL: Duration = Duration::from_millis(20);
/// How long to wait before renewals that failed are tried again.
const PAUSE: Duration = Duration::from_millis(250);
/// The due time of a slot that the store may lack.
const AT_ONCE: Micros = 0;

pub(super) struct SlotRenewal<S> {
    inner: Arc<S>,
    renewals: Periodic,
    table: BoundedMap<(Id, Ticket), Slot>,
    /// No slot is due before this.
    next_due: AtomicU64,
    overflow: Once,
}

struct Slot {
    most: u64,
    lapse: Micros,
    due: Micros,
}

impl<S: Store> Store for SlotRenewal<S> {
    type Error = S::Error;

    async fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> Outcome<Self::Error> {
        self.forget_settled(steps);
        let outcome = self.inner.run(steps, waiting_since).await;
        let first_due = |lapse| next_renewal(lapse, self.context().clock.now());
        for (step, verdict) in steps.iter().zip(verdicts_of(&outcome)) {
            self.record(step, verdict, first_due);
        }
        outcome
    }

    fn send(self: &Arc<Self>, steps: Steps, watcher: Option<Watcher>) {
        self.forget_settled(&steps);
        self.inner.send(steps, watcher);
    }

    fn context(&self) -> &Arc<Context> {
        self.inner.context()
    }
}

impl<S: Store> SlotRenewal<S> {
    pub(super) fn new(inner: Arc<S>) -> Arc<Self> {
        Arc::new_cyclic(|slots| Self {
            renewals: inner.context().periodic(slots, INTERVAL, Self::renew),
            inner,
            table: BoundedMap::new(MAX_SLOTS),
            next_due: AtomicU64::new(Micros::MAX),
            overflow: Once::new(),
        })
    }

    /// Has the store take, as soon as it can, the slots that these steps took in its place.
    pub(super) fn adopt(&self, steps: &[Step], verdicts: &[Verdict]) {
        for (step, verdict) in steps.iter().zip(verdicts) {
            self.record(step, verdict, |_| AT_ONCE);
        }
    }

    /// Starts to renew the slot that a step took, if it took one.
    fn record(&self, step: &Step, verdict: &Verdict, first_due: impl FnOnce(Micros) -> Micros) {
        let (&Limit::InFlight { most, lapse }, Op::Reserve { ticket }, 1) =
            (&step.limit, step.op, verdict.taken)
        else {
            return;
        };
        let due = first_due(lapse);
        let slot = || Slot { most, lapse, due };
        if self
            .table
            .with_or_insert((step.id, ticket), slot, |_| ())
            .is_none()
        {
            self.overflow.call_once(|| {
                tracing::warn!(
                    "about {MAX_SLOTS} in-flight slots are held: further ones are not renewed, \
                     and lapse if their requests run long"
                );
            });
        }
        self.next_due.fetch_min(due, SeqCst);
        self.renewals.wake();
    }

    fn forget_settled(&self, steps: &[Step]) {
        for step in steps {
            if let Op::Settle { ticket, .. } = step.op {
                self.table.remove((step.id, ticket));
            }
        }
    }

    /// Renews the slots that are due, and returns whether any is still held.
    async fn renew(self: Arc<Self>) -> bool {
        let mut has_failed = false;
        // One at a time, so that requests never queue behind them all.
        for batch in batches(self.due_renewals(self.context().clock.now())) {
            let is_renewed = self.inner.run(&batch, None).await.is_ok();
            self.follow_up(batch, is_renewed);
            has_failed |= !is_renewed;
        }
        if has_failed {
            sleep(PAUSE).await;
        }
        !self.table.is_empty()
    }

    /// Frees each slot that was settled while its renewal was under way, since that may have taken
    /// it again. The others stay due, unless they were renewed.
    fn follow_up(&self, renewals: Steps, is_renewed: bool) {
        let mut releases = Steps::new();
        for step in renewals {
            let Op::Renew { ticket } = step.op else {
                continue;
            };
            let keep_due = |slot: &mut Slot| {
                if !is_renewed {
                    slot.due = AT_ONCE;
                    self.next_due.store(AT_ONCE, SeqCst);
                }
            };
            if self.table.with((step.id, ticket), keep_due).is_none() {
                let settlement = Settlement::Release;
                let op = Op::Settle { ticket, settlement };
                releases.push(Step { op, ..step });
            }
        }
        if !releases.is_empty() {
            self.inner.send(releases, None);
        }
    }

    /// Returns the steps that renew the slots that are due.
    fn due_renewals(&self, now: Micros) -> Vec<Step> {
        let mut steps = Vec::new();
        if now < self.next_due.load(SeqCst) {
            return steps;
        }
        self.next_due.store(Micros::MAX, SeqCst);
        let mut next_due = Micros::MAX;
        self.table.retain(|(id, ticket), slot| {
            let Slot { most, lapse, due } = *slot;
            if due <= now {
                slot.due = next_renewal(lapse, now);
                if due == AT_ONCE {
                    // A late reply to the slot's own request is undone by a release, which may
                    // follow this renewal.
                    slot.due = slot.due.min(now + SECOND);
                }
                let limit = Limit::InFlight { most, lapse };
                steps.push(Step::new(id, limit, Op::Renew { ticket }));
            }
            next_due = next_due.min(slot.due);
            true
        });
        self.next_due.fetch_min(next_due, SeqCst);
        steps
    }
}

/// Every third of the lapse, so that a slot survives one failed renewal. Slots fall due together,
/// whenever they were taken, so that their renewals share calls.
fn next_renewal(lapse: Micros, now: Micros) -> Micros {
    (now + 1).next_multiple_of((lapse / 3).max(1))
}
