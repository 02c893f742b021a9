//! One request's way through its policies.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tower_weir_core::Reply;

use super::access_list::Access;
use super::body::RequestBody;
use super::feature::{Claim, End};
use super::patience::Patience;
use super::pending::Pending;
use super::permit::Permit;
use super::pipeline::Pipeline;
use super::{head, identify};
use crate::engine::{Admission, Evaluation, Plan, RuleMask, Shortcut, report};
use crate::model::decision::Decision;
use crate::model::identity::Identity;
use crate::model::reason::Reason;
use crate::request::caller::Caller;
use crate::request::context::{Input, Mode, RequestContext, RouteMatch};
use crate::response::{KnownWait, Refusal};

/// A reservation lapses into a failure after a minute, so none is held through a longer wait than
/// this. The rest of that minute is left for the handler.
const LONGEST_HELD_WAIT: Duration = Duration::from_secs(10);

/// Decides one request under each of its policies, in order.
///
/// [`enter`](Self::enter) decides on the spot and without allocating, unless there is something to wait
/// for. [`resume`](Self::resume) then does the rest.
#[derive(Default)]
pub(crate) struct Decider {
    /// What the policies that have admitted the request owe its response.
    pub(crate) permit: Permit,
    /// The sum of those policies' decisions.
    pub(crate) decision: Option<Decision>,
    /// How long they would refuse the same request if it came again.
    pub(crate) next_wait: Option<KnownWait>,
    /// Whether the handler needs the decision to do its part, as for a challenge.
    pub(crate) tells_handler: bool,
    /// What the app's identifier found, once it has run. If it failed, this is anonymous.
    pub(crate) identity: Option<Box<Identity>>,
    pub(crate) has_identifier_failed: bool,
    pub(crate) refusal: Option<Refusal>,
    /// Whether a gate may shed the request, which must then get back what it has been charged.
    pub(crate) may_be_shed: bool,
    mode: Mode,
    /// Whether a rule by address has counted the request.
    is_limited_by_address: bool,
    /// When a leaky bucket lets the request go on, if that is not at once.
    turn: Option<Instant>,
    /// The policies that have yet to decide.
    pending: Vec<Pending>,
}

impl Decider {
    /// Decides a caller under one policy. The `patience` is given if the mode is to wait.
    pub(crate) async fn decide(
        pipeline: &Arc<Pipeline>,
        caller: &Caller,
        mode: Mode,
        patience: Option<&mut Patience>,
    ) -> Result<(Decision, Permit), Refusal> {
        let input = Input::Caller(caller);
        let mut decider = Self {
            mode,
            ..Self::default()
        };
        decider.enter(pipeline, input, RouteMatch::ANY);
        if decider.must_wait() {
            decider
                .resume(input, &mut RequestBody::Untouched, patience)
                .await;
        }
        match decider.take_refusal(input) {
            Some(refusal) => Err(refusal.for_caller(caller)),
            None => Ok((decider.decision.unwrap_or_default(), decider.permit)),
        }
    }

    /// Takes the request into the next policy, as far as it gets without waiting.
    #[inline]
    pub(crate) fn enter(
        &mut self,
        pipeline: &Arc<Pipeline>,
        input: Input<'_>,
        route: RouteMatch<'_>,
    ) {
        let mut context = RequestContext::empty(pipeline.settings());
        context.read(input);
        (context.route, context.mode) = (route, self.mode);
        let access = pipeline.screen(&context);
        if let Some(refusal) = &mut self.refusal {
            return head::extend_wait(refusal, pipeline, &context, access);
        }
        match access {
            _ if self.must_wait() || self.may_be_shed => {
                self.defer(pipeline, &context, access, None);
            }
            Access::Counted if pipeline.is_plain() && self.mode == Mode::Charge => {
                self.decide_at_once(pipeline, &context);
            }
            Access::Counted => self.defer(pipeline, &context, access, None),
            _ => self.refusal = self.decide_by_list(pipeline, &context, access).err(),
        }
    }

    /// Returns whether [`resume`](Self::resume) must be awaited before the request is decided.
    #[inline]
    pub(crate) fn must_wait(&self) -> bool {
        !self.pending.is_empty() || self.turn.is_some()
    }

    /// Returns whether a policy that has yet to decide reads the body of this request.
    pub(crate) fn wants_body(&self, input: Input<'_>) -> bool {
        self.pending.iter().any(|pending| pending.wants_body(input))
    }

