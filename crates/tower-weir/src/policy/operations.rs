//! Acting on a caller's counters from outside a request.

use std::mem;
use std::time::Duration;

use tower_weir_core::{Answer, Op, Step, Steps};

use super::handle::Policy;
use super::inspection::{Inspection, Usage};
use super::override_view::Override;
use super::target::Target;
use crate::client::reset_pacing;
use crate::engine::{holder, wait_of};
use crate::login::{Unlocks, is_unlocked};
use crate::model::decision::Quota;
use crate::model::error::{Error, check_period};
use crate::request::caller::Caller;
use crate::rule::{CompiledRule, Counts};
use crate::telemetry::EventKind;

/// Each of these acts on the rules whose whole key the [`Caller`] gives: a rule by address and
/// account needs both. They also act on the address's counter under a rule that counts a caller
/// without its key by address. On Redis, every instance follows within a second. An error from
/// the app's identifier fails the call.
impl Policy {
    /// Gives back what [`check`](Self::check) charged the caller, for work that was not done.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, if no rule counts by one of the caller's keys, or if the
    /// caller has a [distinct](crate::Rule::distinct) value, which stays counted once it is seen.
    pub async fn refund(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let context = &target.context;
        if !policy.pipeline.access_list.counts(context) {
            return Ok(());
        }
        let charged =
            |rule: &CompiledRule| rule.counts() == Counts::Requests && rule.applies(context);
        let has_value = |rule: &CompiledRule| matches!(rule.counted_value(context), Ok(Some(_)));
        if let Some((rule, _)) = target
            .counters(|rule| charged(rule) && has_value(rule))
            .next()
        {
            return Err(target.error(format!(
                "the rule {:?} counts different values, and one that was seen cannot be refunded. \
                 Leave that value out of the caller to refund the other rules",
                rule.name
            )));
        }
        policy.set.backend().freshen_overrides().await;
        let refund = |rule: &CompiledRule| Op::Refund {
            cost: rule.cost_for(context),
            mark: None,
        };
        let steps = target
            .counters(charged)
            .map(|(rule, subject)| target.step(rule, subject, refund(rule)));
        target.run(steps.collect()).await.map(drop)
    }

    /// Returns how the caller stands under each rule, and whether they are blocked.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the caller's keys name no counter of the policy.
    pub async fn inspect(&self, caller: &Caller) -> Result<Inspection, Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let (set, target) = (&policy.set, Target::new(&policy, caller)?);
        let counters: Vec<_> = target.counters(|_| true).collect();
        let keys = set.rules.iter().map(|rule| &rule.key);
        let blockable = keys
            .filter(|key| !key.is_shared())
            .chain(&policy.blocks.later_choices)
            .flat_map(|key| set.all_subjects(key, &target.context))
            .chain(set.address_subject(&target.context));

        set.backend().freshen_overrides().await;
        let peek = Op::Peek { cost: 1 };
        let own_counter = target.unlocked_counters().await?;
        let mut steps = Steps::new();
        for &(rule, subject) in &counters {
            let shared = target.step(rule, subject, peek);
            let id = own_counter(rule, shared.id).unwrap_or(shared.id);
            steps.push(Step { id, ..shared });
        }
        steps.extend(blockable.map(|subject| policy.blocks.step(subject, peek)));
        target.ensure_any(&steps)?;
        let reply = target.run(steps.clone()).await?;

