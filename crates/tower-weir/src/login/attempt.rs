//! One login attempt, from its first question to the store to its settlement.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallvec::{SmallVec, smallvec};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep_until};
use tower_weir_core::{Micros, Steps};

use super::circumstances::Circumstances;
use super::device_claim::DeviceClaim;
use super::ending::Ending;
use super::guard::LoginGuard;
use super::reservations::Reservations;
use super::revocation::generation;
use super::scope::Route;
use super::steps::{self, OwnSteps};
use super::{refund, tightening};
use crate::decide::{Claim, Deposit, End, Feature, Part, Review, Settled, Verifying, Waiter, Work};
use crate::engine::{Evaluation, Place, Plan, RuleMask, RuleSet};
use crate::model::decision::Decision;
use crate::request::context::{Mode, RequestContext};
use crate::rule::Audience;

/// The longest that an attempt waits for running ones.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// A reservation lapses into a failure after a minute, so it is settled by this time however long
/// the response is held back.
const LATEST_SETTLEMENT: Duration = Duration::from_secs(45);

struct LoginAttempt {
    guard: Arc<LoginGuard>,
    route: Option<Route>,
    circumstances: Circumstances,
    device: Option<DeviceClaim>,
    /// The spelling's mark under each of the guard's [unlocks](super::unlocks), or zero unless it is
    /// known to be unlocked.
    unlock_marks: SmallVec<[u64; 1]>,
    /// What goes back to the account unless the request passes its challenge, or is due none.
    refund: Option<Deposit>,
    life: Life,
}

enum Life {
    /// The store has yet to admit the attempt.
    Asking(Asking),
    /// The store has admitted it. If it is dropped now, its reservations are given back.
    Reserved(Reservations),
    /// The handler has had it since this time. If it is dropped now, it counts as a failure.
    Running(Reservations, Instant),
    Over,
}

#[derive(Default)]
struct Asking {
    /// The attempt's steps in the latest plan.
    steps: OwnSteps,
    waiter: Option<Waiter>,
    has_given_up_waiting: bool,
}

impl Feature for LoginGuard {
    fn start(self: Arc<Self>, _: &Arc<RuleSet>, context: &RequestContext<'_>) -> Box<dyn Part> {
        let route = context.parts.map(Route::of);
        // A request whose method no rule guards must not earn a device's token.
        let is_attempt = context.parts.is_none_or(|parts| {
            let mut guards = self.set.selected(self.failure_rules);
            guards.any(|rule| rule.covers(&parts.method))
        });
        Box::new(LoginAttempt {
            route,
            circumstances: Circumstances::of(&self, context),
            device: DeviceClaim::of(&self, route, context).filter(|_| is_attempt),
            unlock_marks: smallvec![0; self.unlocks.len()],
            refund: None,
            life: Life::Asking(Asking::default()),
            guard: self,
        })
    }

    fn undecided_rules(&self, context: &RequestContext<'_>) -> RuleMask {
        self.rules_needing_basic(context)
            .or(self.rules_needing_account(context))
    }
}

impl Part for LoginAttempt {
    fn narrow(&self, context: &mut RequestContext<'_>, rules: &mut RuleMask) {
        context.device = self.device.as_ref().and_then(DeviceClaim::device);
        *rules = rules.without(self.guard.rules_needing_basic(context));
        if self.circumstances.lacks_credentials {
            *rules = rules.without(self.guard.rules_needing_credentials(context));
        }
    }

    fn add_steps(&mut self, plan: &mut Plan, context: &RequestContext<'_>) {
        let (guard, Life::Asking(asking)) = (&*self.guard, &mut self.life) else {
            return;
        };
        asking.steps = OwnSteps::add(plan, guard, self.route, &self.unlock_marks, context);
        let challenges = guard.challenges.as_ref();
        let has_answer = self.circumstances.has_passed_challenge
            || challenges.is_some_and(|it| it.has_answer(context));
        if asking.may_wait(context) && !has_answer {
            steps::add_waits_for_challenges(plan, guard);
        }
    }

