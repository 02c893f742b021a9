//! Pays for one request from leases, all or nothing.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::grant::Grant;
use super::key_lease::{KeyLease, bucket_verdict};
use crate::shared::bounded_map::BoundedMap;
use crate::shared::store::Store;
use crate::{Algorithm, CheckedRate, Id, Limit, Op, Step, Verdict};

/// A step that a lease can serve.
#[derive(Clone, Copy)]
pub(super) struct Leased {
    pub(super) id: Id,
    pub(super) rate: CheckedRate,
    pub(super) cost: u64,
}

impl Leased {
    /// Returns `None` also for a refill, and for a step that costs nothing or can never fit.
    #[inline]
    pub(super) fn of(step: &Step) -> Option<Self> {
        let (Op::Lease { cost, most }, &Limit::Rate(rate)) = (step.op, &step.limit) else {
            return None;
        };
        let fits = cost == most && (1..=rate.capacity).contains(&cost);
        let id = step.id;
        (fits && rate.algorithm == Algorithm::TokenBucket).then_some(Self { id, rate, cost })
    }

    /// Visits the key's lease. Tokens granted under one limit are never spent under another.
    #[inline]
    pub(super) fn with<T>(
        &self,
        table: &BoundedMap<Id, KeyLease>,
        visit: impl FnOnce(&mut KeyLease) -> T,
    ) -> Option<T> {
        table.with(self.id, |lease| {
            (lease.rate == self.rate).then(|| visit(lease))
        })?
    }
}

/// The tokens drawn for one request. Unless they are spent, dropping it puts them back.
pub(super) struct Payment<'a, S: Store> {
    table: &'a BoundedMap<Id, KeyLease>,
    /// It is sent the refund of tokens whose lease has ended since they were drawn.
    store: &'a Arc<S>,
    pub(super) steps: &'a [Step],
    /// One for each step.
    pub(super) drawn: SmallVec<[Option<(Grant, Verdict)>; 4]>,
}

impl<'a, S: Store> Payment<'a, S> {
    #[inline]
    pub(super) fn new(
        store: &'a Arc<S>,
        table: &'a BoundedMap<Id, KeyLease>,
        steps: &'a [Step],
    ) -> Self {
        Self {
            table,
            store,
            steps,
            drawn: smallvec![None; steps.len()],
        }
    }

    /// Returns the steps that are left to the store.
    pub(super) fn unpaid(&self) -> impl Iterator<Item = &'a Step> {
        let steps = self.steps.iter().zip(&self.drawn);
        steps.filter_map(|(step, drawn)| drawn.is_none().then_some(step))
    }

    /// Returns a verdict for each step, and takes those of the unpaid steps from `others`. If the
    /// request `is_admitted`, the tokens are spent for good.
    #[inline]
    pub(super) fn conclude(
        &mut self,
        is_admitted: bool,
        mut others: impl Iterator<Item = Verdict>,
    ) -> SmallVec<[Verdict; 4]> {
        let verdict =
            |(step, drawn): (&Step, &mut Option<(Grant, Verdict)>)| match (*drawn, &step.limit) {
                (None, _) => others.next().unwrap_or(Verdict::UNKNOWN),
                (Some((part, verdict)), Limit::Rate(rate)) if !is_admitted => {
                    bucket_verdict(rate, verdict.remaining + part.tokens)
                }
                (Some((_, verdict)), _) => {
                    *drawn = None;
                    verdict
                }
            };
        self.steps
            .iter()
            .zip(&mut self.drawn)
            .map(verdict)
            .collect()
    }
}

impl<S: Store> Drop for Payment<'_, S> {
    #[inline]
    fn drop(&mut self) {
        for (step, drawn) in self.steps.iter().zip(&self.drawn) {
            if let Some((part, _)) = *drawn
                && let Some(leased) = Leased::of(step)
                && leased
                    .with(self.table, |lease| lease.put_back(part))
                    .is_none()
            {
                let refund = part.refund(leased.id, &leased.rate);
                self.store.send(smallvec![refund], None);
            }
        }
    }
}
