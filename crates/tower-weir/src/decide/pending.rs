//! A policy that has yet to decide a request, because it must wait for something.

use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::time::Instant;
use tower_weir_core::{Answer, micros};

use super::access_list::Access;
use super::deposit::Deposit;
use super::feature::{Claim, Part, Review};
use super::head;
use super::patience::Patience;
use super::pipeline::Pipeline;
use super::tail::{Closing, Tail};
use crate::engine::{Admission, Evaluation, Plan, RuleMask, report};
use crate::model::identity::Identity;
use crate::request::client_ip::NoAddress;
use crate::request::context::{Findings, Input, Mode, RequestContext, RouteMatch};
use crate::response::Refusal;

pub(super) struct Pending {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) access: Access,
    pub(super) known: Known,
    /// The rules that have yet to be charged.
    pub(super) rules: RuleMask,
    /// What the rates have charged, if a gate may yet shed the request.
    pub(super) deposits: Option<Vec<Deposit>>,
    /// The plan, if it was made before it turned out that the store must be waited for.
    plan: Option<Plan>,
    /// The features' parts. They are there once the policy has admitted the request.
    parts: Option<Vec<Box<dyn Part>>>,
}

/// What is known of the request under this policy.
pub(super) struct Known {
    client: Option<Result<IpAddr, NoAddress>>,
    pattern: Option<Box<str>>,
    is_routed: bool,
    mode: Mode,
    pub(super) findings: Findings,
}

impl Pending {
    pub(super) fn new(
        pipeline: &Arc<Pipeline>,
        context: &RequestContext<'_>,
        access: Access,
        plan: Option<Plan>,
    ) -> Self {
        Self {
            pipeline: Arc::clone(pipeline),
            access,
            known: Known {
                client: context.client,
                pattern: context.route.pattern.map(Into::into),
                is_routed: context.route.is_routed,
                mode: context.mode,
                findings: Findings::default(),
            },
            rules: RuleMask::ALL,
            deposits: None,
            plan,
            parts: None,
        }
    }

    pub(super) fn context<'a>(&'a self, input: Input<'a>) -> RequestContext<'a> {
        self.known.context(&self.pipeline, input)
    }

    /// Only the layer reads bodies. A [`Caller`](crate::Caller) gives its fields as keys.
    pub(super) fn wants_body(&self, input: Input<'_>) -> bool {
        let Input::Request(request) = input else {
            return false;
        };
        self.access == Access::Counted && self.pipeline.body.is_wanted(&self.pipeline.set, request)
    }

    /// Runs the gate stage. A request that has a plan has been through it.
    pub(super) async fn pass_gate(
        &self,
        input: Input<'_>,
        identity: Option<&Identity>,
    ) -> Result<Option<Box<dyn Claim>>, Refusal> {
        let context = self.context(input).with_identity(identity);
        let is_due = self.plan.is_none() && context.mode != Mode::Peek;
        let Some(gate) = self.pipeline.gate.as_ref().filter(|_| is_due) else {
            return Ok(None);
        };
        // A caller who is over another limit must not take anyone's place in the gate's queue.
        if gate.may_shed() && context.mode == Mode::Charge {
            head::check(&self.pipeline, self.rules, &context)?;
        }
        gate.pass(&context).await
    }

    /// Gives a request that was shed what its rates have charged.
    pub(super) async fn refund(&mut self) {
        for deposit in self.deposits.take().into_iter().flatten() {
            deposit.refund().await;
        }
    }

