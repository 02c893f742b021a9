//! What an admitted attempt holds in the store, and how that is settled.

use std::net::IpAddr;
use std::sync::Arc;

use tower_weir_core::{Answer, Id, Limit, Micros, Op, Settlement, Step, Steps, Ticket};

use super::attempt_events::AttemptEvents;
use super::ending::Ending;
use super::guard::LoginGuard;
use super::repeats;
use super::steps::OwnSteps;
use super::surge::{self, Sample};
use crate::engine::{Evaluation, Origin, RuleMask, RuleResult};
use crate::model::outcome::Outcome;
use crate::request::context::RequestContext;
use crate::rule::Counts;
use crate::telemetry::{EventKind, Topic, Who};

/// One attempt's reservations under one policy. Dropping this settles them.
pub(super) struct Reservations {
    guard: Arc<LoginGuard>,
    client_ip: Option<IpAddr>,
    holds: Vec<Hold>,
    /// How they are settled.
    pub(super) ending: Ending,
    /// Whether a rule that counts failures, and is no shadow, applies to the request.
    pub(super) is_enforced: bool,
    /// Whether the policy names the password, and the request lacks it.
    lacks_password: bool,
    /// Whether the account has lately rejected this password.
    is_repeat: bool,
    events: Option<AttemptEvents>,
    /// The steps of these two go in the call that settles the holds. Unlike a settlement, they must not
    /// be sent twice.
    surge: Option<Sample>,
    password: Option<Step>,
}

struct Hold {
    rule: u8,
    origin: Origin,
    id: Id,
    /// The counter of the attempt's share of the failures, if the rule keeps one.
    share: Option<Id>,
    limit: Limit,
    ticket: Ticket,
    /// The lock that a failure sets, or is expected to set.
    lock: Option<Micros>,
}

