//! Charges that are given back whole if their request turns out not to be served.

use std::sync::Arc;

use futures_util::future::OptionFuture;
use tower_weir_core::Steps;

use crate::engine::{Evaluation, RuleSet};
use crate::rule::CompiledRule;

/// Each charge stays if this is dropped, as when the client hangs up.
pub(crate) struct Deposit {
    set: Arc<RuleSet>,
    refunds: Steps,
    /// The refunds of what the local fallback took, because the store had failed.
    fallback_refunds: Steps,
}

impl Deposit {
    /// Returns what the `wanted` rules have charged.
    pub(crate) fn new(
        set: &Arc<RuleSet>,
        evaluation: Evaluation<'_>,
        wanted: impl Fn(&CompiledRule) -> bool,
    ) -> Self {
        let refunds = |of_fallback: bool| {
            let results = evaluation.results().filter(|it| {
                it.rule.is_some_and(&wanted) && evaluation.is_from_fallback(*it) == of_fallback
            });
            let refunds = results.filter_map(|it| it.step.undo(it.verdict));
            refunds
                .map(|step| step.of_charge_at(evaluation.reply.now))
                .collect()
        };
        Self {
            set: Arc::clone(set),
            refunds: refunds(false),
            fallback_refunds: refunds(true),
        }
    }

    /// Returns what the plain rates have charged. Each feature gives back its own.
    pub(super) fn of_rates(set: &Arc<RuleSet>, evaluation: Evaluation<'_>) -> Self {
        let is_plain = |rule: &CompiledRule| rule.requests().is_some() && !rule.is_settled();
        Self::new(set, evaluation, is_plain)
    }

    /// Gives the charges back. The future is ready when the store knows, and is safe to drop.
    pub(crate) fn refund(self) -> impl Future + Send {
        let backend = self.set.backend();
        OptionFuture::from(backend.settle_costs(self.refunds, &self.fallback_refunds))
    }
}
