//! The steps that one request asks the store to run.

use smallvec::SmallVec;
use tower_weir_core::{Algorithm, Limit, Op, Reply, Step, Steps, Ticket};

use super::fault::Fault;
use super::overrides::Exception;
use super::rule_mask::RuleMask;
use super::rule_set::RuleSet;
use crate::key;
use crate::key::digest::Subject;
use crate::model::reason::Reason;
use crate::request::client_ip::NoAddress;
use crate::request::context::{Mode, RequestContext};
use crate::rule::{CompiledRule, IfMissing};
use crate::store::{OnStoreError, StoreAnswer, peeks};

/// The index of a step in its plan. A feature keeps those of its own steps, to read their verdicts.
pub(crate) type Place = usize;

/// What one request asks of the store under one policy.
#[derive(Default)]
pub(crate) struct Plan {
    pub(crate) steps: Steps,
    /// Where each step came from.
    pub(crate) origins: SmallVec<[Origin; 4]>,
    /// The rules that apply to the request, but whose key it lacks.
    pub(crate) missing: RuleMask,
    /// The reason to refuse the request even if the store admits it, such as an unreadable key.
    pub(crate) error: Option<Unjudged>,
    /// The steps that the policy's failure mode answered, if the store failed.
    pub(crate) fallback: Option<Vec<Place>>,
    /// The version of the overrides that the rules' steps were made from, if there are such steps.
    overrides_version: Option<u64>,
}

/// Why a plan has no reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NoReply {
    /// The store failed, and the failure mode denies requests then.
    StoreFailed,
    /// Overrides have changed since the plan was made. Nothing was charged, and a new plan is needed.
    Outdated,
}

/// Whom a step counts, and for which rule.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) subject: Subject,
    /// The rule that refuses if this step does. A step of no rule refuses as a block.
    pub(crate) rule: Option<u8>,
    /// Whether the rule has another counter for the caller, which headers and metrics describe.
    pub(crate) is_extra: bool,
}

/// Why a rule could not judge a caller.
pub(crate) enum Unjudged {
    /// The request is at fault. It is still charged, so that bad requests are not free.
    BadRequest(Reason),
    /// The set-up is at fault, and nobody is charged.
    Fault(Box<Fault>),
}

impl Plan {
    /// Adds the steps of each of the `wanted` rules that applies to the caller.
    ///
    /// A plan is large, so it is filled in place and not returned.
    #[inline(always)]
    pub(crate) fn add_rules(
        &mut self,
        set: &RuleSet,
        wanted: RuleMask,
        context: &RequestContext<'_>,
    ) {
        self.overrides_version = Some(set.limiter.overrides.version());
        let ticket = if set.has_holds {
            set.limiter.new_ticket()
        } else {
            0
        };
        for (rule, index) in set.rules.iter().zip(0..) {
            if wanted.contains(index)
                && rule.applies(context)
                && let Err(error) = self.add_rule(set, rule, index, context, ticket)
                && !rule.shadow
            {
                self.set_error(error);
            }
        }
        if let Some(reason) = context.body_error() {
            self.set_error(Unjudged::of(reason, context));
        }
        if self.error.is_some() {
            self.remove_reservations(set);
        }
    }

    /// Adds a step that belongs to no rule, and returns its place.
    pub(crate) fn push(&mut self, subject: Subject, step: Step) -> Place {
        self.push_from(
            Origin {
                subject,
                rule: None,
                is_extra: false,
            },
            step,
        )
    }

    /// Adds a step on another counter of the rule whose step is at `place`.
    pub(crate) fn push_beside(&mut self, place: Place, step: Step) -> Place {
        self.push_from(
            Origin {
                is_extra: true,
                ..self.origins[place]
            },
            step,
        )
    }