    fn review(&mut self, evaluation: Evaluation<'_>, context: &RequestContext<'_>) -> Review<'_> {
        if self.was_misjudged(evaluation) {
            let undo: Steps = evaluation
                .results()
                .filter_map(|it| it.step.undo(it.verdict))
                .collect();
            if !undo.is_empty() {
                self.guard.set.backend().send(undo);
            }
            return Review::AskAgain;
        }
        let Life::Asking(asking) = &mut self.life else {
            return Review::Accept;
        };
        // A running attempt counts as a failure until it is settled, which is why parallel guesses
        // cannot overshoot. Honest parallel logins would be refused for the same reason, so they wait.
        if asking.may_wait(context)
            && let Some(first) = evaluation.refusing().next()
            && evaluation
                .refusing()
                .all(|result| result.is_held_by_attempts())
        {
            let (queue, line) = (&self.guard.queue, first.step.id.digest);
            return Review::AskAgainAfter(Box::pin(async move {
                let waiter = asking
                    .waiter
                    .get_or_insert_with(|| Waiter::new(queue, LONGEST_WAIT));
                asking.has_given_up_waiting =
                    Handle::try_current().is_err() || !waiter.poll_in(line).await;
            }));
        }
        asking.waiter = None;
        // A device that has spent its budget is a stranger.
        let mut refusing = evaluation.refusing().filter_map(|result| result.rule);
        if refusing.any(|rule| rule.audience == Audience::KnownDevices)
            && self.device.as_mut().is_some_and(DeviceClaim::forget_device)
        {
            return Review::AskAgain;
        }
        if self.guard.settings.verifier.is_some() {
            self.refund = refund::of_challenge(&self.guard.set, evaluation, context);
        }
        Review::Accept
    }

    fn take(
        &mut self,
        evaluation: Evaluation<'_>,
        context: &RequestContext<'_>,
        decision: &mut Decision,
    ) {
        if let Life::Asking(asking) = &self.life {
            let reservations = Reservations::taken(&self.guard, &asking.steps, evaluation, context);
            decision.surge = reservations.is_surging();
            self.life = Life::Reserved(reservations);
        }
        if !decision.challenge_due {
            self.refund = None;
        } else if tightening::refusal(self.guard.tightened_rules, evaluation).is_some() {
            self.refund = refund::of_challenge(&self.guard.set, evaluation, context);
        }
    }

    fn overrule(&mut self, evaluation: Evaluation<'_>) -> Option<(Place, Micros)> {
        let refusal = tightening::refusal(self.guard.tightened_rules, evaluation)?;
        // The reservations are settled as they are dropped.
        self.life.end(Ending::Unchecked);
        Some(refusal)
    }

    fn verify<'a>(&'a mut self, context: &'a RequestContext<'_>) -> Option<Verifying<'a>> {
        let challenges = self.guard.challenges.as_ref()?;
        let (set, circumstances) = (&self.guard.set, &mut self.circumstances);
        let is_surging = matches!(&self.life, Life::Reserved(it) if it.is_surging());
        let (refund, life) = (&mut self.refund, &mut self.life);
        Some(Box::pin(async move {
            if !circumstances.has_passed_challenge
                && let Err(refusal) = challenges.verify(set, context, is_surging).await
            {
                if let Some(deposit) = refund.take() {
                    deposit.refund().await;
                }
                if let Some(reservations) = life.end(Ending::Unchecked) {
                    reservations.settle().await;
                }
                return Err(refusal);
            }
            circumstances.has_passed_challenge = true;
            *refund = None;
            Ok(())
        }))
    }

    fn let_go(&mut self) -> Option<BoxFuture<'static, RuleMask>> {
        if !matches!(&self.life, Life::Reserved(reservations) if reservations.has_holds()) {
            return None;
        }
        let (reservations, rules) = (self.life.end(Ending::Abandoned)?, self.guard.failure_rules);
        self.life = Life::Asking(Asking::default());
        Some(Box::pin(async move {
            reservations.settle().await;
            rules
        }))
    }
}

