//! A shared store as one policy uses it. If the policy crosses regions, what a step does here is
//! also passed on.
//!
//! Every feature reaches the store through these few calls, so none needs to know of regions.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tower_weir_core::shared::{Fallback, Regions, SharedStore};
use tower_weir_core::{Reply, Settlement, Step, Steps};

use super::fallback::{self, OnStoreError, StoreAnswer};
use crate::model::error::Error;

#[cfg(feature = "redis")]
pub(super) type Remote = tower_weir_redis::Transport;
/// Without Redis, no store is shared.
#[cfg(not(feature = "redis"))]
pub(super) type Remote = std::convert::Infallible;

/// Clones share their connections.
#[derive(Clone, Debug)]
pub(crate) struct Shared {
    pub(super) regions: Option<Arc<Regions<Remote>>>,
    pub(super) fallback: Arc<Fallback<Remote>>,
    pub(super) crosses_regions: bool,
}

impl Shared {
    #[inline]
    pub(super) fn store(&self) -> &SharedStore<Remote> {
        self.fallback.store()
    }

    pub(super) fn across_regions(&self) -> Self {
        Self {
            crosses_regions: self.regions.is_some(),
            ..self.clone()
        }
    }

    #[inline]
    pub(super) fn decide_now(&self, steps: &[Step]) -> Option<Reply> {
        if steps.is_empty() {
            return Some(Reply::default());
        }
        let reply = self.fallback.run_locally(steps)?;
        self.pass_on_decided(steps, &reply);
        Some(reply)
    }

    pub(super) async fn decide(&self, steps: &[Step], mode: OnStoreError) -> StoreAnswer {
        let (answer, _) = fallback::decide(&self.fallback, steps, mode).await;
        if let StoreAnswer::Store(reply) | StoreAnswer::Fallback(reply, _) = &answer {
            self.pass_on_decided(steps, reply);
        }
        answer
    }

    /// Nothing is passed on before the answer, since a settlement that is cancelled is sent again.
    pub(super) async fn amend(&self, steps: &[Step]) -> (Reply, Option<Error>) {
        let (reply, error) = self.fallback.amend(steps).await;
        if error.is_none() {
            self.pass_on_decided(steps, &reply);
        } else {
            // An attempt has failed whether or not the store knows. All else may not have happened.
            let is_failure = |step: &&Step| step.op.settlement() == Some(Settlement::Fail);
            let failures: Steps = steps.iter().filter(is_failure).cloned().collect();
            self.pass_on_sent(&failures);
        }
        (reply, error.map(store_error))
    }

    pub(super) fn send(&self, steps: Steps) {
        self.pass_on_sent(&steps);
        self.fallback.send(&steps);
    }

    pub(super) fn settle_costs(
        &self,
        steps: Steps,
        fallback_steps: &[Step],
    ) -> Option<BoxFuture<'static, ()>> {
        self.pass_on_sent(&steps);
        self.pass_on_sent(fallback_steps);
        self.fallback.correct(steps, fallback_steps)
    }

    pub(super) async fn charge(&self, steps: &[Step]) -> Result<(), Error> {
        self.pass_on_sent(steps);
        let (_, error) = fallback::decide(&self.fallback, steps, OnStoreError::Local).await;
        error.map(store_error).map_or(Ok(()), Err)
    }

    #[inline]
    fn pass_on_decided(&self, steps: &[Step], reply: &Reply) {
        if let Some(regions) = self.crossed_regions()
            && reply.admits(steps)
        {
            regions.pass_on(steps, &reply.verdicts, reply.now);
        }
    }

    /// Passes on steps whose verdicts nobody waits for.
    pub(super) fn pass_on_sent(&self, steps: &[Step]) {
        if let Some(regions) = self.crossed_regions() {
            regions.pass_on(steps, &[], self.store().now());
        }
    }

    #[inline]
    fn crossed_regions(&self) -> Option<&Regions<Remote>> {
        self.regions.as_deref().filter(|_| self.crosses_regions)
    }
}

pub(super) fn store_error(error: <Remote as tower_weir_core::shared::Store>::Error) -> Error {
    #[cfg(feature = "redis")]
    return Error::store(error);
    #[cfg(not(feature = "redis"))]
    match error {}
}
