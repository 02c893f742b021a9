//! Metered work outside HTTP: reserve before it, and settle afterwards.

use http::Extensions;
use tower_weir_core::{Step, Steps};

use super::handle::Policy;
use super::target::Target;
use crate::decide::{End, Permit, Work};
use crate::lint::unknown_meter;
use crate::model::decision::Decision;
use crate::model::error::Error;
use crate::model::outcome::Outcome;
use crate::quota::Meters;
use crate::request::caller::Caller;
use crate::request::context::Mode;
use crate::response::Refusal;
use crate::rule::CompiledRule;

/// Costs that are known only afterwards.
impl Policy {
    /// Admits a piece of work as [`check`](Self::check) does, and returns its [`Reservation`], through
    /// which the real cost is reported.
    ///
    /// # Errors
    ///
    /// Returns the [`Refusal`] if the policy refuses the caller.
    pub async fn reserve(&self, caller: &Caller) -> Result<Reservation, Refusal> {
        let (decision, permit) = self.decide(caller, Mode::Charge).await?;
        Ok(Reservation::new(decision, permit))
    }

    /// Records a cost that has been incurred already. It is never refused, and may leave the caller
    /// in debt. A window or a calendar records all of it, and a bucket up to ten times its limit.
    ///
    /// If the caller has a [cost for a meter](Caller::meter_cost), or a [cost](Caller::cost) in a
    /// policy that has meters, only those meters are charged. Otherwise every rate that counts
    /// requests is.
    ///
    /// Without a [tier](Caller::tier), the cost counts in the window of the caller's last request.
    /// Give the tier if it has its own bucket or log from [`Tier::with_rate`](crate::Tier::with_rate),
    /// or if it has its own rate or billing day and no request has been made in this window. The
    /// store cannot know of those, and would count at the rule's rate.
    ///
    /// # Errors
    ///
    /// Fails, and records nothing, if the tier is not given and the usage depends on it. It always
    /// does under a bucket or a log that has tiers. Under windows of different periods, it does if
    /// an earlier charge counts for some tiers only, and no request has shown which is the caller's.
    ///
    /// Fails if the caller's keys or meters name no counter of the policy, or if the store does not
    /// answer. In that case the cost may have been recorded all the same, so do not send it again.
    pub async fn charge(&self, caller: &Caller) -> Result<(), Error> {
        let policy = self.snapshot();
        let caller = &*policy.identify(caller).await?;
        let target = Target::new(&policy, caller)?;
        let context = &target.context;
        if let Some(meter) = unknown_meter(&policy.set, caller) {
            return Err(target.error(format!("no rule has the meter {meter:?}")));
        }
        if !policy.pipeline.access_list.counts(context) {
            return Ok(());
        }
        let has_own_cost = caller.cost.is_some() || !caller.meter_costs.is_empty();
        let given_cost = |rule: &CompiledRule| rule.requests()?.given_cost(context);
        let is_charged = |rule: &CompiledRule| {
            let is_named = !has_own_cost || given_cost(rule).is_some();
            rule.requests().is_some() && rule.applies(context) && is_named
        };
        let lacks_amount =
            |rule: &CompiledRule| rule.requests().is_some_and(|it| it.lacks_amount(context));
        if let Some((rule, _)) = target.counters(is_charged).find(|it| lacks_amount(it.0)) {
            return Err(target.error(format!(
                "the rule {:?} has a meter and no `cost`: give the caller a `meter_cost`",
                rule.name
            )));
        }
        policy.set.backend().freshen_overrides().await;
        let mut steps = Steps::new();
        for (rule, subject) in Vec::from_iter(target.counters(is_charged)) {
            let cost = given_cost(rule).unwrap_or_else(|| rule.cost_for(context));
            let limit = target.limit_to_record(rule, subject).await?;
            steps.push(Step::overdraw(rule.salt.id(subject), limit, cost));
        }
        target.ensure_any(&steps)?;
        policy.set.backend().charge(steps).await
    }
}

/// Admitted work whose real cost has yet to be settled. It also holds the work's in-flight slots.
///
/// ```
/// use tower_weir::{Caller, Limiter, Rate, Rule, key};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let rows = Rule::new("rows", key::user(), Rate::per_day(1_000)).meter("rows").cost(100);
/// let exports = Limiter::builder().build()?.policy("exports").rule(rows).build()?;
///
/// let caller = Caller::new().user(42);
/// let reservation = exports.reserve(&caller).await?;
/// reservation.meters().add("rows", 1_200);
/// reservation.settle().await;
/// assert!(exports.reserve(&caller).await.is_err());
/// # Ok(())
/// # }
/// ```
///
/// Dropping it also settles what has been reported, without waiting for the store. If nothing has
/// been reported, the reservation stands.
#[derive(Debug)]
#[must_use = "dropping a reservation settles it"]
pub struct Reservation {
    decision: Decision,
    meters: Meters,
    permit: Permit,
}

impl Reservation {
    /// Returns what the policy found, such as whether the caller is over a soft limit.
    pub fn decision(&self) -> Decision {
        self.decision
    }

    /// Returns the handle through which the real cost is reported. It can be cloned.
    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    /// Refunds or charges the difference from what was reserved, and waits until the store knows.
    pub async fn settle(mut self) {
        self.permit.finish(End::Done).await.close().await;
    }

    pub(crate) fn new(decision: Decision, mut permit: Permit) -> Self {
        let mut handles = Extensions::new();
        permit.begin(Work::Job(&mut handles));
        let meters = handles.remove().unwrap_or_else(Meters::detached);
        Self {
            decision,
            meters,
            permit,
        }
    }

    /// Gives back the slots and the reserved attempts, and leaves each meter's reservation standing.
    pub(super) async fn release(mut self) -> Decision {
        if self.permit.has_claims() {
            let finishing = self.permit.finish(End::Stated(Outcome::Ignored));
            finishing.await.close().await;
        }
        self.decision
    }
}
