//! One policy's stages, and the steps of a decision that never wait.

use std::sync::Arc;

use tower_weir_core::Reply;

use super::access_list::{Access, AccessList};
use super::body::BodyKeys;
use super::feature::{Check, Feature, Gate, Part};
use crate::engine::{
    Evaluation, Fault, NoReply, Plan, RuleMask, RuleResult, RuleSet, Unjudged, report,
};
use crate::identify::Identifier;
use crate::lint::TrafficChecks;
use crate::model::reason::Reason;
use crate::request::context::{Mode, RequestContext, RequestSettings};
use crate::response::Refusal;

/// A policy in the form that requests meet.
pub(crate) struct Pipeline {
    pub(crate) set: Arc<RuleSet>,
    pub(crate) access_list: AccessList,
    /// The limiter's identifier, if any rule needs the user or the tier.
    pub(crate) identifier: Option<Identifier>,
    pub(crate) body: BodyKeys,
    pub(crate) gate: Option<Arc<dyn Gate>>,
    pub(crate) check: Arc<dyn Check>,
    pub(crate) features: Vec<Arc<dyn Feature>>,
    pub(crate) lint: TrafficChecks,
    /// What is wrong with the policy for requests, if their clients could invent its keys.
    pub(crate) unfit_for_requests: Option<Fault>,
    /// Whether handlers need the [`Decision`](crate::Decision) to do their part.
    pub(crate) tells_handler: bool,
}

impl Pipeline {
    #[inline]
    pub(crate) fn settings(&self) -> &RequestSettings {
        &self.set.limiter.request
    }

    /// Returns whether nothing comes between the screen stage and the store.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.features.is_empty() && self.identifier.is_none() && self.body.fields.is_empty()
    }

    /// Returns whether a request fails if the identifier does. A shadow rule is never the reason.
    pub(super) fn must_identify(&self) -> bool {
        let mut rules = self.set.rules.iter();
        self.identifier.is_some() && rules.any(|rule| !rule.shadow && rule.needs_identity())
    }

    /// Returns whether the policy has a shortcut, and the rules' own steps are all that the request needs.
    #[inline]
    pub(super) fn allows_shortcut(&self, context: &RequestContext<'_>) -> bool {
        self.set.has_shortcut && self.unfit_for_requests.is_none() && self.check.is_idle(context)
    }

    /// Returns whether the policy counts, exempts or denies the caller.
    #[inline(always)]
    pub(super) fn screen(&self, context: &RequestContext<'_>) -> Access {
        let access = self.access_list.check(context);
        self.lint
            .on_request(&self.set, context, access == Access::Exempt);
        access
    }

    /// Fills an empty plan with the steps of `rules`, and with those that the `parts` and the check add.
    ///
    /// It fails if the server's own set-up keeps the request from being judged.
    #[inline(always)]
    pub(super) fn plan(
        &self,
        plan: &mut Plan,
        rules: RuleMask,
        parts: &mut [Box<dyn Part>],
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        self.lint.on_caller(&self.set, context);
        plan.add_rules(&self.set, rules, context);
        for part in parts {
            part.add_steps(plan, context);
        }
        self.check.add_steps(plan, context);
        match (&self.unfit_for_requests, &plan.error) {
            (Some(fault), _) if context.caller.is_none() => Err(self.fail(context, fault)),
            (_, Some(Unjudged::Fault(fault))) => Err(self.fail(context, fault)),
            _ => Ok(()),
        }
    }

    /// Has the store run a plan, or the policy's failure mode if the store does not answer. Returns
    /// `None` if the plan is [outdated](NoReply::Outdated), and must be made again.
    pub(super) async fn ask(
        &self,
        plan: &mut Plan,
        context: &RequestContext<'_>,
    ) -> Result<Option<Reply>, Refusal> {
        if context.mode == Mode::Peek {
            plan.only_peek();
            return self.refuse_if_failed(plan.run_unrecorded(&self.set).await, context);
        }
        match plan.run_now(&self.set) {
            Some(reply) => Ok(Some(reply)),
            None => self.ask_remotely(plan, context).await,
        }
    }

    /// Runs a plan that the store could not answer without I/O.
    pub(super) async fn ask_remotely(
        &self,
        plan: &mut Plan,
        context: &RequestContext<'_>,
    ) -> Result<Option<Reply>, Refusal> {
        let reply = plan.run_remotely(&self.set, self.set.on_store_error).await;
        self.refuse_if_failed(reply, context)
    }

    fn refuse_if_failed(
        &self,
        reply: Result<Reply, NoReply>,
        context: &RequestContext<'_>,
    ) -> Result<Option<Reply>, Refusal> {
        match reply {
            Err(NoReply::StoreFailed) => Err(self.refuse(context, Reason::StoreUnavailable)),
            reply => Ok(reply.ok()),
        }
    }

    /// Refuses the request if a step does, or if the request is a bad one.
    #[inline(always)]
    pub(super) fn refuse_if_due(
        &self,
        evaluation: Evaluation<'_>,
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        if let Some(cause) = evaluation.longest_refusal() {
            return Err(self.refuse_by(evaluation, cause, context));
        }
        if let Some(Unjudged::BadRequest(reason)) = evaluation.plan.error {
            report::refused(&self.set, context, reason);
            return Err(evaluation.refusal_of_bad_request(reason, context));
        }
        Ok(())
    }

    /// Records and returns the refusal by a rule or a block.
    #[inline]
    pub(super) fn refuse_by(
        &self,
        evaluation: Evaluation<'_>,
        cause: RuleResult<'_>,
        context: &RequestContext<'_>,
    ) -> Refusal {
        if context.mode != Mode::Peek {
            report::refused_by(evaluation, cause, context);
            self.check.on_refusal(evaluation, context);
        }
        evaluation.refusal(cause)
    }

    /// Records and returns a refusal for a reason that is no rule's.
    #[cold]
    pub(super) fn refuse(&self, context: &RequestContext<'_>, reason: Reason) -> Refusal {
        if let Unjudged::Fault(fault) = Unjudged::of(reason, context) {
            return self.fail(context, &fault);
        }
        report::refused(&self.set, context, reason);
        self.set.refusal(reason)
    }

    #[cold]
    fn fail(&self, context: &RequestContext<'_>, fault: &Fault) -> Refusal {
        report::refused(&self.set, context, Reason::Misconfigured);
        self.set.fail(fault)
    }
}