    /// Returns the place and the rule of each step that has one.
    pub(crate) fn rules<'a>(&self, set: &'a RuleSet) -> Vec<(Place, &'a CompiledRule)> {
        let rules = self.origins.iter().map(|origin| origin.rule).enumerate();
        rules
            .filter_map(|(place, rule)| Some((place, set.rule(rule?))))
            .collect()
    }

    /// Removes a step, and so changes the places of all that follow it.
    pub(crate) fn remove(&mut self, place: Place) {
        self.steps.remove(place);
        self.origins.remove(place);
    }

    /// Makes the plan ask the same questions, and take nothing.
    pub(crate) fn only_peek(&mut self) {
        self.steps = peeks(&self.steps);
    }

    /// Runs the plan, if the store can answer without I/O.
    #[inline(always)]
    pub(crate) fn run_now(&self, set: &RuleSet) -> Option<Reply> {
        set.telemetry
            .metrics
            .time_local(|| set.backend().decide_now(&self.steps))
    }

    /// Runs a plan that [`run_now`](Self::run_now) could not.
    pub(crate) async fn run_remotely(
        &mut self,
        set: &RuleSet,
        mode: OnStoreError,
    ) -> Result<Reply, NoReply> {
        let metrics = &set.telemetry.metrics;
        let reply = metrics.time_remote(self.ask_remotely(set, mode)).await;
        if self.met_failure(&reply) {
            metrics.store_failed();
        }
        if self.fallback.is_some() {
            metrics.fell_back();
        }
        reply
    }

    /// Returns whether the store failed when the plan got this `reply`.
    pub(crate) fn met_failure(&self, reply: &Result<Reply, NoReply>) -> bool {
        matches!(reply, Err(NoReply::StoreFailed)) || self.fallback.is_some()
    }

    /// Runs a plan that decides no request, and so leaves the metrics alone.
    pub(crate) async fn run_unrecorded(&mut self, set: &RuleSet) -> Result<Reply, NoReply> {
        match set.backend().decide_now(&self.steps) {
            Some(reply) => Ok(reply),
            None => self.ask_remotely(set, set.on_store_error).await,
        }
    }

    async fn ask_remotely(&mut self, set: &RuleSet, mode: OnStoreError) -> Result<Reply, NoReply> {
        let (backend, count) = (set.backend(), self.steps.len());
        let (overrides, mut guards) = (backend.overrides(), Vec::new());
        if let Some((overrides, version)) = overrides.zip(self.overrides_version) {
            // The guards come first, since they vouch for no table that is older than they are.
            guards = overrides.guards(&self.steps);
            if set.limiter.overrides.version() != version {
                return Err(NoReply::Outdated);
            }
        }
        self.steps.extend(guards.iter().cloned());
        let answer = backend.decide(&self.steps, mode).await;
        self.steps.truncate(count);
        let mut reply = match answer {
            StoreAnswer::Store(reply) => reply,
            StoreAnswer::Fallback(reply, places) => {
                self.fallback = Some(places);
                reply
            }
            StoreAnswer::Unavailable => return Err(NoReply::StoreFailed),
        };
        // The future is boxed, since few requests have guards.
        if let Some(overrides) = overrides.filter(|_| !guards.is_empty())
            && Box::pin(overrides.heed(&guards, &reply.verdicts[count..])).await
        {
            return Err(NoReply::Outdated);
        }
        reply.verdicts.truncate(count);
        Ok(reply)
    }

    /// Adds the rule's steps, unless the rule leaves the caller out.
    #[inline(always)]
    fn add_rule(
        &mut self,
        set: &RuleSet,
        rule: &CompiledRule,
        index: u8,
        context: &RequestContext<'_>,
        ticket: Ticket,
    ) -> Result<(), Unjudged> {
        let unjudged = |reason| Unjudged::of(reason, context);
        if rule.misfits(context.tier) {
            return Err(Unjudged::Fault(Fault::tier_without_rate(rule).into()));
        }
        let own = self.subject(set, rule, index, context).map_err(unjudged)?;
        let value = rule.counted_value(context).map_err(unjudged)?;
        let has_value = value.is_some() || rule.kind.counted_key().is_none();
        let subject = match own {
            Some(subject) if has_value => subject,
            _ => {
                self.missing = self.missing.with(index);
                match subject_without_key(set, rule, has_value, context)? {
                    Some(address) => address,
                    None => return Ok(()),
                }
            }
        };
        let exception = match self.overrides_version {
            Some(0) => None,
            _ => set.exception(rule, subject, context),
        };
        let own_limit = match &exception {
            Some(Exception::Limit(limit)) => Some(limit),
            None if !rule.kind.leaves_out(&rule.name, context.tier) => None,
            _ => return Ok(()),
        };
        // Neither a peek nor a shadow lets anyone past a limit.
        if rule.requests().is_some_and(|it| it.lacks_amount(context))
            && context.mode != Mode::Peek
            && !rule.shadow
        {
            return Err(Unjudged::Fault(Fault::meter_without_cost(rule).into()));
        }
        let origin = Origin {
            subject,
            rule: Some(index),
            is_extra: false,
        };
        let place = self.push_from(
            origin,
            rule.step(subject, context, ticket).map_err(unjudged)?,
        );
        let step = &mut self.steps[place];
        if let Some(limit) = own_limit {
            set_limit(step, limit);
        }
        if let (Some(Subject([value, _])), Limit::Distinct(limit)) = (value, &mut step.limit) {
            *limit = limit.for_value(value);
        }
        if rule.by_account
            && let Some(subject) = set.former_subject(&rule.key, context, subject)
        {
            let id = rule.salt.id(subject);
            let step = Step { id, ..step.clone() };
            let place = self.push_beside(place, step);
            self.origins[place].subject = subject;
        }
        Ok(())
    }

    /// Returns the caller's subject under `rule`, reusing that of an earlier rule with the same key.
    #[inline(always)]
    fn subject(
        &self,
        set: &RuleSet,
        rule: &CompiledRule,
        index: u8,
        context: &RequestContext<'_>,
    ) -> Result<Option<Subject>, Reason> {
        let first = rule.key_number;
        if first < index
            && !self.missing.contains(first)
            && let Some(origin) = self
                .origins
                .iter()
                .find(|origin| origin.rule == Some(first))
        {
            return Ok(Some(origin.subject));
        }
        set.subject(&rule.key, context)
    }

    #[inline(always)]
    fn push_from(&mut self, origin: Origin, step: Step) -> Place {
        self.steps.push(step);
        self.origins.push(origin);
        self.steps.len() - 1
    }

    /// Keeps the first error, unless a later one is the server's own.
    #[cold]
    fn set_error(&mut self, error: Unjudged) {
        if let (None, _) | (Some(Unjudged::BadRequest(_)), Unjudged::Fault(_)) =
            (&self.error, &error)
        {
            self.error = Some(error);
        }
    }

    /// A request that will not reach the handler reserves nothing.
    #[cold]
    fn remove_reservations(&mut self, set: &RuleSet) {
        for (place, rule) in self.rules(set).into_iter().rev() {
            if matches!(self.steps[place].op, Op::Reserve { .. }) || rule.meter().is_some() {
                self.remove(place);
            }
        }
    }
}

