//! The store as the engine uses it: in memory, or shared and with a fallback.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tower_weir_core::shared::Regions;
use tower_weir_core::{MemoryStore, Micros, Op, Reply, Step, Steps};

use super::fallback::{OnStoreError, StoreAnswer};
use super::shared::{Remote, Shared};
use crate::key::digest::Digests;
use crate::model::error::Error;

#[derive(Debug)]
pub(crate) enum Backend {
    Memory(MemoryStore),
    #[cfg_attr(
        not(feature = "redis"),
        allow(dead_code, reason = "only Redis is shared")
    )]
    Shared(Shared),
}

impl Backend {
    /// Whether other processes see the same counters.
    pub(crate) fn is_shared(&self) -> bool {
        self.shared().is_some()
    }

    /// Decides a request, if that takes no I/O.
    #[inline]
    pub(crate) fn decide_now(&self, steps: &[Step]) -> Option<Reply> {
        match self {
            Self::Memory(store) => Some(store.run(steps)),
            Self::Shared(shared) => shared.decide_now(steps),
        }
    }

    /// Returns what the store would say to these steps, and takes nothing. A shared store answers
    /// only if it has cached a refusal of them.
    pub(crate) fn peek_now(&self, steps: &[Step]) -> Option<Reply> {
        match self {
            Self::Memory(store) => Some(store.run(&peeks(steps))),
            Self::Shared(shared) => shared.store().known_refusal(steps),
        }
    }

    /// Decides a request that [`decide_now`](Self::decide_now) could not.
    pub(crate) async fn decide(&self, steps: &[Step], mode: OnStoreError) -> StoreAnswer {
        match self {
            Self::Memory(store) => StoreAnswer::Store(store.run(steps)),
            Self::Shared(shared) => shared.decide(steps, mode).await,
        }
    }

    /// Runs operations that cannot refuse a request, such as settle, refund and reset. If the store
    /// fails, this returns the error together with the local fallback's reply.
    pub(crate) async fn amend(&self, steps: Steps) -> (Reply, Option<Error>) {
        match self {
            Self::Memory(store) => (store.run(&steps), None),
            Self::Shared(shared) => shared.amend(&steps).await,
        }
    }

    /// Queues such operations and does not wait, so it can be called from `Drop`.
    pub(crate) fn send(&self, steps: Steps) {
        match self {
            Self::Memory(store) => drop(store.run(&steps)),
            Self::Shared(shared) => shared.send(steps),
        }
    }

    /// Applies the refunds and further charges that correct what a request was charged. The
    /// `fallback_steps` correct charges that the local fallback took.
    ///
    /// Returns a future that ends when the store has the corrections, fails or times out. They go
    /// ahead if it is dropped.
    pub(crate) fn settle_costs(
        &self,
        steps: Steps,
        fallback_steps: &[Step],
    ) -> Option<BoxFuture<'static, ()>> {
        match self {
            Self::Memory(_) if steps.is_empty() => {}
            Self::Memory(store) => drop(store.run(&steps)),
            Self::Shared(shared) => return shared.settle_costs(steps, fallback_steps),
        }
        None
    }

    /// Runs charges that cannot be refused. If the store fails, it is told of them later.
    pub(crate) async fn charge(&self, steps: Steps) -> Result<(), Error> {
        match self {
            Self::Memory(store) => drop(store.run(&steps)),
            Self::Shared(shared) => shared.charge(&steps).await?,
        }
        Ok(())
    }

    /// Whether any key may be blocked. While none is, requests need not check.
    #[inline(always)]
    pub(crate) fn may_hold_blocks(&self) -> bool {
        match self {
            Self::Memory(store) => store.may_hold_blocks(),
            Self::Shared(shared) => shared.fallback.may_hold_blocks(),
        }
    }

    /// How many keys are held in this process, and how many were evicted.
    #[cfg(feature = "metrics")]
    pub(crate) fn memory_size(&self) -> (u64, u64) {
        match self {
            Self::Memory(store) => store.size(),
            Self::Shared(shared) => shared.fallback.memory_size(),
        }
    }

    pub(crate) fn now(&self) -> Micros {
        match self {
            Self::Memory(store) => store.now(),
            Self::Shared(shared) => shared.store().now(),
        }
    }

    pub(super) fn shared(&self) -> Option<&Shared> {
        match self {
            Self::Memory(_) => None,
            Self::Shared(shared) => Some(shared),
        }
    }
}

/// What only a shared store has to do.
impl Backend {
    /// Drops this instance's cached refusals of these steps' counters.
    pub(crate) fn forget_refusals(&self, steps: &[Step]) {
        if let Some(shared) = self.shared() {
            shared.store().forget_refusals(steps);
        }
    }

    /// Waits until no instance repeats a refusal that the store has given to a login attempt so
    /// far.
    pub(crate) async fn outwait_refusals(&self) {
        if let Some(shared) = self.shared() {
            shared.store().outwait_refusals().await;
        }
    }

    /// Starts to send to the other regions, and returns whether there are any.
    pub(crate) fn start_regions(&self, digests: &Digests) -> bool {
        // This is part of the stored format.
        let secret = || digests.salt(&["regions"]).digest(&[])[0];
        self.regions()
            .inspect(|regions| regions.start(secret()))
            .is_some()
    }

    /// Returns the store for a policy that crosses regions.
    pub(crate) fn across_regions(self: &Arc<Self>) -> Arc<Self> {
        match self.shared() {
            Some(shared) => Arc::new(Self::Shared(shared.across_regions())),
            None => Arc::clone(self),
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn region_statuses(&self) -> Vec<tower_weir_redis::RegionStatus> {
        self.regions().map(Regions::statuses).unwrap_or_default()
    }

    fn regions(&self) -> Option<&Regions<Remote>> {
        self.shared()?.regions.as_deref()
    }
}

/// Returns steps that ask the same questions as `steps`, and take nothing.
pub(crate) fn peeks(steps: &[Step]) -> Steps {
    let peek = |step: &Step| Step {
        op: Op::Peek {
            cost: step.op.cost().unwrap_or(1),
        },
        ..step.clone()
    };
    steps.iter().map(peek).collect()
}
