//! The one place that lists the kinds of rule.

use tower_weir_core::{Limit, MAX_LIMIT, Op, OwnLimit, Rate, Ticket};

use super::distinct::DistinctValues;
use super::environment::RuleEnvironment;
use super::failures::{FailureRate, Lockout};
use super::in_flight::InFlight;
use super::overload::OverloadRule;
use super::requests::Requests;
use super::surge::SurgeRule;
use crate::key::Key;
use crate::model::error::{BuildError, BuildErrorKind, ensure};
use crate::model::reason::Reason;
use crate::model::tier::Tier;
use crate::request::context::RequestContext;
use crate::rule::builder::Rule;
use crate::rule::options::{Options, Start};
use crate::rule::rates::Rates;

#[derive(Debug)]
pub(crate) enum Kind {
    Requests(Requests),
    FailureRate(FailureRate),
    Lockout(Lockout),
    Distinct(DistinctValues),
    InFlight(InFlight),
    Surge(SurgeRule),
    Overload(OverloadRule),
}

/// What a kind of rule counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counts {
    Requests,
    Failures,
    InFlight,
    Surge,
    Overload,
}

impl Kind {
    /// Returns the rule's kind, which takes the `options` that it understands.
    pub(in crate::rule) fn compile(
        rule: &Rule,
        environment: RuleEnvironment<'_>,
        options: &mut Options,
    ) -> Result<Self, BuildError> {
        Ok(match &rule.start {
            &Start::Rate(rate) => match options.distinct.take() {
                Some(of) => Self::Distinct(DistinctValues::compile(rate, &rule.key, of, options)?),
                None if options.count_failures => {
                    Self::FailureRate(FailureRate::compile(rate, options)?)
                }
                None => Self::Requests(Requests::compile(rate, rule.shadow, options)?),
            },
            Start::Lockout(steps) => Self::Lockout(Lockout::compile(steps, options)?),
            &Start::InFlight(most) => Self::InFlight(InFlight::compile(
                most,
                environment.is_store_shared,
                options,
            )?),
            Start::Overload => Self::Overload(OverloadRule::compile(options)?),
            Start::Surge(account) => Self::Surge(SurgeRule::compile(account.clone(), options)?),
        })
    }

    /// Takes the count after which the rule sets a challenge, if it can have one.
    pub(in crate::rule) fn challenge_after(
        &self,
        options: &mut Options,
    ) -> Result<Option<u64>, BuildError> {
        // A lockout counts on past its first step, and a rate refuses before it passes its limit.
        let most = match (self, self.rates()) {
            (Self::Surge(_), _) => return Ok(Some(1)),
            (Self::Lockout(_), _) => MAX_LIMIT,
            (_, Some(rates)) => rates.capacity() - 1,
            (_, None) => return Ok(None),
        };
        let count = options.challenge_after.take();
        if let Some(count) = count {
            let problem = format!("the rule refuses before it counts {count}: use 0 to {most}");
            ensure(
                count <= most,
                BuildErrorKind::OutOfRange,
                "challenge_after",
                problem,
            )?;
        }
        Ok(count)
    }

    #[inline]
    pub(in crate::rule) fn counts(&self) -> Counts {
        match self {
            Self::Distinct(it) if it.counts_failures => Counts::Failures,
            Self::Requests(_) | Self::Distinct(_) => Counts::Requests,
            Self::FailureRate(_) | Self::Lockout(_) => Counts::Failures,
            Self::InFlight(_) => Counts::InFlight,
            Self::Surge(_) => Counts::Surge,
            Self::Overload(_) => Counts::Overload,
        }
    }

    /// Returns whether the rule has counters, and so refuses a caller for what was counted under their key.
    pub(crate) fn has_counters(&self) -> bool {
        !matches!(self, Self::Overload(_))
    }

    /// Returns whether the rule's steps need the request's ticket.
    pub(crate) fn needs_ticket(&self) -> bool {
        match self.counts() {
            Counts::Failures | Counts::InFlight | Counts::Surge => true,
            Counts::Requests | Counts::Overload => false,
        }
    }

    /// Returns the reason of the rule's refusals.
    pub(crate) fn reason(&self) -> Reason {
        match self {
            Self::Overload(_) => Reason::Overloaded,
            _ => Reason::RateLimited,
        }
    }

    /// Returns the class of the rule's counters. This is part of the stored format.
    pub(crate) fn class(&self) -> String {
        let class = match self {
            Self::Requests(it) => return it.class(),
            Self::FailureRate(_) => "failures",
            Self::Lockout(_) => "lockout",
            Self::Distinct(it) if it.counts_failures => "distinct-failures",
            Self::Distinct(_) => "distinct-requests",
            Self::InFlight(_) => "in-flight",
            Self::Surge(_) => "surge",
            Self::Overload(_) => "overload",
        };
        class.to_owned()
    }

