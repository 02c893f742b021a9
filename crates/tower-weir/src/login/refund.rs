//! Keeps a stranger who passes no challenge from using up an account's requests, and a person who is
//! challenged from paying twice.

use std::sync::Arc;

use http::StatusCode;

use crate::decide::Deposit;
use crate::engine::{Evaluation, RuleMask, RuleSet};
use crate::request::context::RequestContext;
use crate::rule::{CompiledRule, Counts};

/// Returns what a request was charged under an account's name, and under the rules that refund a 403.
///
/// Nothing is refunded unless the request stays charged to its address, so that it is never free.
pub(super) fn of_challenge(
    set: &Arc<RuleSet>,
    evaluation: Evaluation<'_>,
    context: &RequestContext<'_>,
) -> Option<Deposit> {
    // A meter's reservation is refunded with the request's other charges.
    let is_plain = |rule: &CompiledRule| {
        rule.counts() == Counts::Requests && rule.meter().is_none() && !rule.shadow
    };
    let refunds_403 = |rule: &CompiledRule| {
        let requests = rule.requests();
        requests.is_some_and(|it| it.refund_on.contains(StatusCode::FORBIDDEN))
    };
    // These may have been charged before the app's identifier ran, and so be in no step of this plan.
    let by_address = set.select(|rule| {
        is_plain(rule) && rule.key.reads_address() && !rule.by_account && rule.applies(context)
    });
    let by_address = by_address.without(evaluation.plan.missing);
    if by_address == RuleMask::NONE || evaluation.longest_refusal().is_some() {
        return None;
    }
    let stays_charged = by_address.without(set.select(refunds_403)) != RuleMask::NONE;
    let is_refunded = |rule: &CompiledRule| {
        is_plain(rule) && (rule.by_account || (stays_charged && refunds_403(rule)))
    };
    Some(Deposit::new(set, evaluation, is_refunded))
}
