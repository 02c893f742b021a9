//! What a request's head already settles, before its user or its body is known.

use tower_weir_core::Op;

use super::access_list::Access;
use super::deposit::Deposit;
use super::pipeline::Pipeline;
use crate::engine::{Evaluation, NoReply, Plan, RuleMask, RuleResult};
use crate::request::context::RequestContext;
use crate::response::{KnownWait, Refusal};
use crate::rule::{CompiledRule, Counts};

/// Refuses a request that is blocked, or over one of the `rules` that its head can be judged by. It
/// charges nothing, and uses only what this process knows.
///
/// This runs before the body is read or the app's hook is called, so that a caller who is going to
/// be refused cannot tie either up.
pub(super) fn check(
    pipeline: &Pipeline,
    rules: RuleMask,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let plan = plan(pipeline, rules, context);
    let Some(reply) = pipeline.set.backend().peek_now(&plan.steps) else {
        return Ok(());
    };
    let evaluation = Evaluation::new(&pipeline.set, &plan, &reply);
    refuse_if_final(pipeline, evaluation, context)
}

/// Charges a request under the `rules` that its head can be judged by, for as long as its body takes
/// to read. So a client cannot have more bodies on their way than it may send requests.
///
/// The charge stays if the request is dropped. So this only peeks at a meter, which counts work that
/// was done, and at an account that a stranger can name.
pub(super) async fn charge(
    pipeline: &Pipeline,
    rules: RuleMask,
    context: &RequestContext<'_>,
) -> Result<Deposit, Refusal> {
    let is_spared = |rule: &CompiledRule| {
        let is_senders_own = rule.key.always_reads_ip() || rule.key.reads_identity();
        rule.meter().is_some() || (rule.by_account && !is_senders_own)
    };
    let (plan, reply) = loop {
        let mut plan = plan(pipeline, rules, context);
        for (place, rule) in plan.rules(&pipeline.set) {
            let step = &mut plan.steps[place];
            step.op = match step.op {
                Op::Reserve { .. } => Op::Peek { cost: 1 },
                Op::Charge { cost } if is_spared(rule) => Op::Peek { cost },
                op => op,
            };
        }
        match plan.run_unrecorded(&pipeline.set).await {
            Err(NoReply::Outdated) => {}
            reply => break (plan, reply.unwrap_or_default()),
        }
    };
    let evaluation = Evaluation::new(&pipeline.set, &plan, &reply);
    let deposit = Deposit::new(&pipeline.set, evaluation, |_| true);
    match refuse_if_final(pipeline, evaluation, context) {
        Ok(()) => Ok(deposit),
        Err(refusal) => {
            deposit.refund().await;
            Err(refusal)
        }
    }
}

/// Raises the wait of an earlier policy's refusal, if this one is known to refuse for longer.
pub(super) fn extend_wait(
    refusal: &mut Refusal,
    pipeline: &Pipeline,
    context: &RequestContext<'_>,
    access: Access,
) {
    if access != Access::Counted || !refusal.is_temporary() {
        return;
    }
    keep_unit(refusal, pipeline, context);
    let (set, plan) = (&pipeline.set, plan(pipeline, RuleMask::ALL, context));
    if let Some(reply) = set.backend().peek_now(&plan.steps)
        && let Some(cause) = final_refusal(Evaluation::new(set, &plan, &reply))
        && let Some(wait) = cause.wait()
    {
        refusal.extend_wait(Some(KnownWait::new(&set.style, wait, cause.quota())));
    }
}

/// Keeps a meter's headers out of a refusal, if a rule that has not been asked counts requests.
fn keep_unit(refusal: &mut Refusal, pipeline: &Pipeline, context: &RequestContext<'_>) {
    let counts_requests = |rule: &CompiledRule| {
        rule.requests().is_some_and(|it| it.meter.is_none())
            && !rule.shadow
            && rule.applies(context)
    };
    if pipeline.set.rules.iter().any(counts_requests) {
        refusal.keep_to_requests();
    }
}

/// Returns whether a caller's tier can bring a limit of its own for the rule.
pub(super) fn takes_tier(rule: &CompiledRule) -> bool {
    rule.kind.rates().is_some() || rule.counts() == Counts::InFlight
}

/// Returns whether the rule is judged only once its policy's identifier has run. One by address is
/// not, unless it has tiers, since it guards the identifier.
pub(super) fn waits_for_identity(rule: &CompiledRule) -> bool {
    rule.needs_identity() || (takes_tier(rule) && !rule.key.is_by_address_alone())
}

/// The app's own key functions are called once a request, so they are left for later.
pub(super) fn is_judged_by_head(rule: &CompiledRule) -> bool {
    rule.is_enforced() && !rule.reads_body() && !rule.inputs.is_custom()
}

fn plan(pipeline: &Pipeline, rules: RuleMask, context: &RequestContext<'_>) -> Plan {
    let is_unidentified = pipeline.identifier.is_some() && context.identity().is_none();
    let mut rules =
        rules.and(pipeline.set.select(|rule| {
            is_judged_by_head(rule) && !(is_unidentified && waits_for_identity(rule))
        }));
    for feature in &pipeline.features {
        rules = rules.without(feature.undecided_rules(context));
    }
    let mut plan = Plan::default();
    plan.add_rules(&pipeline.set, rules, context);
    pipeline.check.add_steps(&mut plan, context);
    plan
}

fn refuse_if_final(
    pipeline: &Pipeline,
    evaluation: Evaluation<'_>,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let Some(cause) = final_refusal(evaluation) else {
        return Ok(());
    };
    let mut refusal = pipeline.refuse_by(evaluation, cause, context);
    keep_unit(&mut refusal, pipeline, context);
    Err(refusal)
}

/// Returns the longest refusal, unless only running attempts refuse, which a request can wait for.
fn final_refusal(evaluation: Evaluation<'_>) -> Option<RuleResult<'_>> {
    let is_final = evaluation
        .refusing()
        .any(|result| !result.is_held_by_attempts());
    evaluation.longest_refusal().filter(|_| is_final)
}
