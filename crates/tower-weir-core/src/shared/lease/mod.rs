//! Leases: tokens taken from the store ahead of time and spent here. `INTERNALS.md` gives the
//! bounds.

mod demand;
mod grant;
mod key_lease;
mod not_blocked;
mod payment;

use std::iter;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use self::grant::Grant;
use self::key_lease::{Draw, KeyLease};
use self::not_blocked::{NOT_BLOCKED, NotBlockedCache, blocked_keys, is_block_check};
use self::payment::{Leased, Payment};
use super::bounded_map::BoundedMap;
use super::context::{Context, Periodic, batches};
use super::single_flight::SingleFlight;
use super::store::{Outcome, Store, Watcher};
use crate::{Id, Limit, Micros, Op, Reply, Step, Steps};

/// Keys past this go straight to the store.
const MAX_KEYS: usize = 16_384;
/// How often the grants whose time is over are refunded.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);

/// Is told of each request for a grant, with the store's reply.
type OnRefill = Box<dyn Fn(&Step, &Reply) + Send + Sync>;

/// Pays from leases for the steps that they cover, and asks the store about the rest.
pub(super) struct Leases<S: Store> {
    inner: Arc<S>,
    table: BoundedMap<Id, KeyLease>,
    not_blocked: Arc<NotBlockedCache>,
    /// The refills that the store has not answered yet.
    refills: SingleFlight,
    sweeps: Periodic,
    pub(super) on_refill: OnceLock<OnRefill>,
}

impl<S: Store> Store for Leases<S> {
    type Error = S::Error;

    async fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> Outcome<Self::Error> {
        self.drop_stale(steps);
        if steps.iter().any(|step| Leased::of(step).is_some()) {
            // This future is large, and other requests' futures need no room for it.
            return Box::pin(self.pay(steps, waiting_since)).await;
        }
        let outcome = self.inner.run(steps, waiting_since).await;
        // A check for a block may have been queued just ahead of the block.
        self.not_blocked.revoke(blocked_keys(steps));
        outcome
    }

    fn send(self: &Arc<Self>, steps: Steps, watcher: Option<Watcher>) {
        self.drop_stale(&steps);
        let blocked = blocked_keys(&steps);
        self.inner.send(steps, watcher);
        self.not_blocked.revoke(blocked);
    }

    fn context(&self) -> &Arc<Context> {
        self.inner.context()
    }
}

impl<S: Store> Leases<S> {
    pub(super) fn new(inner: Arc<S>) -> Arc<Self> {
        let context = inner.context().clone();
        Arc::new_cyclic(|leases| Self {
            inner,
            table: BoundedMap::new(MAX_KEYS),
            not_blocked: NotBlockedCache::new(&context),
            refills: SingleFlight::new(&context),
            sweeps: context.periodic(leases, SWEEP_INTERVAL, Self::sweep),
            on_refill: OnceLock::new(),
        })
    }

    /// Decides a request without I/O, if leases can.
    #[inline]
    pub(super) fn run_locally(self: &Arc<Self>, steps: &[Step], now: Micros) -> Option<Reply> {
        let is_leasable = |step| Leased::of(step).is_some() || is_block_check(step);
        if self.table.is_empty() || !steps.iter().all(is_leasable) {
            return None;
        }
        self.draw(&mut Payment::new(self, &self.table, steps), now)
    }

    /// Draws for each step that is not yet paid for. Returns the reply if that decides the request.
    #[inline]
    fn draw(self: &Arc<Self>, payment: &mut Payment<'_, Self>, now: Micros) -> Option<Reply> {
        let (steps, context) = (payment.steps, self.context());
        for (index, step) in steps.iter().enumerate() {
            let (Some(leased), None) = (Leased::of(step), &payment.drawn[index]) else {
                continue;
            };
            let drawn = leased.with(&self.table, |lease| {
                (
                    lease.draw(leased.cost, now),
                    lease.next_refill(leased.cost, now),
                )
            });
            let (draw, refill) = drawn.unwrap_or((Draw::Short, None));
            if let Some(size) = refill {
                context.start(self.clone().refill(leased, size));
            }
            match draw {
                Draw::Covered(part, verdict) => payment.drawn[index] = Some((part, verdict)),
                Draw::Refused(verdict)
                    if !step.is_advisory && steps.iter().all(Step::only_asks) =>
                {
                    let mut reply = Reply::unknown(steps, context.store_time(now));
                    reply.verdicts[index] = verdict;
                    return Some(reply);
                }
                Draw::Refused(_) | Draw::Short => {}
            }
        }
        let is_paid = payment
            .unpaid()
            .all(|step| self.not_blocked.answers(step, now));
        is_paid.then(|| Reply {
            now: context.store_time(now),
            verdicts: payment.conclude(true, iter::repeat(NOT_BLOCKED)),
        })
    }

