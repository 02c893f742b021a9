//! The extension that chooses a caller's rates.

use std::borrow::Cow;

use tower_weir_core::{CheckedRate, MAX_HOLDS, OwnLimit, Rate};

use super::error::BuildErrorKind::OutOfRange;
use super::error::{BuildError, ensure};

/// The caller's plan. The app puts it in the request's extensions, in a layer that runs before
/// Weir's, and each rule with a [tier](crate::Rule::tier) of that name uses that rate.
///
/// A change of tier applies at once, and keeps what the caller has used.
///
/// ```
/// use tower_weir::{Rate, Tier};
///
/// # let mut request = http::Request::new(());
/// let tier = Tier::new("pro").with_rate("per-minute", Rate::per_minute(250))?;
/// request.extensions_mut().insert(tier);
/// # Ok::<(), tower_weir::BuildError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Tier {
    pub(crate) name: Cow<'static, str>,
    /// The caller's own limits, each with the name of its rule.
    own: Vec<(String, OwnLimit)>,
    pub(crate) billing_day: Option<u8>,
}

impl Tier {
    /// Returns the tier of this name, in any letter case. A rule that does not know it uses its own
    /// rate.
    pub fn new(name: impl Into<Cow<'static, str>>) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    /// Gives this one caller their own rate under the rules named `rule`. It may be zero, or
    /// [unlimited](Rate::UNLIMITED). If such a rule cannot take the rate, as a lockout cannot, the
    /// request gets a 500. So it does if an [`Identifier`](crate::Identifier) gives one for a rule by
    /// address that has no tiers, since that rule is judged first.
    ///
    /// # Errors
    ///
    /// Fails if the rate's count, period or burst is out of range.
    pub fn with_rate(mut self, rule: &str, rate: Rate) -> Result<Self, BuildError> {
        if let Err(invalid) = CheckedRate::for_any_rule(rate) {
            return Err(BuildError::invalid(invalid).in_rule(rule));
        }
        self.own.push((rule.to_owned(), OwnLimit::Rate(rate)));
        Ok(self)
    }

    /// Gives this one caller their own cap under the [in-flight](crate::Rule::in_flight) rules named
    /// `rule`. If a rule of another kind has that name, the request gets a 500.
    ///
    /// # Errors
    ///
    /// Fails if `most` is over 10,000.
    pub fn with_in_flight(mut self, rule: &str, most: u64) -> Result<Self, BuildError> {
        if most > MAX_HOLDS {
            let problem = format!("{most} is out of range: use 0 to {MAX_HOLDS}");
            return Err(BuildError::new(OutOfRange, "in_flight", problem).in_rule(rule));
        }
        self.own.push((rule.to_owned(), OwnLimit::InFlight(most)));
        Ok(self)
    }

    /// Starts this caller's months on `day`, under every rule that counts by the month. A month that
    /// is too short for that day starts on its last.
    ///
    /// # Errors
    ///
    /// Fails if `day` is not from 1 to 31.
    pub fn with_billing_day(mut self, day: u8) -> Result<Self, BuildError> {
        let problem = "use a day of the month, from 1 to 31";
        ensure((1..=31).contains(&day), OutOfRange, "billing_day", problem)?;
        self.billing_day = Some(day);
        Ok(self)
    }

    /// Returns the names of the rules under which the caller has a limit of their own.
    pub(crate) fn rules_with_own_rate(&self) -> impl Iterator<Item = &str> {
        self.own.iter().map(|(rule, _)| rule.as_str())
    }

    #[inline]
    pub(crate) fn own_limit(&self, rule: &str) -> Option<OwnLimit> {
        let found = self.own.iter().rfind(|(name, _)| name == rule);
        found.map(|&(_, limit)| limit)
    }

    /// Returns the caller's own rate under a rule. It has the rule's algorithm, if that can enforce it.
    #[inline]
    pub(crate) fn own_rate(&self, rule: &str, usual: &CheckedRate) -> Option<CheckedRate> {
        let OwnLimit::Rate(rate) = self.own_limit(rule)? else {
            return None;
        };
        let by_another_algorithm = |_| usual.replaced_by(CheckedRate::for_any_rule(rate)?);
        usual.replaced_by(rate).or_else(by_another_algorithm).ok()
    }
}
