//! Unlocks one spelling of a name.
//!
//! `Ann` and `ann` share their count of failures, and may yet be two accounts. If a password reset of
//! one cleared that count, its owner could guess at the other without end. So `unlock` leaves the
//! shared counters alone, and gives the exact spelling fresh counters of its own for as long as the
//! shared ones could remember a failure.
//!
//! The store keeps a mark for each unlocked spelling of a name. Each unlock raises the mark, and the
//! mark is part of the names of the spelling's counters.

use std::time::Duration;

use tower_weir_core::{Distinct, Id, Limit, MAX_LOG, MAX_PERIOD, Micros, Op, Rate, Step};

use super::scope;
use crate::engine::{RuleMask, RuleSet};
use crate::key::Key;
use crate::key::digest::{Salt, Subject};
use crate::model::error::BuildError;
use crate::request::context::RequestContext;
use crate::request::folding::Folding;
use crate::rule::{Audience, CompiledRule, Counts};

/// The unlocks of the rules that name an account in one way.
pub(crate) struct Unlocks {
    /// The rules under which an unlocked spelling has counters of its own.
    pub(crate) rules: RuleMask,
    /// What their keys say of the account. That may be more than a name, such as a tenant.
    account: Key,
    salt: Salt,
    /// Its values are the unlocked spellings of one name.
    limit: Distinct,
}

/// A spelling whose name may stand for other accounts too.
#[derive(Clone, Copy)]
pub(crate) struct Spelling {
    pub(crate) account: Subject,
    digest: [u64; 2],
}

impl Unlocks {
    /// Returns the unlocks for each key by which the policy's rules name an account. There are none
    /// if no counter can stand for several accounts.
    pub(crate) fn of(set: &RuleSet) -> Result<Vec<Self>, BuildError> {
        if !set.limiter.request.folding.may_merge_accounts() {
            return Ok(Vec::new());
        }
        let rules = || set.rules.iter().filter(|rule| account_of(rule).is_some());
        let memory = rules()
            .map(|rule| longest_memory(&rule.usual_limit()))
            .max();
        let memory = Duration::from_micros(memory.unwrap_or(0).min(MAX_PERIOD));
        let mut all = Vec::<Self>::new();
        for account in set.rules.iter().filter_map(account_of) {
            if all.iter().all(|other| other.account != account) {
                all.push(Self {
                    rules: set.select(|rule| account_of(rule).as_ref() == Some(&account)),
                    account,
                    salt: set.limiter.digests.salt(&[&set.name, "unlocks"]),
                    limit: Distinct::new(Rate::new(MAX_LOG, memory), 0)
                        .map_err(BuildError::invalid)?,
                });
            }
        }
        Ok(all)
    }

    /// Returns whether `rule` is among the [`rules`](Self::rules).
    pub(crate) fn covers(&self, set: &RuleSet, rule: &CompiledRule) -> bool {
        set.selected(self.rules).any(|own| own.name == rule.name)
    }

    /// Returns the caller's spelling, unless the app has declared that it is the name's plain form.
    pub(crate) fn spelling(&self, set: &RuleSet, context: &RequestContext<'_>) -> Option<Spelling> {
        let name = scope::values(&self.account, context)?;
        let spelling = scope::spelling(&self.account, context)?;
        let is_declared = !matches!(context.settings.folding, Folding::Undeclared);
        (!is_declared || spelling.bytes() != name.bytes()).then(|| Spelling {
            account: set.subjects.subject(&name),
            digest: self.salt.digest(spelling.bytes()),
        })
    }

    /// Returns whether the caller has every part of the account's key.
    pub(crate) fn is_named(&self, context: &RequestContext<'_>) -> bool {
        scope::values(&self.account, context).is_some()
    }

    /// Returns the step whose verdict has the spelling's mark, which is zero if it is not unlocked.
    pub(crate) fn read(&self, spelling: Spelling) -> Step {
        self.step(spelling, Op::Peek { cost: 1 })
    }

    /// Returns the step that gives the spelling fresh counters.
    pub(crate) fn unlock(&self, spelling: Spelling) -> Step {
        self.step(spelling, Op::Charge { cost: 1 })
    }

    /// Returns the step that sends every spelling of the caller's name back to the shared counters.
    pub(crate) fn reset(&self, set: &RuleSet, context: &RequestContext<'_>) -> Option<Step> {
        let account = set.subject(&self.account, context).ok()??;
        let digest = [0; 2];
        Some(self.step(Spelling { account, digest }, Op::Reset))
    }

    /// Returns the counter that a spelling with this `mark` has in place of the `shared` one.
    pub(crate) fn counter(&self, shared: Id, spelling: Spelling, mark: u64) -> Id {
        let words = [shared.digest, spelling.digest, [mark, 0]];
        let bytes: Vec<u8> = words
            .iter()
            .flatten()
            .flat_map(|word| word.to_le_bytes())
            .collect();
        Id {
            digest: self.salt.digest(&bytes),
            group: shared.group,
        }
    }

    fn step(&self, spelling: Spelling, op: Op) -> Step {
        let limit = Limit::Distinct(self.limit.for_value(spelling.digest[0]));
        Step::advisory(self.salt.id(spelling.account), limit, op)
    }
}

/// Returns whether [`Policy::unlock`](crate::Policy::unlock) forgets the rule's failures.
pub(crate) fn is_unlocked(rule: &CompiledRule) -> bool {
    let is_of_account = rule.kind.is_cleared_by_success() || !rule.key.reads_address();
    rule.counts() == Counts::Failures && !rule.key.is_shared() && is_of_account
}

/// Returns how the rule names an account, if an unlocked spelling has a counter of its own under it.
fn account_of(rule: &CompiledRule) -> Option<Key> {
    let is_covered =
        is_unlocked(rule) && rule.audience == Audience::Strangers && rule.key.reads_account();
    rule.key.personal_part().filter(|_| is_covered)
}

/// Returns a time after which the limit has surely forgotten a failure.
fn longest_memory(limit: &Limit) -> Micros {
    match limit {
        Limit::Lockout(ladder) => {
            ladder.rungs().last().map_or(0, |rung| rung.lock) + ladder.forget_after()
        }
        Limit::Rate(rate) => rate.period + rate.refill_time(rate.capacity),
        Limit::Distinct(distinct) => distinct.period(),
        _ => 0,
    }
}