impl Reservations {
    /// Takes charge of what the store has granted.
    pub(super) fn taken(
        guard: &Arc<LoginGuard>,
        steps: &OwnSteps,
        evaluation: Evaluation<'_>,
        context: &RequestContext<'_>,
    ) -> Self {
        let hold = |result: RuleResult<'_>| {
            let (Some(rule), Op::Reserve { ticket }) = (result.origin.rule, result.step.op) else {
                return None;
            };
            let share = steps.shares.iter().find(|(own, _)| *own == result.place);
            (guard.failure_rules.contains(rule) && result.verdict.taken > 0).then(|| Hold {
                rule,
                origin: *result.origin,
                id: result.step.id,
                share: share.map(|&(_, share)| evaluation.plan.steps[share].id),
                limit: result.step.limit.clone(),
                ticket,
                lock: expected_lock(result),
            })
        };
        let holds: Vec<Hold> = evaluation.results().filter_map(hold).collect();
        let password = steps.password.and_then(|place| evaluation.result(place));
        let mut rules = evaluation.plan.rules(&guard.set).into_iter();
        let passwords = guard.wrong_passwords.as_ref();
        let surge = guard.surge.as_ref().zip(steps.markers);
        Self {
            guard: Arc::clone(guard),
            client_ip: context.ip(),
            ending: Ending::Abandoned,
            is_enforced: rules.any(|(_, rule)| rule.counts() == Counts::Failures && !rule.shadow),
            lacks_password: passwords.is_some_and(|it| it.is_missing(context)),
            is_repeat: password.is_some_and(|result| result.verdict.value_mark() > 0),
            events: holds
                .first()
                .and_then(|_| AttemptEvents::of(guard, evaluation, context)),
            surge: surge.and_then(|(it, markers)| it.sample(evaluation, markers)),
            password: password.map(|result| result.step.clone()),
            holds,
        }
    }

    pub(super) fn has_holds(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Returns whether the attempt came from a stranger during a surge.
    pub(super) fn is_surging(&self) -> bool {
        self.surge.as_ref().is_some_and(Sample::is_surging)
    }

    /// Sets how the attempt has ended, and reports it.
    pub(super) fn end(mut self, ending: Ending) -> Self {
        self.ending = ending;
        self.report_attempt();
        if let (Ending::Proven { .. }, true, Some(passwords)) =
            (ending, self.lacks_password, &self.guard.wrong_passwords)
        {
            passwords.distrust(&self.guard.set);
        }
        self
    }

    /// Settles the holds, and waits until the store knows.
    ///
    /// If this is cancelled, the drop sends the same steps again, and a store ends a hold only once.
    pub(super) async fn settle(mut self) {
        if self.holds.is_empty() {
            return;
        }
        let steps = self.steps();
        let detector = steps
            .iter()
            .position(|step| matches!(step.limit, Limit::Surge(_)));
        let ids: Vec<Id> = steps.iter().map(|step| step.id).collect();
        let set = &self.guard.set;
        let (reply, error) = set.backend().amend(steps).await;
        if error.is_some() {
            set.telemetry.metrics.store_failed();
            if self.ending.outcome() != Outcome::Failure {
                // Holds that lapse count as failures, so the drop queues their release for when the
                // store returns. It must not clear what has been counted by then.
                self.ending = Ending::Abandoned;
                return;
            }
        } else if let Some(place) = detector {
            surge::report(set, &reply.verdicts[place], reply.now, false);
        }
        for (id, verdict) in ids.iter().zip(&reply.verdicts) {
            if let Some(hold) = self.holds.iter_mut().find(|hold| hold.id == *id) {
                hold.lock = match verdict.answer {
                    Answer::Wait(lock) => Some(lock),
                    Answer::Admit | Answer::Held | Answer::Never => None,
                };
            }
        }
        self.report_failure();
        self.holds.clear();
    }

    /// Returns the rules under which the attempt counts as a failure.
    fn failing_rules(&self) -> RuleMask {
        let rules = match self.ending {
            Ending::Rejected | Ending::Doubtful(_) => RuleMask::ALL,
            Ending::Broken => self.guard.account_rules,
            Ending::Abandoned | Ending::Unchecked | Ending::Proven { .. } => RuleMask::NONE,
        };
        if self.is_repeat {
            rules.without(self.guard.guess_rules)
        } else {
            rules
        }
    }

    fn steps(&mut self) -> Steps {
        let (failing, mut steps) = (self.failing_rules(), Steps::new());
        for hold in &self.holds {
            let step = |id, settlement| {
                let ticket = hold.ticket;
                Step::new(id, hold.limit.clone(), Op::Settle { ticket, settlement })
            };
            let (of_share, of_counter) = match (self.ending, &hold.limit, hold.share) {
                _ if failing.contains(hold.rule) => (Settlement::Fail, Settlement::Fail),
                (Ending::Proven { .. }, Limit::Distinct(_), _) => {
                    (Settlement::ClearShare, Settlement::ClearShare)
                }
                (Ending::Proven { .. }, _, Some(_)) => {
                    (Settlement::ClearShare, Settlement::SubtractShare)
                }
                _ => (Settlement::Release, Settlement::Release),
            };
            // The share comes first, since the store hands what it cleared to the next step.
            steps.extend(hold.share.map(|share| step(share, of_share)));
            steps.push(step(hold.id, of_counter));
        }
        if let Some(sample) = self.surge.take() {
            sample.add_steps(self.ending, self.is_repeat, &mut steps);
        }
        if let Some(lookup) = self.password.take() {
            steps.extend(repeats::settle(lookup, self.ending, self.is_repeat));
        }
        steps
    }

    fn report_attempt(&mut self) {
        if let Some(events) = self.events.take() {
            events.report(&self.guard, self.ending.outcome());
        }
    }

    /// Records a failure, and the locks that it set.
    fn report_failure(&self) {
        if self.ending.outcome() != Outcome::Failure {
            return;
        }
        let (set, failing) = (&self.guard.set, self.failing_rules());
        set.telemetry.metrics.attempt_failed();
        for hold in &self.holds {
            if let (Limit::Lockout(_), Some(lock)) = (&hold.limit, hold.lock)
                && failing.contains(hold.rule)
                && !set.rule(hold.rule).shadow
                && !hold.origin.is_extra
            {
                let who = Who {
                    subject: Some(hold.origin.subject),
                    ip: self.client_ip,
                };
                set.telemetry.record_rare(
                    Topic::new(EventKind::Lockout, None, Some(hold.rule)),
                    who,
                    lock,
                );
                set.telemetry.metrics.locked_out(hold.rule);
            }
        }
    }
}

impl Drop for Reservations {
    fn drop(&mut self) {
        self.report_attempt();
        if !self.holds.is_empty() {
            let steps = self.steps();
            self.guard.set.backend().send(steps);
            self.report_failure();
        }
    }
}

/// Predicts the lock that the attempt's failure would set, from the count that its reservation found.
///
/// A dropped attempt gets no reply from the store, and hanging up must not hide a lock from the log.
fn expected_lock(result: RuleResult<'_>) -> Option<Micros> {
    let Limit::Lockout(ladder) = &result.step.limit else {
        return None;
    };
    let mut rungs = ladder.rungs().iter();
    Some(rungs.rfind(|rung| rung.after <= result.verdict.used)?.lock)
}