    /// Runs the stages that wait, for each policy that has yet to decide.
    pub(crate) async fn resume(
        &mut self,
        input: Input<'_>,
        body: &mut RequestBody,
        mut patience: Option<&mut Patience>,
    ) {
        let mut pending = mem::take(&mut self.pending);
        if let Some(turn) = self.turn.take() {
            sleep_until(turn).await;
        }
        for current in 0..pending.len() {
            let stages =
                self.run_stages(&mut pending, current, input, body, patience.as_deref_mut());
            if let Err(mut refusal) = stages.await {
                for later in &pending[current + 1..] {
                    let context = later.context(input).with_identity(self.identity.as_deref());
                    head::extend_wait(&mut refusal, &later.pipeline, &context, later.access);
                }
                if refusal.reason() == Reason::Overloaded {
                    for earlier in &mut pending[..=current] {
                        Box::pin(earlier.refund()).await;
                    }
                }
                self.refusal = Some(refusal);
                pending.truncate(current);
                break;
            }
        }
        let parts = pending.into_iter().flat_map(Pending::into_parts);
        self.permit
            .add_claims(parts.map(|part| part as Box<dyn Claim>));
        self.permit.add_claims(patience.and_then(Patience::finish));
    }

    /// Returns the refusal, if a policy has refused the request. It states the longest wait that is
    /// known of, which may be that of a policy or a layer that admitted the request.
    #[inline]
    pub(crate) fn take_refusal(&mut self, input: Input<'_>) -> Option<Refusal> {
        let mut refusal = self.refusal.take()?;
        refusal.extend_wait(self.next_wait);
        let of_outer_layer = input.parts().and_then(|it| it.extensions.get());
        refusal.extend_wait(of_outer_layer.copied());
        if self.permit.has_claims() {
            drop(self.permit.finish(match refusal.reason() {
                Reason::Overloaded => End::Shed,
                _ => End::Refused(refusal.status()),
            }));
        }
        Some(refusal)
    }

    /// Decides under a plain policy, by the shortcut if that can.
    #[inline(always)]
    fn decide_at_once(&mut self, pipeline: &Arc<Pipeline>, context: &RequestContext<'_>) {
        if let Some(gate) = &pipeline.gate {
            let Some(claim) = gate.pass_now(context) else {
                return self.defer(pipeline, context, Access::Counted, None);
            };
            self.permit.add_claims([claim]);
        }
        let taken = match pipeline.set.rules.len() {
            _ if !pipeline.allows_shortcut(context) => None,
            1 => self.take_shortcut::<1>(pipeline, context),
            2 => self.take_shortcut::<2>(pipeline, context),
            3 => self.take_shortcut::<3>(pipeline, context),
            4 => self.take_shortcut::<4>(pipeline, context),
            _ => None,
        };
        if taken.is_none() {
            self.decide_by_plan(pipeline, context);
        }
    }

    fn take_shortcut<const N: usize>(
        &mut self,
        pipeline: &Pipeline,
        context: &RequestContext<'_>,
    ) -> Option<()> {
        let set = &pipeline.set;
        Shortcut::<N>::take(
            set,
            context,
            #[inline(always)]
            |shortcut| {
                pipeline.lint.on_caller(set, context);
                if let Some(admission) = shortcut.admission(set, context) {
                    self.admit(pipeline, admission);
                } else {
                    let (mut plan, mut reply) = (Plan::default(), Reply::default());
                    shortcut.fill(&mut plan, &mut reply);
                    self.conclude(pipeline, &plan, &reply, context);
                }
            },
        )
    }

    /// Decides under a plain policy, or defers it if the store must be waited for.
    #[inline(never)]
    fn decide_by_plan(&mut self, pipeline: &Arc<Pipeline>, context: &RequestContext<'_>) {
        let mut plan = Plan::default();
        if let Err(refusal) = pipeline.plan(&mut plan, RuleMask::ALL, &mut [], context) {
            self.refusal = Some(refusal);
        } else if let Some(reply) = &plan.run_now(&pipeline.set) {
            self.conclude(pipeline, &plan, reply, context);
        } else {
            self.defer(pipeline, context, Access::Counted, Some(plan));
        }
    }

    /// Admits or refuses the request by the store's reply.
    fn conclude(
        &mut self,
        pipeline: &Pipeline,
        plan: &Plan,
        reply: &Reply,
        context: &RequestContext<'_>,
    ) {
        let evaluation = Evaluation::new(&pipeline.set, plan, reply);
        if let Err(refusal) = pipeline.refuse_if_due(evaluation, context) {
            self.refusal = Some(refusal);
            return;
        }
        let admission = evaluation.admission(context);
        report::admitted(evaluation, context, admission.decision.challenge_due);
        self.admit(pipeline, admission);
    }

