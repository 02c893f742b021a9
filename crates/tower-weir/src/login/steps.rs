//! The steps that an attempt adds to a plan, beside those of the rules.

use smallvec::SmallVec;
use tower_weir_core::{Op, Step};

use super::guard::LoginGuard;
use super::scope::{self, Route};
use super::surge::Markers;
use super::unlocks::Unlocks;
use crate::engine::{Place, Plan, RuleSet};
use crate::request::context::RequestContext;

/// Where an attempt's own steps are in its plan.
#[derive(Default)]
pub(super) struct OwnSteps {
    /// These read the account's [generation](super::revocation).
    pub(super) revocations: Vec<Place>,
    /// For each of the guard's [unlocks](super::unlocks), the step that reads the spelling's mark.
    pub(super) unlocks: SmallVec<[Option<Place>; 1]>,
    /// Each rule's step that has a [share](scope), and the step on that share.
    pub(super) shares: Vec<(Place, Place)>,
    pub(super) markers: Option<Markers>,
    /// This looks the [password](super::repeats) up.
    pub(super) password: Option<Place>,
}

impl OwnSteps {
    /// Adds the steps. Where the spelling is known to have one of the `unlock_marks`, this also moves
    /// the plan to the spelling's own counters.
    pub(super) fn add(
        plan: &mut Plan,
        guard: &LoginGuard,
        route: Option<Route>,
        unlock_marks: &[u64],
        context: &RequestContext<'_>,
    ) -> Self {
        let set = &*guard.set;
        // This comes first, since it may remove a step.
        let doubted_route = route.filter(|_| guard.settings.declares_success());
        let surge = guard.surge.as_ref();
        let markers = surge.and_then(|it| it.add_steps(plan, set, doubted_route, context));
        let marked = guard.unlocks.iter().zip(unlock_marks);
        let unlocks = marked
            .map(|(unlocks, &mark)| add_unlock(plan, set, unlocks, mark, context))
            .collect();
        scope::tag_values(plan, set, route, context);
        let passwords = guard
            .wrong_passwords
            .as_ref()
            .filter(|_| plan.error.is_none());
        let accounts = guard
            .device_account()
            .into_iter()
            .flat_map(|key| set.all_subjects(key, context));
        Self {
            revocations: accounts
                .map(|account| plan.push(account, guard.revocations.read(account)))
                .collect(),
            unlocks,
            shares: scope::add_shares(plan, set, &guard.share_salts, route, context),
            markers,
            password: passwords.and_then(|it| it.add_step(plan, set, route, context)),
        }
    }
}

fn add_unlock(
    plan: &mut Plan,
    set: &RuleSet,
    unlocks: &Unlocks,
    mark: u64,
    context: &RequestContext<'_>,
) -> Option<Place> {
    let mut covered = plan.rules(set);
    covered.retain(|(_, rule)| unlocks.covers(set, rule));
    let spelling = covered
        .first()
        .and_then(|_| unlocks.spelling(set, context))?;
    if mark > 0 {
        for (place, _) in covered {
            let step = &mut plan.steps[place];
            step.id = unlocks.counter(step.id, spelling, mark);
        }
    }
    Some(plan.push(spelling.account, unlocks.read(spelling)))
}

/// Adds a step for each rule that counts failures and sets a challenge, so that the attempt waits
/// where only running attempts would make that challenge due.
pub(super) fn add_waits_for_challenges(plan: &mut Plan, guard: &LoginGuard) {
    for (place, rule) in plan.rules(&guard.set) {
        let step = &plan.steps[place];
        if let (Op::Reserve { .. }, false, Some(count @ 1..)) =
            (step.op, step.is_advisory, rule.challenge_after)
        {
            let step = Step::new(step.id, step.limit.clone(), Op::AwaitHolds { count });
            plan.push(plan.origins[place].subject, step);
        }
    }
}