        let wait = |answer: Answer| wait_of(answer).map(Duration::from_micros);
        let usages = counters.iter().zip(&steps).zip(&reply.verdicts).map(
            |((&(rule, subject), step), verdict)| Usage {
                overrides: Override::of_caller(
                    holder(rule, target.owner(rule, subject)),
                    rule,
                    &target.context,
                    set,
                    reply.now,
                ),
                rule: rule.name.clone(),
                used: verdict.used,
                quota: Quota {
                    limit: step.limit.capacity(),
                    remaining: verdict.remaining,
                    reset: verdict.reset,
                    unit: rule.unit,
                },
                retry_after: wait(verdict.answer).filter(|_| !rule.is_soft()),
            },
        );
        let mut rules: Vec<Usage> = usages.collect();
        // A name may have two counters under one rule, and the stricter one decides.
        rules.dedup_by(|former, kept| {
            let is_same_rule = former.rule == kept.rule;
            if is_same_rule && (former.retry_after, former.used) > (kept.retry_after, kept.used) {
                mem::swap(former, kept);
            }
            is_same_rule
        });
        let blocks = reply.verdicts.iter().skip(counters.len());
        Ok(Inspection {
            rules,
            blocked_for: blocks.filter_map(|verdict| wait(verdict.answer)).max(),
        })
    }

    /// Forgets all that the caller has used, failures and locks included, under every spelling of
    /// their name. A block stays.
    ///
    /// A counter that strangers share, such as a global one, is reset only for a caller with no
    /// keys at all, or one that names it: `Caller::new().key("global", "")`.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the caller's keys name no counter of the policy.
    pub async fn reset(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let mut steps = resets(&target, |_| true);
        let unlocks = target.unlocks().iter();
        steps.extend(unlocks.filter_map(|it| it.reset(&policy.set, &target.context)));
        target.lift(steps).await
    }

    /// Does what [`reset`](Self::reset) does under one rule, and leaves the others alone. So clearing a
    /// customer's rate limit does not wipe their month's spending.
    ///
    /// # Errors
    ///
    /// Fails as `reset` does, or if the policy has no rule of this name.
    pub async fn reset_rule(&self, caller: &Caller, rule: &str) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let rule = target.rule(rule)?;
        let mut steps = resets(&target, |it| it.name == rule.name);
        let own_counter = target.unlocked_counters().await?;
        for shared in steps.clone() {
            steps.extend(own_counter(rule, shared.id).map(|id| Step { id, ..shared }));
        }
        target.lift(steps).await
    }

    /// Forgets an account's failures and lifts its lock, for the end of a password reset.
    ///
    /// Unlike [`reset`](Self::reset) it leaves what is counted against the address alone, so it is
    /// safe to call with the request of whoever completed the reset. Do give the address: failures
    /// that were counted by address and account together can only be found with it.
    ///
    /// `Ann` and `ann` may be two accounts, so this lifts the lock only for the spelling that is
    /// given, unless the limiter [knows how your names fold](crate::LimiterBuilder::fold_accounts).
    /// Give the name as its owner types it at the login.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the caller's keys name no counter of the policy.
    pub async fn unlock(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let (set, target) = (&policy.set, Target::new(&policy, caller)?);
        let (unlocks, context) = (target.unlocks(), &target.context);
        let unlock = |it: &Unlocks| Some(it.unlock(it.spelling(set, context)?));
        let may_be_others = |rule: &CompiledRule| {
            let covering = unlocks.iter().find(|it| it.covers(set, rule));
            covering.is_some_and(|it| unlock(it).is_some() || !it.is_named(context))
        };
        let is_reset = |rule: &CompiledRule| is_unlocked(rule) && !may_be_others(rule);
        let address = set.address_subject(&target.context);
        let own = target
            .counters(is_reset)
            .filter(|&(_, subject)| subject != set.everyone && Some(subject) != address);
        let mut steps: Steps = own
            .map(|(rule, subject)| target.step(rule, subject, Op::Reset))
            .collect();
        steps.extend(unlocks.iter().filter_map(unlock));
        target.lift(steps).await
    }

    /// Refuses the caller under this policy for `duration`, in place of any earlier block.
    ///
    /// The caller is an address, or exactly the key of one of the rules. One that was made from a
    /// request, with nothing added, is its address. Exempt requests are not blocked. If only shadow rules
    /// read the key, a request for which it cannot be found is not blocked either.
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the caller's keys name no counter of the policy,
    /// or if `duration` is not from 1 ms to 400 days.
    pub async fn block(&self, caller: &Caller, duration: Duration) -> Result<(), Error> {
        let span = check_period("for", duration)?;
        let policy = self.snapshot();
        let target = Target::new(&policy, caller)?;
        let ((subjects, ip), blocks) = (target.exact_subjects()?, &policy.blocks);
        let block = |&subject| [Op::Reset, Op::Block { span }].map(|op| blocks.step(subject, op));
        let steps = subjects.iter().flat_map(block).collect();
        target.run(steps).await?;
        blocks.report(EventKind::Block, subjects[0], ip, span);
        Ok(())
    }

    /// Lifts a [`block`](Self::block), if there is one. An address also starts afresh towards an
    /// [automatic block](crate::PolicyBuilder::auto_block).
    ///
    /// # Errors
    ///
    /// Fails if the store does not answer, or if the caller's keys name no counter of the policy.
    pub async fn unblock(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let target = Target::new(&policy, caller)?;
        let ((subjects, ip), blocks) = (target.exact_subjects()?, &policy.blocks);
        if let Some(ip) = ip.filter(|_| caller.given.is_empty()) {
            blocks.forget_offences(ip);
        }
        let steps = subjects.iter().flat_map(|&it| blocks.lift(it)).collect();
        target.run(steps).await?;
        blocks.report(EventKind::Unblock, subjects[0], ip, 0);
        Ok(())
    }
}

/// Returns the steps that forget what the caller has used under the `wanted` rules.
fn resets(target: &Target<'_>, wanted: impl Fn(&CompiledRule) -> bool) -> Steps {
    let set = &target.policy.set;
    let mut steps = Steps::new();
    for (rule, subject) in target.counters(wanted) {
        if target.is_meant(rule, subject) {
            steps.push(target.step(rule, subject, Op::Reset));
            steps.extend(reset_pacing(set, rule, subject));
        }
    }
    steps
}
