//! What one policy has charged a request, under the rules that may correct it afterwards.

use std::cmp::Ordering;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::StatusCode;
use tower_weir_core::{Id, Limit, Micros, Op, Step, Steps};

use crate::engine::{Evaluation, RuleResult, RuleSet};
use crate::rule::{CompiledRule, Requests};

/// Dropping this before it is settled refunds each meter's reservation, since no work was done.
pub(crate) struct Charges {
    set: Arc<RuleSet>,
    charges: Vec<Charge>,
    /// When they were made, by the store's clock.
    at: Micros,
    is_settled: bool,
}

struct Charge {
    rule: u8,
    id: Id,
    limit: Limit,
    reserved: u64,
    /// What the store holds now, after any corrections.
    paid: u64,
    /// The store's mark for the reservation. It is `None` once the charge has been corrected.
    mark: Option<Micros>,
    /// Whether the local fallback took it, because Redis had failed.
    is_in_fallback: bool,
}

impl Charges {
    pub(super) fn taken(set: &Arc<RuleSet>, evaluation: Evaluation<'_>) -> Self {
        let charge = |result: RuleResult<'_>| {
            let (rule, verdict) = (result.origin.rule?, result.verdict);
            let is_in_fallback = evaluation.is_from_fallback(result);
            (set.rule(rule).is_settled() && verdict.taken > 0).then(|| Charge {
                rule,
                id: result.step.id,
                limit: result.step.limit.clone(),
                reserved: verdict.taken,
                paid: verdict.taken,
                mark: Some(verdict.mark()),
                is_in_fallback,
            })
        };
        Self {
            set: Arc::clone(set),
            charges: evaluation.results().filter_map(charge).collect(),
            at: evaluation.reply.now,
            is_settled: false,
        }
    }

    /// Takes out the charges of the meters that the app reports.
    pub(super) fn take_reported(&mut self) -> Self {
        let set = &self.set;
        let is_reported = |charge: &mut Charge| {
            set.rule(charge.rule)
                .requests()
                .is_some_and(Requests::has_reported_meter)
        };
        Self {
            set: Arc::clone(set),
            charges: self.charges.extract_if(.., is_reported).collect(),
            at: self.at,
            is_settled: false,
        }
    }

    /// Refunds for good the charges of the rules that list `status`.
    pub(super) fn refund_on(&mut self, status: StatusCode) -> Option<BoxFuture<'static, ()>> {
        self.refund(|rule| {
            rule.requests()
                .is_some_and(|it| it.refund_on.contains(status))
        })
    }

    /// Refunds for good the charges of these rules.
    pub(super) fn refund(
        &mut self,
        is_refunded: impl Fn(&CompiledRule) -> bool,
    ) -> Option<BoxFuture<'static, ()>> {
        let wait = self.correct(|rule, reserved| if is_refunded(rule) { 0 } else { reserved });
        let set = &self.set;
        self.charges
            .retain(|charge| !is_refunded(set.rule(charge.rule)));
        wait
    }

    /// Settles each meter's charge at its `real_cost`, which is given the meter and what was
    /// reserved. It can be called again when more has been reported.
    pub(super) fn settle(
        &mut self,
        mut real_cost: impl FnMut(&str, u64) -> u64,
    ) -> Option<BoxFuture<'static, ()>> {
        self.is_settled = true;
        self.correct(|rule, reserved| match rule.meter() {
            Some(meter) => real_cost(meter, reserved),
            None => reserved,
        })
    }

    /// Returns the meter of each charge that has one.
    pub(super) fn meters(&self) -> impl Iterator<Item = &str> {
        let meter = |charge: &Charge| self.set.rule(charge.rule).meter().map(|it| &**it);
        self.charges.iter().filter_map(meter)
    }

    /// Returns a future to await for the store's answer, which is safe to drop.
    fn correct(
        &mut self,
        mut real_cost: impl FnMut(&CompiledRule, u64) -> u64,
    ) -> Option<BoxFuture<'static, ()>> {
        let set = &self.set;
        let (mut steps, mut fallback_steps) = (Steps::new(), Steps::new());
        for charge in &mut self.charges {
            let correction =
                charge.correct(real_cost(set.rule(charge.rule), charge.reserved), self.at);
            if charge.is_in_fallback {
                fallback_steps.extend(correction);
            } else {
                steps.extend(correction);
            }
        }
        set.backend().settle_costs(steps, &fallback_steps)
    }
}

impl Drop for Charges {
    fn drop(&mut self) {
        if !self.is_settled && !self.charges.is_empty() {
            self.settle(|_, _| 0);
        }
    }
}

impl Charge {
    /// Returns the step that turns this charge into one of `real`. Only the first correction can be
    /// a refund, since the mark describes nothing but the reservation.
    fn correct(&mut self, real: u64, charged_at: Micros) -> Option<Step> {
        let (id, limit) = (self.id, self.limit.clone());
        let step = match (real.cmp(&self.paid), &self.limit) {
            (Ordering::Greater, _) => Step::overdraw(id, limit, real - self.paid),
            (Ordering::Less, Limit::Rate(rate)) => {
                // The mark keeps a refund out of any later window.
                let (cost, mark) = (self.paid - real, Some(rate.mark_after(self.mark?, real)));
                Step::new(id, limit, Op::Refund { cost, mark }).of_charge_at(charged_at)
            }
            (Ordering::Less | Ordering::Equal, _) => return None,
        };
        (self.paid, self.mark) = (real, None);
        Some(step)
    }
}
