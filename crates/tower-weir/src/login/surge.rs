//! What watching for a surge of failed logins adds to a login attempt.
//!
//! The detector is one key in the store, which every instance reads and feeds. It takes no round
//! trip of its own:
//!
//! | Stage | The surge rule |
//! | --- | --- |
//! | reserve | Reads the detector, which may make a challenge due, and the account's two markers |
//! | settle | Tells the detector of the outcome, in the call that settles the reservations |
//!
//! The markers keep any one account from weighing more than one failure and one success in
//! [`MARKER_PERIOD`]. So a person who has forgotten a password is not a surge, and an attacker
//! cannot hide one by signing in to an account of their own again and again.
//!
//! A success takes back the account's failure. Where a status is declared a success, a route that
//! checks no password may give it too, so a third marker says which route the failure was on.

use std::time::Duration;

use tower_weir_core::{Id, Limit, Micros, Op, Rate, Step, Steps, SurgeOp, Verdict};

use super::ending::Ending;
use super::scope::Route;
use crate::engine::{Evaluation, Place, Plan, RuleSet};
use crate::key::digest::{Salt, Subject};
use crate::model::error::BuildErrorKind::{Contradictory, Repeated};
use crate::model::error::{BuildError, Error, ensure};
use crate::request::context::RequestContext;
use crate::rule::Counts;

/// This is shorter than a surge's default length, so that an attack which keeps returning to the
/// same accounts is counted again before the surge can end.
const MARKER_PERIOD: Duration = Duration::from_secs(20 * 60);

/// A policy's surge rule.
pub(crate) struct SurgeWatch {
    rule: u8,
    /// These name the markers of accounts that have lately failed, and succeeded.
    failed: Salt,
    succeeded: Salt,
    marker: Limit,
}

/// Where the steps on an account's markers are in a plan. A known device has only the first.
#[derive(Clone, Copy)]
pub(super) struct Markers {
    succeeded: Place,
    failed: Option<Place>,
    failed_on_route: Option<Place>,
}

/// What the reserve stage found for the surge rule.
pub(super) struct Sample {
    detector: Step,
    is_surging: bool,
    /// The step that gives back the success marker, if this attempt took it.
    returns_marker: Option<Step>,
    /// A stranger's step on the failure marker, and whether that is set.
    failure_marker: Option<(Step, bool)>,
    /// The same for the marker of a failure on this route, if the route matters.
    route_marker: Option<(Step, bool)>,
}

impl SurgeWatch {
    /// Returns the watch, or `None` if the policy has no surge rule.
    pub(super) fn of(set: &RuleSet, counts_failures: bool) -> Result<Option<Self>, BuildError> {
        let rules = set.rules.iter().zip(0..);
        let mut surges = rules.filter(|(rule, _)| rule.counts() == Counts::Surge);
        let Some((rule, index)) = surges.next() else {
            return Ok(None);
        };
        let in_rule = |error: BuildError| error.in_rule(&rule.name);
        let problem = "a policy watches for one surge: remove the other rule";
        ensure(surges.next().is_none(), Repeated, "surge", problem).map_err(in_rule)?;
        let problem = "no rule counts failures, so no attempt is seen to fail: add one";
        ensure(counts_failures, Contradictory, "surge", problem).map_err(in_rule)?;

        let salt = |class| set.limiter.digests.salt(&[&set.name, class, &rule.name]);
        let once = Rate::new(1, MARKER_PERIOD).try_into();
        Ok(Some(Self {
            rule: index,
            failed: salt("surge-failed"),
            succeeded: salt("surge-succeeded"),
            marker: Limit::Rate(once.map_err(BuildError::invalid)?),
        }))
    }

    /// Adds the steps on the account's markers. A request that reserves nothing is no attempt, so
    /// the detector is not asked about it. The `route` is given if a status is declared a success.
    pub(super) fn add_steps(
        &self,
        plan: &mut Plan,
        set: &RuleSet,
        route: Option<Route>,
        context: &RequestContext<'_>,
    ) -> Option<Markers> {
        let rules = plan.rules(set);
        let place_of = |counts| Some(rules.iter().find(|(_, it)| it.counts() == counts)?.0);
        if place_of(Counts::Failures).is_none() {
            plan.remove(place_of(Counts::Surge)?);
            return None;
        }
        let account = set.rule(self.rule).counted_value(context).ok()??;
        let step = |salt: &Salt, op| Step::advisory(salt.id(account), self.marker.clone(), op);
        // Parallel attempts may count a failure twice, but never a success. So one marker is taken
        // now and given back unless the attempt succeeds, and the other is set only afterwards.
        let failed = context
            .device
            .is_none()
            .then(|| step(&self.failed, Op::Peek { cost: 1 }));
        let failed_on_route = failed.as_ref().zip(route).map(|(step, route)| {
            let scope = [account.0.map(u64::to_le_bytes).as_flattened(), &route.0].concat();
            let id = Id {
                group: step.id.group,
                ..self.failed.id(Subject(set.subjects.digest(&scope)))
            };
            Step { id, ..step.clone() }
        });
        Some(Markers {
            succeeded: plan.push(account, step(&self.succeeded, Op::Charge { cost: 1 })),
            failed: failed.map(|step| plan.push(account, step)),
            failed_on_route: failed_on_route.map(|step| plan.push(account, step)),
        })
    }

