//! The steps that an attempt adds to a plan, beside those of the rules.

use tower_weir_core::{Op, Step};

use super::guard::LoginGuard;
use super::scope::{self, Route};
use super::surge::Markers;
use super::unlocks::Unlocks;
use crate::engine::{Place, Plan};
use crate::request::context::RequestContext;

/// Where an attempt's own steps are in its plan.
#[derive(Default)]
pub(super) struct OwnSteps {
    /// These read the account's [generation](super::revocation).
    pub(super) revocations: Vec<Place>,
    /// This reads whether the spelling is [unlocked](super::unlocks).
    pub(super) unlock: Option<Place>,
    /// Each rule's step that has a [share](scope), and the step on that share.
    pub(super) shares: Vec<(Place, Place)>,
    pub(super) markers: Option<Markers>,
    /// This looks the [password](super::repeats) up.
    pub(super) password: Option<Place>,
}

impl OwnSteps {
    /// Adds the steps. If the spelling is known to have an `unlock_mark`, this also moves the plan to
    /// the spelling's own counters.
    pub(super) fn add(
        plan: &mut Plan,
        guard: &LoginGuard,
        route: Option<Route>,
        unlock_mark: u64,
        context: &RequestContext<'_>,
    ) -> Self {
        let set = &*guard.set;
        // This comes first, since it may remove a step.
        let doubted_route = route.filter(|_| guard.settings.declares_success());
        let surge = guard.surge.as_ref();
        let markers = surge.and_then(|it| it.add_steps(plan, set, doubted_route, context));
        let unlock = add_unlock(plan, guard, unlock_mark, context);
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
            unlock,
            shares: scope::add_shares(plan, set, &guard.share_salts, route, context),
            markers,
            password: passwords.and_then(|it| it.add_step(plan, set, route, context)),
        }
    }
}

fn add_unlock(
    plan: &mut Plan,
    guard: &LoginGuard,
    mark: u64,
    context: &RequestContext<'_>,
) -> Option<Place> {
    let unlocks = guard.unlocks.as_ref()?;
    let mut covered = plan.rules(&guard.set);
    covered.retain(|(_, rule)| Unlocks::covers(rule));
    let spelling = covered
        .first()
        .and_then(|_| unlocks.spelling(&guard.set, context))?;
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