    /// Returns a caller's limit under the rule of this name.
    pub(in crate::rule) fn limit(&self, rule: &str, tier: Option<&Tier>) -> Limit {
        match self {
            Self::Requests(it) => Limit::Rate(it.rates.for_caller(rule, tier)),
            Self::FailureRate(it) => Limit::Rate(it.rates.for_caller(rule, tier)),
            Self::Lockout(it) => Limit::Lockout(it.ladder.clone()),
            Self::Distinct(it) => Limit::Distinct(it.limit(rule, tier)),
            Self::InFlight(it) => it.limit(rule, tier),
            Self::Surge(it) => Limit::Surge(it.limit),
            // The store never sees this, since the rule leaves every caller out of the plan.
            Self::Overload(_) => Limit::Block,
        }
    }

    /// Returns the limit and the operation of a request under the rule of this name.
    #[inline(always)]
    pub(in crate::rule) fn step(
        &self,
        rule: &str,
        context: &RequestContext<'_>,
        ticket: Ticket,
    ) -> Result<(Limit, Op), Reason> {
        if let Self::Requests(it) = self {
            return it.step(rule, context);
        }
        let op = match self.counts() {
            Counts::Requests => Op::Charge { cost: 1 },
            Counts::Surge | Counts::Overload => Op::Peek { cost: 1 },
            Counts::Failures | Counts::InFlight => Op::Reserve { ticket },
        };
        Ok((self.limit(rule, context.tier), op))
    }

    #[inline]
    pub(crate) fn rates(&self) -> Option<&Rates> {
        match self {
            Self::Requests(it) => Some(&it.rates),
            Self::FailureRate(it) => Some(&it.rates),
            Self::Distinct(it) => Some(&it.rates),
            _ => None,
        }
    }

    pub(crate) fn has_tiers(&self) -> bool {
        match self {
            Self::InFlight(it) => !it.tiers.is_empty(),
            _ => self.rates().is_some_and(|it| !it.tiers.is_empty()),
        }
    }

    /// Returns whether the rule reads the caller's tier, for a limit, a billing day or a priority.
    pub(in crate::rule) fn reads_tier(&self) -> bool {
        match self {
            Self::Overload(it) => !it.priority.is_empty(),
            _ => self.has_tiers() || self.rates().is_some_and(|it| it.usual.is_monthly()),
        }
    }

    /// Returns whether the rule has a limit for the tier of this name.
    pub(crate) fn knows_tier(&self, name: &str) -> bool {
        match self {
            Self::InFlight(it) => it.tiers.get(name).is_some(),
            Self::Overload(it) => it.rank(name).is_some(),
            _ => self.rates().is_some_and(|it| it.tiers.get(name).is_some()),
        }
    }

    /// Returns whether one caller can be given this kind of limit under the rule.
    pub(crate) fn can_take(&self, limit: OwnLimit) -> bool {
        match (self, limit) {
            (Self::InFlight(_), OwnLimit::Rate(rate)) => rate == Rate::UNLIMITED,
            (Self::InFlight(_), OwnLimit::InFlight(_)) => true,
            (_, OwnLimit::Rate(_)) => self.rates().is_some(),
            (_, OwnLimit::InFlight(_)) => false,
        }
    }

    /// Returns whether the caller is unlimited under a rule that stores each slot or value. Such a rule
    /// has no room to record them all, and so leaves the caller out. An overload rule stores nothing at all.
    #[inline]
    pub(crate) fn leaves_out(&self, rule: &str, tier: Option<&Tier>) -> bool {
        match self {
            Self::InFlight(it) => it.cap(rule, tier).is_none(),
            Self::Overload(_) => true,
            Self::Distinct(it) => it.rates.for_caller(rule, tier).is_unlimited(),
            _ => false,
        }
    }

    /// Returns the key whose different values the rule counts. For a surge it names the account.
    pub(crate) fn counted_key(&self) -> Option<&Key> {
        match self {
            Self::Distinct(it) => Some(&it.of),
            Self::Surge(it) => Some(&it.account),
            _ => None,
        }
    }

    pub(crate) fn is_cleared_by_success(&self) -> bool {
        match self {
            Self::FailureRate(it) => it.is_cleared_by_success,
            Self::Lockout(it) => it.is_cleared_by_success,
            _ => false,
        }
    }

    /// Describes the limit in one line, and then each of the kind's other settings.
    pub(in crate::rule) fn describe(&self) -> Vec<String> {
        match self {
            Self::Requests(it) => it.describe(),
            Self::FailureRate(it) => it.rates.describe("failure"),
            Self::Lockout(it) => it.describe(),
            Self::Distinct(it) => it.describe(),
            Self::InFlight(it) => it.describe(),
            Self::Surge(it) => it.describe(),
            Self::Overload(it) => it.describe(),
        }
    }
}