    /// Returns the sample of an attempt that the rules have admitted.
    pub(super) fn sample(&self, evaluation: Evaluation<'_>, markers: Markers) -> Option<Sample> {
        let detector = evaluation
            .results()
            .find(|it| it.origin.rule == Some(self.rule));
        if let Some(detector) = detector {
            let (set, now) = (evaluation.set, evaluation.reply.now);
            report(set, detector.verdict, now, false);
        }
        let succeeded = evaluation.result(markers.succeeded)?;
        let read = |place| {
            let result = evaluation.result(place)?;
            Some((result.step.clone(), result.verdict.used > 0))
        };
        Some(Sample {
            detector: self.step(evaluation.set, Op::Peek { cost: 1 }),
            is_surging: detector.is_some_and(|it| it.verdict.used > 0),
            returns_marker: succeeded.step.undo(succeeded.verdict),
            failure_marker: markers.failed.and_then(read),
            route_marker: markers.failed_on_route.and_then(read),
        })
    }

    /// Asks the store how the detector stands, after forcing it if `force` is given.
    pub(crate) async fn ask(
        &self,
        set: &RuleSet,
        force: Option<SurgeOp>,
    ) -> Result<Verdict, Error> {
        let step = self.step(set, force.map_or(Op::Peek { cost: 1 }, Op::Surge));
        let (reply, error) = set.backend().amend([step].into_iter().collect()).await;
        error.map_or(Ok(()), Err)?;
        report(set, &reply.verdicts[0], reply.now, force.is_some());
        Ok(reply.verdicts[0])
    }

    fn step(&self, set: &RuleSet, op: Op) -> Step {
        let rule = set.rule(self.rule);
        Step::new(rule.salt.id(set.everyone), rule.usual_limit(), op)
    }
}

impl Sample {
    /// Returns whether the attempt came from a stranger during a surge.
    pub(super) fn is_surging(&self) -> bool {
        self.is_surging
    }

    /// Adds the steps that record how the attempt ended. A repeated password says nothing of an attack.
    pub(super) fn add_steps(self, ending: Ending, is_repeat: bool, steps: &mut Steps) {
        let with = |step: &Step, op| Step { op, ..step.clone() };
        let tell = |op| with(&self.detector, Op::Surge(op));
        let has_failed_elsewhere = matches!(self.route_marker, Some((_, false)));
        let has_failed = match (ending, &self.failure_marker) {
            // Another attempt has the marker, so this success is not counted.
            (Ending::Proven { .. }, _) if self.returns_marker.is_none() => return,
            (Ending::Proven { .. }, Some((_, true))) if has_failed_elsewhere => false,
            (Ending::Proven { .. }, Some((marker, true))) => {
                return steps.extend([with(marker, Op::Reset), tell(SurgeOp::Recovery)]);
            }
            (Ending::Proven { .. }, _) => return steps.push(tell(SurgeOp::Success)),
            (Ending::Rejected | Ending::Doubtful(_), _) => !is_repeat,
            // Otherwise a surge would end as soon as its own challenges stopped the failures.
            (Ending::Unchecked, _) => self.is_surging && !is_repeat,
            (Ending::Abandoned | Ending::Broken, _) => false,
        };
        steps.extend(self.returns_marker);
        if let (true, Some((marker, false))) = (has_failed, &self.failure_marker) {
            let set = |marker| with(marker, Op::Charge { cost: 1 });
            steps.extend(self.route_marker.as_ref().map(|(marker, _)| set(marker)));
            steps.extend([set(marker), tell(SurgeOp::Failure)]);
        }
    }
}

/// Records what the store said of the policy's surge, and reports if it has begun or ended.
pub(super) fn report(set: &RuleSet, verdict: &Verdict, now: Micros, was_just_forced: bool) {
    let is_forced = was_just_forced || verdict.forced_for() > 0;
    if set.telemetry.surge.hear(verdict.reset, now, is_forced) {
        let rule = set.rules.iter().find(|rule| rule.counts() == Counts::Surge);
        let rule = rule.map(|rule| &rule.name);
        set.limiter
            .telemetry
            .surge_changed(&set.name, rule, verdict.used > 0);
    }
}