    /// Runs the reserve and verify stages on the rules that are left.
    ///
    /// The store is asked until no part objects to its reply and, with `patience`, until waiting
    /// longer cannot help. Only that last reply counts in the metrics. Returns `None` if the policy was
    /// replaced meanwhile, in which case this now stands for the new one.
    pub(super) async fn reserve(
        &mut self,
        input: Input<'_>,
        identity: Option<&Identity>,
        mut patience: Option<&mut Patience>,
    ) -> Result<Option<Admission>, Refusal> {
        let (pipeline, set) = (&*self.pipeline, &self.pipeline.set);
        let mut context = self.known.context(pipeline, input).with_identity(identity);
        let is_first = self.parts.is_none();
        let mut parts = self.parts.take().unwrap_or_else(|| {
            let of_wait = patience.as_ref().map(|it| &it.feature);
            let features = pipeline.features.iter().chain(of_wait).cloned();
            features
                .map(|feature| feature.start(set, &context))
                .collect()
        });

        let mut is_planned = self.plan.is_some();
        let plan = self.plan.get_or_insert_default();
        let mut reply = loop {
            if mem::take(&mut is_planned)
                && let Some(reply) = pipeline.ask_remotely(plan, &context).await?
            {
                break reply;
            }
            if let Some(new) = patience
                .as_ref()
                .and_then(|it| it.replacement_of(&self.pipeline))
            {
                let mut context = RequestContext::new(new.settings(), input);
                context.mode = Mode::Wait;
                *self = Self::new(&new, &context, new.screen(&context), None);
                return Ok(None);
            }
            let mut rules = self.rules;
            parts
                .iter()
                .for_each(|part| part.narrow(&mut context, &mut rules));
            *plan = Plan::default();
            pipeline.plan(plan, rules, &mut parts, &context)?;
            let reply = match &mut patience {
                Some(patience) => Box::pin(patience.ask(pipeline, plan, &context)).await?,
                None => pipeline.ask(plan, &context).await?,
            };
            if let Some(reply) = reply {
                let evaluation = Evaluation::new(set, plan, &reply);
                if stands(evaluation, &context, &mut parts, patience.as_deref_mut()).await {
                    break reply;
                }
            }
        };

        let evaluation = Evaluation::new(set, plan, &reply);
        pipeline.refuse_if_due(evaluation, &context)?;
        if let Some(deposits) = &mut self.deposits {
            deposits.push(Deposit::of_rates(set, evaluation));
        }
        let mut admission = evaluation.admission(&context);
        for part in &mut parts {
            part.take(evaluation, &context, &mut admission.decision);
        }
        if admission.decision.challenge_due
            && let Some((place, wait)) = parts.iter_mut().find_map(|it| it.overrule(evaluation))
        {
            close(&mut parts).await;
            let verdict = &mut reply.verdicts[place];
            (verdict.answer, verdict.remaining) = (Answer::Wait(wait), 0);
            let overruled = Evaluation::new(set, plan, &reply);
            return pipeline.refuse_if_due(overruled, &context).map(|()| None);
        }
        if context.mode != Mode::Peek {
            if admission.decision.challenge_due {
                Box::pin(verify(evaluation, &context, &mut parts, &mut admission)).await?;
            }
            if is_first {
                report::admitted(evaluation, &context, admission.decision.challenge_due);
            }
            self.parts = Some(parts);
        }
        self.plan = None;
        Ok(Some(admission))
    }

    /// Gives back what cannot be held through a long wait. Returns whether there was anything, which
    /// [`reserve`](Self::reserve) then takes again.
    pub(super) async fn let_go(&mut self) -> bool {
        let mut released = RuleMask::NONE;
        for part in self.parts.iter_mut().flatten() {
            if let Some(releasing) = part.let_go() {
                released = released.or(releasing.await);
            }
        }
        self.rules = self.rules.and(released);
        released != RuleMask::NONE
    }

    pub(super) fn into_parts(self) -> Vec<Box<dyn Part>> {
        self.parts.unwrap_or_default()
    }
}

/// Returns whether the store's reply stands. If it does not, this waits until it is time to ask again.
async fn stands(
    evaluation: Evaluation<'_>,
    context: &RequestContext<'_>,
    parts: &mut [Box<dyn Part>],
    patience: Option<&mut Patience>,
) -> bool {
    for part in parts {
        match part.review(evaluation, context) {
            Review::Accept => continue,
            Review::AskAgain => {}
            Review::AskAgainAfter(wait) => wait.await,
        }
        return false;
    }
    match patience {
        Some(patience) => !Box::pin(patience.wait_after(evaluation)).await,
        None => true,
    }
}

/// Has a part check the challenge that is due. If none can, the request goes on and the handler is told.
async fn verify(
    evaluation: Evaluation<'_>,
    context: &RequestContext<'_>,
    parts: &mut Vec<Box<dyn Part>>,
    admission: &mut Admission,
) -> Result<(), Refusal> {
    let started = Instant::now();
    let Some(verifying) = parts.iter_mut().find_map(|part| part.verify(context)) else {
        return Ok(());
    };
    let Err(refusal) = verifying.await else {
        admission.decision.challenge_due = false;
        // A turn is counted from the store's reply, so the time that a challenge takes is part of it.
        admission.delay = admission.delay.saturating_sub(micros(started.elapsed()));
        return Ok(());
    };
    report::challenged(evaluation, context, true);
    close(parts).await;
    Err(refusal.with_headers(admission.headers.take()))
}

/// Ends the parts of a refused request. The client may try again at once, on another instance, and must
/// not meet its own holds.
fn close(parts: &mut Vec<Box<dyn Part>>) -> Closing {
    let claims: Tail = parts.drain(..).map(|part| part as Box<dyn Claim>).collect();
    claims.close()
}

impl Known {
    fn context<'a>(&'a self, pipeline: &'a Pipeline, input: Input<'a>) -> RequestContext<'a> {
        RequestContext {
            route: RouteMatch {
                pattern: self.pattern.as_deref(),
                is_routed: self.is_routed,
            },
            mode: self.mode,
            findings: Some(&self.findings),
            ..RequestContext::with_known_client(pipeline.settings(), input, self.client)
        }
    }
}
