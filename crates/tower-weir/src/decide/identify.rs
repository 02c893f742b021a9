//! The identify stage: finds the parts of a caller's keys that take time, which are the user and the
//! body's fields.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use tokio::time::timeout;

use super::access_list::Access;
use super::body::RequestBody;
use super::deposit::Deposit;
use super::head;
use super::pending::Pending;
use super::pipeline::Pipeline;
use crate::engine::{Admission, Evaluation, Fault, Plan, RuleMask, RuleSet, report};
use crate::identify::Identifier;
use crate::model::identity::Identity;
use crate::request::body::expects_continue;
use crate::request::caller::Caller;
use crate::request::context::{Input, Mode, RequestContext};
use crate::response::Refusal;
use crate::rule::CompiledRule;
use crate::telemetry::RequestResult;

/// How long a small body may take before its sender is charged for it.
const SLOW_BODY: Duration = Duration::from_millis(25);

/// Marks a request for which an outer layer's identifier has failed, so that it is not run again.
#[derive(Clone)]
pub(crate) struct IdentifierFailed;

/// Returns whether the identifier has nothing to do: the app or an outer layer has named the user, or
/// there is no incoming request to find one in.
pub(super) fn is_identified(input: Input<'_>) -> bool {
    let is_named = matches!(input, Input::Caller(it) if it.names_user() || it.is_outgoing);
    is_named
        || input
            .parts()
            .is_none_or(|parts| parts.extensions.get::<Identity>().is_some())
}

/// Charges the policy's plain rates by address, so that a flood never reaches the identifier.
///
/// Peeking at them would not do. Parallel requests would all pass, and a user who is over their own
/// limit would never be charged to their address.
pub(super) async fn charge_address(
    pending: &mut Pending,
    input: Input<'_>,
) -> Result<Admission, Refusal> {
    let (pipeline, context) = (&*pending.pipeline, pending.context(input));
    head::check(pipeline, pending.rules, &context)?;
    let rules = pipeline.set.select(is_plain_rate_by_address);
    if rules == RuleMask::NONE {
        return Ok(Admission::default());
    }
    let (plan, reply) = loop {
        let mut plan = Plan::default();
        pipeline.plan(&mut plan, rules, &mut [], &context)?;
        if let Some(reply) = pipeline.ask(&mut plan, &context).await? {
            break (plan, reply);
        }
    };
    let evaluation = Evaluation::new(&pipeline.set, &plan, &reply);
    pipeline.refuse_if_due(evaluation, &context)?;
    report::rules_checked(evaluation, RequestResult::Allowed);
    let admission = evaluation.admission(&context);
    if let Some(deposits) = &mut pending.deposits {
        deposits.push(Deposit::of_rates(&pipeline.set, evaluation));
    }
    pending.rules = pending.rules.without(rules);
    Ok(admission)
}

/// Runs the app's identifier. Returns `None` if that fails.
pub(super) async fn find_user(
    pending: &Pending,
    input: Input<'_>,
) -> Result<Option<Identity>, Refusal> {
    let pipeline = &*pending.pipeline;
    let Some((identifier, request)) = pipeline.identifier.as_ref().zip(input.parts()) else {
        return Ok(Some(Identity::anonymous()));
    };
    let Some(identity) = run_once(identifier, &pipeline.set, request).await else {
        return Ok(None);
    };
    let has_tier = matches!(input, Input::Caller(it) if it.tier.is_some());
    if let Some(tier) = identity.tier.as_ref().filter(|_| !has_tier) {
        let is_too_late = |rule: &&CompiledRule| {
            tier.own_limit(&rule.name).is_some()
                && !rule.misfits(Some(tier))
                && head::is_judged_by_head(rule)
                && !head::waits_for_identity(rule)
                && pending.context(input).mode == Mode::Charge
        };
        if let Some(rule) = pipeline.set.rules.iter().find(is_too_late) {
            return Err(pipeline.set.fail(&Fault::tier_too_late(rule)));
        }
    }
    Ok(Some(identity))
}

