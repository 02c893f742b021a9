//! The settings for blocking addresses that keep being refused.

use std::time::Duration;

use parking_lot::Mutex;
use tower_weir_core::{Algorithm, CheckedRate, Limit, Micros, Op, Rate, Step};

use super::offences::Offences;
use crate::engine::{Evaluation, RuleMask, RuleSet};
use crate::key::digest::{Salt, Subject};
use crate::model::error::{BuildError, BuildErrorKind, check_period, ensure};
use crate::model::networks::Networks;
use crate::rule::Audience;

pub(crate) struct AutoBlock {
    /// How many refusals lead to a block.
    pub(crate) refusals: CheckedRate,
    pub(crate) duration: Micros,
    counters: Salt,
    /// The rules whose refusals are the caller's own doing.
    rules: RuleMask,
    /// Addresses that are never blocked.
    pub(super) exempt: Networks,
    /// The offences that have yet to reach the store.
    pub(super) offences: Mutex<Offences>,
}

impl AutoBlock {
    pub(crate) fn compile(
        (refusals, duration): (Rate, Duration),
        set: &RuleSet,
        exempt: &Networks,
    ) -> Result<Self, BuildError> {
        let refusals =
            CheckedRate::new(refusals, Algorithm::SlidingLog).map_err(|mut invalid| {
                invalid.setting = "auto_block";
                BuildError::invalid(invalid)
            })?;
        // Under a key that neighbours share, or that anyone can name, a caller is refused for what
        // others did. So is one who is shed.
        let rules = set.select(|rule| {
            let is_shared = rule.key.is_shared() || rule.key.reads("subnet");
            let is_nameable = rule.by_account && !rule.key.reads("ip");
            rule.is_enforced()
                && rule.kind.has_counters()
                && rule.audience != Audience::KnownDevices
                && !is_shared
                && !is_nameable
        });
        let problem = "no refusal would count, since strangers share every rule's key: add a rule \
            by `ip`";
        ensure(
            rules != RuleMask::NONE,
            BuildErrorKind::Contradictory,
            "auto_block",
            problem,
        )?;
        Ok(Self {
            refusals,
            duration: check_period("auto_block", duration)?,
            counters: set
                .limiter
                .digests
                .salt(&[&set.name, "auto-block", "offences"]),
            rules,
            exempt: exempt.clone(),
            offences: Mutex::default(),
        })
    }

    /// Returns whether a refusal is the caller's own doing. One under the fallback's smaller limits
    /// is not.
    pub(super) fn is_offence(&self, evaluation: Evaluation<'_>) -> bool {
        // A key of the caller's own may have fallen back to the global one.
        let own = evaluation
            .refusing()
            .filter(|it| it.origin.subject != evaluation.set.everyone);
        let mut rules = own.filter_map(|result| result.origin.rule);
        !evaluation.fell_back() && rules.any(|index| self.rules.contains(index))
    }

    /// Returns a step on the count of an address's offences.
    pub(super) fn step(&self, address: Subject, op: Op) -> Step {
        Step::advisory(self.counters.id(address), Limit::Rate(self.refusals), op)
    }
}
