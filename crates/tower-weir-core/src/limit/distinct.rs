//! A limit on different values.

use super::bounds::{MAX_LOG, period};
use crate::{CheckedRate, Invalid, Micros, Rate};

/// The most failed values that successes can forgive.
const MAX_FORGIVEN: u64 = 2_000;

/// The tag of a value that has failed in more than one scope, or in an unknown one.
pub(crate) const MIXED_SCOPES: u64 = 1;

/// A limit on different values, together with the value that one step is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Distinct {
    limit: u16,
    most_forgiven: u16,
    period: Micros,
    value: u64,
    scope: u32,
}

impl Distinct {
    /// Checks a limit of `rate` different values, of which successes can forgive `most_forgiven`.
    pub fn new(rate: Rate, most_forgiven: u64) -> Result<Self, Invalid> {
        let limit = rate.limit;
        if !(1..=MAX_LOG).contains(&limit) {
            let problem = format!("{limit} is out of range: count 1 to {MAX_LOG} different values");
            return Err(Invalid::range("limit", problem));
        }
        if most_forgiven > MAX_FORGIVEN {
            let problem = format!("{most_forgiven} is out of range: use 0 to {MAX_FORGIVEN}");
            return Err(Invalid::range("forgive", problem));
        }
        Ok(Self {
            limit: limit as u16,
            most_forgiven: most_forgiven as u16,
            period: period("limit", rate.period)?,
            value: 0,
            scope: 0,
        })
    }

    /// Returns this limit with the count and the period of one caller's `rate`, which may be zero.
    pub fn at_rate(self, rate: &CheckedRate) -> Self {
        Self {
            limit: rate.limit.min(MAX_LOG) as u16,
            period: rate.period,
            ..self
        }
    }

    /// Returns this limit for the value with this digest, of which 52 bits are kept. Until it is
    /// given one, a step is about a value that is never counted.
    pub fn for_value(self, digest: u64) -> Self {
        let value = (digest % (1 << 52)).max(1);
        Self { value, ..self }
    }

    /// Returns this limit for an attempt in the scope with this digest.
    pub fn in_scope(self, scope: u32) -> Self {
        Self { scope, ..self }
    }

    /// Returns how many different values may be counted.
    pub fn limit(&self) -> u64 {
        self.limit.into()
    }

    /// Returns how many failed values can be forgiven.
    pub fn most_forgiven(&self) -> u64 {
        self.most_forgiven.into()
    }

    /// Returns how long a value is counted.
    pub fn period(&self) -> Micros {
        self.period
    }

    /// Returns the digest of the step's value, or zero if it has none.
    pub fn value(&self) -> u64 {
        self.value
    }

    /// Returns the tag that a failure in the step's scope leaves on its value.
    pub fn scope_tag(&self) -> u64 {
        u64::from(self.scope) + MIXED_SCOPES + 1
    }

    /// Returns this limit with a lower number of values.
    pub(crate) fn lowered_to(self, limit: u64) -> Self {
        let limit = limit.min(self.limit()) as u16;
        Self { limit, ..self }
    }
}