/// Returns the caller as a decision would know them: with what the identifier finds in their request.
/// Returns `None` if that fails, and an enforced rule needs it.
pub(crate) async fn identified<'a>(
    pipeline: &Pipeline,
    caller: &'a Caller,
) -> Option<Cow<'a, Caller>> {
    let mut caller = Cow::Borrowed(caller);
    if let (Some(identifier), Some(mut request)) = (&pipeline.identifier, caller.parts.clone())
        && !is_identified(Input::Caller(&caller))
    {
        let Some(identity) = run_once(identifier, &pipeline.set, &request).await else {
            return (!pipeline.must_identify()).then_some(caller);
        };
        // The identity's tier takes the place of any that the request has, as it does in the layer.
        let extensions = &mut Arc::make_mut(&mut request).extensions;
        if let Some(tier) = identity.tier.clone() {
            extensions.insert(tier);
        }
        extensions.insert(identity);
        caller.to_mut().parts = Some(request);
    }
    Some(caller)
}

/// Runs the identifier, unless it has failed for this request already.
async fn run_once(identifier: &Identifier, set: &RuleSet, request: &Parts) -> Option<Identity> {
    match request.extensions.get::<IdentifierFailed>() {
        Some(_) => None,
        None => identifier.run(set, request).await,
    }
}

/// Reads the body's fields for the first of the `pending` policies, unless one of them refuses the
/// request by its head first. A large or slow body is charged to its sender while it is read.
pub(super) async fn read_fields(
    pending: &mut [Pending],
    input: Input<'_>,
    identity: Option<&Identity>,
    body: &mut RequestBody,
) -> Result<(), Refusal> {
    let (Input::Request(request), Some(current)) = (input, pending.first()) else {
        return Ok(());
    };
    let pipeline = &*current.pipeline;
    let findings = if body.is_unread() {
        check_heads(pending, input, identity)?;
        // Reading would invite a body that the client is holding back.
        let is_small = body.is_small(request) && !expects_continue(request);
        let mut read = pin!(body.find(&pipeline.body, &pipeline.set, request));
        let prompt = if is_small {
            timeout(SLOW_BODY, &mut read).await.ok()
        } else {
            None
        };
        match prompt {
            Some(findings) => findings,
            None => while_charged(pending, input, identity, read).await?,
        }
    } else {
        body.find(&pipeline.body, &pipeline.set, request).await
    };
    pending[0].known.findings = findings;
    Ok(())
}

fn is_plain_rate_by_address(rule: &CompiledRule) -> bool {
    let is_by_address = rule.key.is_by_address_alone() && !rule.needs_identity();
    rule.is_plain_rate() && is_by_address && !rule.reads_body()
}

/// Returns the context of the policy at `index`, with the `identity` that has been found, and the
/// rules that can be judged in it.
fn head_of<'a>(
    pending: &'a [Pending],
    index: usize,
    input: Input<'a>,
    identity: Option<&'a Identity>,
) -> (RuleMask, RequestContext<'a>) {
    let (it, earlier) = (&pending[index], &pending[..index]);
    let context = it.context(input).with_identity(identity);
    // An earlier policy's identifier that has yet to run may give the caller limits of their own.
    let identifies =
        |it: &Pending| it.access == Access::Counted && it.pipeline.identifier.is_some();
    let undecided = if identity.is_none() && earlier.iter().any(identifies) && !is_identified(input)
    {
        it.pipeline.set.select(head::takes_tier)
    } else {
        RuleMask::NONE
    };
    (it.rules.without(undecided), context)
}

fn check_heads(
    pending: &[Pending],
    input: Input<'_>,
    identity: Option<&Identity>,
) -> Result<(), Refusal> {
    pending.iter().enumerate().try_for_each(|(index, it)| {
        let (rules, context) = head_of(pending, index, input, identity);
        match it.access {
            Access::Counted => head::check(&it.pipeline, rules, &context),
            Access::Exempt => Ok(()),
            Access::Refused(reason) => Err(it.pipeline.refuse(&context, reason)),
        }
    })
}

/// Awaits `read` while the request's head is charged under each of the `pending` policies.
async fn while_charged<T>(
    pending: &[Pending],
    input: Input<'_>,
    identity: Option<&Identity>,
    read: impl Future<Output = T>,
) -> Result<T, Refusal> {
    let mut deposits = Vec::new();
    let charge_and_read = async {
        for (index, it) in pending.iter().enumerate() {
            if it.access == Access::Counted {
                let (rules, context) = head_of(pending, index, input, identity);
                deposits.push(head::charge(&it.pipeline, rules, &context).await?);
            }
        }
        Ok(read.await)
    };
    let result = charge_and_read.await;
    for deposit in deposits {
        deposit.refund().await;
    }
    result
}