impl Claim for LoginAttempt {
    fn begin(&mut self, work: &mut Work<'_>) {
        self.life = match mem::replace(&mut self.life, Life::Over) {
            Life::Reserved(mut reservations) if !matches!(work, Work::Job(_)) => {
                reservations.ending = self.circumstances.dropped();
                Life::Running(reservations, Instant::now())
            }
            life => life,
        };
    }

    fn answer(&mut self, end: &mut End<'_>) -> Option<BoxFuture<'static, Settled>> {
        let guard = &*self.guard;
        let delay = match self.life {
            Life::Running(_, began) => guard.settings.min_response_time.map(|least| (began, least)),
            _ => None,
        };
        let ending = self.circumstances.ending(guard, end);
        let reservations = self.life.end(ending)?;
        let settled = match (ending, ending.fault()) {
            (_, Some(fault)) if reservations.is_enforced => Err(guard.set.fail(&fault)),
            (Ending::Proven { on_route_only }, _) => {
                let device = self.device.as_ref();
                Ok(device.and_then(|device| device.token(guard, on_route_only)))
            }
            _ => Ok(None),
        };
        Some(Box::pin(async move {
            // Other requests can see the counters change, so that must not happen before the
            // response may leave. Otherwise it would show when the handler really ended.
            if let Some((began, least)) = delay {
                sleep_until(began + least.min(LATEST_SETTLEMENT)).await;
            }
            reservations.settle().await;
            if let Some((began, least)) = delay {
                sleep_until(began + least).await;
            }
            settled
        }))
    }
}

impl LoginAttempt {
    /// Returns whether the store has shown that the attempt was judged by the wrong counters, because
    /// its device is revoked or its spelling is unlocked. The next plan has the right ones.
    fn was_misjudged(&mut self, evaluation: Evaluation<'_>) -> bool {
        let Life::Asking(Asking { steps, .. }) = &self.life else {
            return false;
        };
        let verdict = |place| Some(evaluation.result(place)?.verdict);
        let mark = |&place| verdict(place).map_or(0, |it| it.value_mark());
        let generation = generation(steps.revocations.iter().map(mark));
        let device = self.device.as_mut();
        let is_revoked = device.is_some_and(|device| device.learn_generation(generation));
        let mut is_unlocked = false;
        for (place, known) in steps.unlocks.iter().zip(&mut self.unlock_marks) {
            let Some(unlock) = place.and_then(verdict) else {
                continue;
            };
            // A remembered refusal would keep the next attempt from finding that it is unlocked.
            if unlock.used > 0 && *known == 0 {
                let backend = self.guard.set.backend();
                backend.forget_refusals(&evaluation.plan.steps);
            }
            is_unlocked |= unlock.value_mark() > *known;
            *known = unlock.value_mark().max(*known);
        }
        is_revoked || is_unlocked
    }
}

/// A client can also avoid a challenge by hanging up or by sending a bad request.
impl Drop for LoginAttempt {
    fn drop(&mut self) {
        drop(self.refund.take().map(Deposit::refund));
    }
}

impl Life {
    /// Ends the attempt. Returns its reservations, which settle in this way even if they are dropped.
    fn end(&mut self, ending: Ending) -> Option<Reservations> {
        match mem::replace(self, Self::Over) {
            Self::Reserved(reservations) | Self::Running(reservations, _) => {
                Some(reservations.end(ending))
            }
            Self::Asking(_) | Self::Over => None,
        }
    }
}

impl Asking {
    /// Returns whether the attempt waits for running ones. A call that waits for quota does so anyway.
    fn may_wait(&self, context: &RequestContext<'_>) -> bool {
        context.mode == Mode::Charge && !self.has_given_up_waiting
    }
}