impl Unjudged {
    /// Returns who is at fault, for a key or a body that cannot be read.
    #[cold]
    pub(crate) fn of(reason: Reason, context: &RequestContext<'_>) -> Self {
        let fault = match (reason, context.body_error(), context.client) {
            (Reason::Misconfigured, Some(Reason::Misconfigured), _) => Fault::unsupported_body(),
            (Reason::Misconfigured, _, Some(Err(cause))) => Fault::no_address(cause),
            _ => return Self::BadRequest(reason),
        };
        Self::Fault(fault.into())
    }
}

/// Gives a step a caller's own limit. Only a bucket's tokens can be leased, and a rate that is zero or
/// unlimited is no bucket.
#[inline]
fn set_limit(step: &mut Step, limit: &Limit) {
    step.limit = limit.clone();
    if let (Op::Lease { cost, .. }, Limit::Rate(rate)) = (step.op, limit)
        && rate.algorithm != Algorithm::TokenBucket
    {
        step.op = Op::Charge { cost };
    }
}

/// Returns the subject of a caller who lacks the rule's key or its counted value, or `None` if the
/// rule leaves them out.
fn subject_without_key(
    set: &RuleSet,
    rule: &CompiledRule,
    has_value: bool,
    context: &RequestContext<'_>,
) -> Result<Option<Subject>, Unjudged> {
    match rule.if_missing {
        IfMissing::Reject => return Err(Unjudged::BadRequest(Reason::MissingKey)),
        IfMissing::CountByAddress if has_value => {}
        IfMissing::CountByAddress | IfMissing::Skip => return Ok(None),
    }
    let is_outgoing = context.client == Some(Err(NoAddress::OutgoingRequest));
    match set.subject(&key::ip(), context) {
        Ok(Some(address)) => Ok(Some(address)),
        Err(reason) if !is_outgoing => Err(Unjudged::of(reason, context)),
        _ => Err(Unjudged::Fault(
            Fault::missing_key(rule, is_outgoing).into(),
        )),
    }
}
