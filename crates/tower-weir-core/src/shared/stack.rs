//! The parts of a shared store, put together.

use std::fmt;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::block_flag::BlockFlag;
use super::lease::Leases;
use super::overrides::Overrides;
use super::refusal_cache::{ATTEMPT_TTL, RefusalCache};
use super::slot_renewal::SlotRenewal;
use super::slot_wait::{SlotWait, missing_slots};
use super::store::{Outcome, Store};
use crate::{Micros, Reply, Step, Steps};

/// The stack beneath the leases. A request passes through it from the outermost part inwards.
pub(super) type Blocks<R> = BlockFlag<SlotRenewal<RefusalCache<R>>>;

/// A remote store, with all that spares it calls and keeps this instance's slots alive.
pub struct SharedStore<R: Store> {
    slot_wait: SlotWait,
    /// The top of the stack. Each of the next three fields is the part that the one before wraps.
    pub(super) leases: Arc<Leases<Blocks<R>>>,
    pub(super) blocks: Arc<Blocks<R>>,
    pub(super) slots: Arc<SlotRenewal<RefusalCache<R>>>,
    refusals: Arc<RefusalCache<R>>,
    overrides: Arc<Overrides<R>>,
    remote: Arc<R>,
}

impl<R: Store> SharedStore<R> {
    /// Wraps a remote store, whose [`run`](Store::run) must queue the steps before it returns the
    /// future.
    pub fn new(remote: Arc<R>) -> Self {
        let refusals = RefusalCache::new(remote.clone());
        let slots = SlotRenewal::new(refusals.clone());
        let blocks = BlockFlag::new(slots.clone());
        Self {
            slot_wait: SlotWait::default(),
            leases: Leases::new(blocks.clone()),
            blocks,
            slots,
            refusals,
            overrides: Overrides::new(remote.clone()),
            remote,
        }
    }

    /// Returns the remote store.
    pub fn remote(&self) -> &Arc<R> {
        &self.remote
    }

    /// Returns this instance's copy of the store's overrides.
    #[inline]
    pub fn overrides(&self) -> &Overrides<R> {
        &self.overrides
    }

    /// Decides a request without I/O, if the store has just refused one of its steps or leases
    /// cover them all.
    pub fn run_locally(&self, steps: &[Step]) -> Option<Reply> {
        self.run_locally_at(steps, self.remote.context().clock.now())
    }

    #[inline]
    pub(super) fn run_locally_at(&self, steps: &[Step], now: Micros) -> Option<Reply> {
        self.known_refusal(steps)
            .or_else(|| self.leases.run_locally(steps, now))
    }

    /// Returns the refusal of a request if the store has just refused one of its steps. It never
    /// spends a lease, so it can be given some of a request's steps before the rest are known.
    #[inline]
    pub fn known_refusal(&self, steps: &[Step]) -> Option<Reply> {
        self.refusals.repeat(steps)
    }

    /// Decides a request, as [`Store::run`] describes. The future is boxed, so that its size is not
    /// added to that of every caller's.
    pub fn run<'a>(
        &'a self,
        steps: impl AsRef<[Step]> + Send + 'a,
    ) -> BoxFuture<'a, Outcome<R::Error>> {
        Box::pin(async move {
            let steps = steps.as_ref();
            let decide = || self.refusals.probe(&self.leases, steps);
            let reply = decide().await?;
            if missing_slots(steps, &reply).is_none() {
                return Ok(reply);
            }
            // Few requests wait, so the others' futures need no room for that.
            Box::pin(self.slot_wait.wait(&self.leases, steps, reply, decide)).await
        })
    }

    /// Queues steps that cannot refuse a request, as [`Store::send`] describes.
    pub fn send(&self, steps: Steps) {
        if !steps.is_empty() {
            self.leases.send(steps, None);
        }
    }

    /// Queues such steps, and returns a future that ends when they have, or at the timeout. They stay
    /// queued after that, or if the future is dropped.
    pub(super) fn send_and_watch(&self, steps: Steps) -> BoxFuture<'static, ()> {
        let (watcher, ended) = oneshot::channel();
        self.leases.send(steps, Some(Arc::new(watcher)));
        let context = self.remote.context();
        let ended = context.timer(|| timeout(context.timeout, ended));
        ended.map(drop).boxed()
    }

    /// Returns whether any key may be blocked. While none is, requests need not check.
    ///
    /// It never waits. Calling it is what keeps the answer fresh, and a stale answer is `true`.
    #[inline]
    pub fn may_hold_blocks(&self) -> bool {
        self.blocks.is_set(&self.overrides)
    }

    /// Drops this instance's cached refusals of these steps' counters.
    pub fn forget_refusals(&self, steps: &[Step]) {
        steps.iter().for_each(|step| self.refusals.forget(step.id));
    }

    /// Waits until no instance repeats a refusal that the store has given to a login attempt so
    /// far.
    pub async fn outwait_refusals(&self) {
        // The caller may be on another executor. If the store's has stopped, this ends at once.
        let runtime = &self.remote.context().runtime;
        let _ = runtime.spawn(async { sleep(ATTEMPT_TTL).await }).await;
    }

    /// Returns the store's time as last seen, carried forward on the local clock.
    pub fn now(&self) -> Micros {
        self.remote.context().store_now()
    }
}

impl<R: Store + fmt::Debug> fmt::Debug for SharedStore<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.remote.fmt(f)
    }
}