    /// Decides a caller whom the policy exempts or denies.
    fn decide_by_list(
        &mut self,
        pipeline: &Pipeline,
        context: &RequestContext<'_>,
        access: Access,
    ) -> Result<(), Refusal> {
        if let Access::Refused(reason) = access {
            return Err(pipeline.refuse(context, reason));
        }
        report::exempted(&pipeline.set, context);
        let mut admission = Admission::default();
        admission.decision.client_ip = context.ip();
        self.admit(pipeline, admission);
        let features = pipeline.features.iter().cloned();
        self.permit
            .add_claims(features.filter_map(|feature| feature.exempt()));
        Ok(())
    }

    #[inline(never)]
    fn defer(
        &mut self,
        pipeline: &Arc<Pipeline>,
        context: &RequestContext<'_>,
        access: Access,
        plan: Option<Plan>,
    ) {
        let mut pending = Pending::new(pipeline, context, access, plan);
        if self.may_be_shed || pipeline.gate.as_ref().is_some_and(|gate| gate.may_shed()) {
            pending.deposits = Some(Vec::new());
        }
        self.pending.push(pending);
    }

    /// Runs the stages of the policy at `current`. Those that most requests skip are boxed, to keep
    /// every request's future small.
    async fn run_stages(
        &mut self,
        pending: &mut [Pending],
        current: usize,
        input: Input<'_>,
        body: &mut RequestBody,
        mut patience: Option<&mut Patience>,
    ) -> Result<(), Refusal> {
        loop {
            let pipeline = Arc::clone(&pending[current].pipeline);
            let access = pending[current].access;
            if access != Access::Counted {
                return self.decide_by_list(&pipeline, &pending[current].context(input), access);
            }
            if pipeline.identifier.is_some() && self.identity.is_none() {
                Box::pin(self.identify(&mut pending[current], input)).await?;
            }
            if self.has_identifier_failed && pipeline.must_identify() {
                let context = pending[current].context(input);
                return Err(pipeline.refuse(&context, Reason::IdentityUnavailable));
            }
            let identity = self.identity.as_deref();
            if pending[current].wants_body(input) {
                let pending = &mut pending[current..];
                Box::pin(identify::read_fields(pending, input, identity, body)).await?;
            }
            if pipeline.gate.is_some() {
                let claim = Box::pin(pending[current].pass_gate(input, identity)).await?;
                self.permit.add_claims(claim);
            }
            // There is no admission if the policy was replaced during a wait.
            if let Some(admission) = pending[current]
                .reserve(input, identity, patience.as_deref_mut())
                .await?
            {
                self.admit(&pipeline, admission);
                break;
            }
        }
        if let Some(turn) = self.turn.take() {
            Box::pin(self.wait_for_turn(turn, &mut pending[..=current], input)).await?;
        }
        Ok(())
    }

    /// Runs the app's identifier, once the policy's rates by address have admitted the request.
    async fn identify(&mut self, pending: &mut Pending, input: Input<'_>) -> Result<(), Refusal> {
        if identify::is_identified(input) {
            return Ok(());
        }
        let pipeline = Arc::clone(&pending.pipeline);
        if self.mode == Mode::Charge {
            let admission = identify::charge_address(pending, input).await?;
            self.admit(&pipeline, admission);
        }
        if !self.is_limited_by_address && matches!(input, Input::Request(_)) {
            pipeline.lint.on_unprotected_identifier(&pipeline.set);
        }
        let found = identify::find_user(pending, input).await?;
        self.has_identifier_failed = found.is_none();
        self.identity = Some(Box::new(found.unwrap_or_else(Identity::anonymous)));
        Ok(())
    }

    /// Waits for the request's turn in a leaky bucket.
    async fn wait_for_turn(
        &mut self,
        turn: Instant,
        admitted: &mut [Pending],
        input: Input<'_>,
    ) -> Result<(), Refusal> {
        let mut released = Vec::new();
        if turn > Instant::now() + LONGEST_HELD_WAIT {
            for pending in admitted {
                if pending.let_go().await {
                    released.push(pending);
                }
            }
        }
        sleep_until(turn).await;
        for pending in released {
            let again = pending
                .reserve(input, self.identity.as_deref(), None)
                .await?;
            if let Some((decision, again)) = self.decision.as_mut().zip(again) {
                decision.challenge_due |= again.decision.challenge_due;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn admit(&mut self, pipeline: &Pipeline, admission: Admission) {
        self.decision
            .get_or_insert_default()
            .include(&admission.decision);
        if admission.next_wait > self.next_wait {
            self.next_wait = admission.next_wait;
        }
        self.tells_handler |= pipeline.tells_handler;
        self.is_limited_by_address |= pipeline.set.has_address_rule;
        self.permit.add_headers(admission.headers);
        if admission.delay > 0 && self.mode != Mode::Peek {
            self.turn = Some(Instant::now() + Duration::from_micros(admission.delay));
        }
    }
}