    /// Pays what it can from leases, has the store decide the other steps, and answers for them all.
    async fn pay(
        self: &Arc<Self>,
        steps: &[Step],
        mut waiting_since: Option<Instant>,
    ) -> Outcome<S::Error> {
        let mut payment = Payment::new(self, &self.table, steps);
        let mut now = self.context().clock.now();
        if let Some(reply) = self.draw(&mut payment, now) {
            return Ok(reply);
        }
        // A refill under way may take the bucket's last tokens, and the store would then refuse.
        let mut has_waited = false;
        if steps.iter().all(Step::only_asks) {
            for step in payment.unpaid() {
                has_waited |= self.refills.wait(step.id, &mut waiting_since).await;
            }
        }
        if has_waited {
            now = self.context().clock.now();
            if let Some(reply) = self.draw(&mut payment, now) {
                return Ok(reply);
            }
        }

        let rest: Steps = payment.unpaid().cloned().collect();
        for leased in rest.iter().filter_map(Leased::of) {
            self.count_miss(leased, now);
        }
        match self.inner.run(&rest, waiting_since).await {
            Ok(reply) => {
                if rest.iter().all(is_block_check) {
                    self.not_blocked.record(&rest, &reply.verdicts, now);
                }
                let verdicts = payment.conclude(reply.admits(&rest), reply.verdicts.into_iter());
                Ok(Reply { verdicts, ..reply })
            }
            Err(failure) if rest.len() == steps.len() => Err(failure),
            // The store did grant these tokens, so they stand, as a live shard's charges do.
            Err(mut failure) => {
                let reply = failure.partial.get_or_insert_default();
                reply.now = self.context().store_now();
                reply.verdicts = payment.conclude(true, reply.verdicts.iter().copied());
                Err(failure)
            }
        }
    }

    /// Counts a step that goes to the store towards its key's demand.
    fn count_miss(&self, Leased { id, rate, cost }: Leased, now: Micros) {
        let make = || KeyLease::new(rate);
        self.table.with_or_insert(id, make, |lease| {
            if lease.rate == rate {
                lease.demand.add(cost, now);
            }
        });
        self.sweeps.wake();
    }

    /// Asks the store for a grant of up to `most` tokens.
    async fn refill(self: Arc<Self>, leased: Leased, most: u64) {
        let Leased { id, rate, cost } = leased;
        let _leader = self.refills.start(id);
        let steps = [Step::new(id, Limit::Rate(rate), Op::Lease { cost, most })];
        let reply = self.inner.run(&steps, None).await.ok();
        if let (Some(notify), Some(reply)) = (self.on_refill.get(), &reply) {
            notify(&steps[0], reply);
        }
        let verdict = reply.as_ref().and_then(|reply| reply.verdicts.first());
        let now = self.context().clock.now();
        // A lease stays while its refill is under way. If its key is reset, the tokens are dropped.
        leased.with(&self.table, |lease| lease.deliver(most, verdict, now));
    }

    /// Drops what these steps make stale.
    fn drop_stale(&self, steps: &[Step]) {
        self.not_blocked.revoke(blocked_keys(steps));
        for step in steps {
            match step.op {
                Op::Refund { .. } => _ = self.table.with(step.id, KeyLease::reopen),
                // The bucket is full without the tokens that this instance holds.
                Op::Reset => _ = self.table.remove(step.id),
                _ => {}
            }
        }
    }

    /// Refunds the grants whose time is over, and returns whether any lease is left.
    async fn sweep(self: Arc<Self>) -> bool {
        for batch in self.end_grants(|grant, now| !grant.is_live(now)) {
            self.send(batch, None);
        }
        !self.table.is_empty()
    }

    /// Takes out the grants that are `over`, and returns their refunds. It also drops idle keys.
    fn end_grants(&self, over: impl Fn(&Grant, Micros) -> bool) -> Vec<Steps> {
        let (now, mut refunds) = (self.context().clock.now(), Vec::new());
        self.table.retain(|id, lease| {
            let rate = lease.rate;
            let ended = lease.remove(|grant| over(grant, now));
            refunds.extend(ended.map(|grant| grant.refund(id, &rate)));
            !lease.is_idle(now)
        });
        batches(refunds)
    }
}

impl<S: Store> Drop for Leases<S> {
    fn drop(&mut self) {
        for batch in self.end_grants(|_, _| true) {
            self.inner.send(batch, None);
        }
    }
}
