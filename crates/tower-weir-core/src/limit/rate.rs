//! A rate that has been validated, and what follows from its numbers.

use std::ops::Range;
use std::time::Duration;

use super::bounds::{MAX_BUCKET, MAX_DEBT, MAX_LIMIT, MAX_LOG, MAX_USAGE, period, share};
use crate::arithmetic::{mul_div, mul_div_up};
use crate::calendar::{DAY, MONTH, WEEK, period_name};
use crate::{Algorithm, Calendar, Invalid, Micros, Rate, SECOND};

/// The longest that an empty bucket may take to fill. It keeps every time exact in Lua.
pub(crate) const MAX_REFILL: Micros = 50 * 365 * 86_400 * SECOND;

/// How a store counts a rate. Unlike [`Algorithm`] it is exhaustive, so a store in another crate
/// stops compiling until it handles a new variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counting {
    /// A token bucket or a leaky bucket, which differ only in what the caller does.
    Bucket,
    /// A sliding window.
    SlidingWindow,
    /// A sliding log.
    SlidingLog,
    /// A fixed window.
    FixedWindow,
    /// A fixed window whose [boundaries](CheckedRate::boundaries) follow the calendar.
    Calendar,
}

/// A [`Rate`] that has been validated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckedRate {
    /// The algorithm that enforces the rate.
    pub algorithm: Algorithm,
    /// The count per period.
    pub limit: u64,
    /// The period.
    pub period: Micros,
    /// The most that can be used at once: a token bucket's burst, a leaky bucket's queue and the
    /// request being served, or else the limit.
    pub capacity: u64,
    /// Where windows begin, if the algorithm is the calendar.
    pub calendar: Calendar,
    /// Whether its charges may be corrected afterwards, so that its keys must store what
    /// `correction.rs` needs.
    pub(crate) is_refundable: bool,
    /// Whether other callers of its rule may have other windows, so that its keys must store theirs.
    pub(crate) stores_window: bool,
    /// Whether it only stands in for the caller's real rate, which is not known.
    pub(crate) is_assumed: bool,
}

impl CheckedRate {
    /// Validates a rate. It uses the `default` algorithm unless the rate names one.
    ///
    /// # Errors
    ///
    /// Returns an error if a number is out of range, or if the algorithm has no burst or queue and
    /// the rate sets one.
    pub fn new(rate: Rate, default: Algorithm) -> Result<Self, Invalid> {
        if rate.is_unlimited {
            let problem = "only a tier can be unlimited: give the rule a count and a period";
            return Err(Invalid::range("limit", problem));
        }
        let (algorithm, limit) = (algorithm_of(&rate, default)?, rate.limit);
        let most = match algorithm {
            Algorithm::SlidingLog => MAX_LOG,
            Algorithm::TokenBucket | Algorithm::LeakyBucket => MAX_BUCKET,
            Algorithm::SlidingWindow | Algorithm::FixedWindow | Algorithm::Calendar => MAX_LIMIT,
        };
        if !(1..=most).contains(&limit) {
            let problem = format!("{limit} is out of range: a {algorithm} takes 1 to {most}");
            return Err(Invalid::range("limit", problem));
        }
        let period = period("limit", rate.period)?;
        Ok(Self {
            algorithm,
            limit,
            period,
            capacity: capacity_of(&rate, algorithm, period)?,
            calendar: Calendar::UTC,
            is_refundable: false,
            stores_window: false,
            is_assumed: false,
        })
    }

    /// Validates one caller's `rate`, under a rule whose own rate is this one. It keeps the rule's
    /// calendar and refunds, and its algorithm unless it names one.
    ///
    /// It may be zero or unlimited, and then counts in the rule's periods. Zero answers every cost
    /// with [`Answer::Never`](crate::Answer::Never).
    ///
    /// # Errors
    ///
    /// The same as for [`new`](Self::new).
    pub fn replaced_by(&self, rate: Rate) -> Result<Self, Invalid> {
        let mut own = match all_or_nothing(&rate)? {
            Some(limit) => Self {
                limit,
                capacity: limit,
                algorithm: match self.algorithm {
                    Algorithm::SlidingWindow | Algorithm::Calendar => self.algorithm,
                    // A bucket or a log can only count against a real limit.
                    _ => Algorithm::FixedWindow,
                },
                ..*self
            },
            None => Self::new(rate, self.algorithm)?.on_calendar(self.calendar),
        };
        if self.is_refundable {
            own = own.refundable();
        }
        // A rate that is zero or unlimited only borrows its algorithm.
        let is_another_algorithm = own.algorithm != self.algorithm && own.has_real_limit();
        if self.stores_window || own.period != self.period || is_another_algorithm {
            own = own.storing_window();
        }
        Ok(own)
    }

    /// Returns one caller's `rate` in a form that can [replace](Self::replaced_by) any rule's.
    ///
    /// # Errors
    ///
    /// Returns an error if no algorithm can enforce the rate.
    pub fn for_any_rule(rate: Rate) -> Result<Rate, Invalid> {
        if all_or_nothing(&rate)?.is_some() {
            return Ok(rate);
        }
        let as_window = |error| Self::new(rate, Algorithm::FixedWindow).map_err(|_| error);
        Ok(rate.algorithm(Self::try_from(rate).or_else(as_window)?.algorithm))
    }

    /// Returns whether this is an [unlimited](Rate::UNLIMITED) rate, which has room for all that can
    /// be recorded.
    #[inline]
    pub fn is_unlimited(&self) -> bool {
        self.limit == MAX_USAGE
    }

    /// Returns whether the rate is neither zero nor unlimited.
    pub fn has_real_limit(&self) -> bool {
        self.limit > 0 && !self.is_unlimited()
    }

    /// Returns how a store counts this rate.
    #[inline]
    pub fn counting(&self) -> Counting {
        match self.algorithm {
            Algorithm::TokenBucket | Algorithm::LeakyBucket => Counting::Bucket,
            Algorithm::SlidingWindow => Counting::SlidingWindow,
            Algorithm::SlidingLog => Counting::SlidingLog,
            Algorithm::FixedWindow => Counting::FixedWindow,
            Algorithm::Calendar => Counting::Calendar,
        }
    }

    /// Returns whether all usage ends when its window does.
    pub(crate) fn has_fixed_windows(&self) -> bool {
        matches!(self.algorithm, Algorithm::FixedWindow | Algorithm::Calendar)
    }

    /// Returns the most that a key can use under this rate, debt included. A window's debt ends
    /// with the window, so only the arithmetic bounds it.
    pub fn max_usage(&self) -> u64 {
        match self.counting() {
            Counting::Bucket | Counting::SlidingLog => self.capacity + MAX_DEBT * self.limit,
            Counting::SlidingWindow | Counting::FixedWindow | Counting::Calendar => MAX_USAGE,
        }
    }

    /// Returns how long a bucket takes to gain `tokens`, rounded up.
    #[inline]
    pub fn refill_time(&self, tokens: u64) -> Micros {
        mul_div_up(tokens, self.period, self.limit.max(1))
    }

    /// Returns the longest time for which a charge can count towards the usage.
    pub(crate) fn max_retention(&self) -> Micros {
        self.period + self.refill_time(self.capacity)
    }

    /// Returns how many whole tokens a bucket gains in `span`.
    pub(crate) fn refilled_in(&self, span: Micros) -> u64 {
        mul_div(span, self.limit, self.period)
    }

    /// Returns the window that contains `time`.
    #[inline]
    pub fn window(&self, time: Micros) -> Range<Micros> {
        if self.algorithm == Algorithm::Calendar {
            return self.calendar.window(self.period, time);
        }
        let start = time - time % self.period;
        start..start + self.period
    }

    /// Returns this rate with its windows on `calendar`. Other algorithms are left as they are.
    pub fn on_calendar(self, calendar: Calendar) -> Self {
        match self.algorithm {
            Algorithm::Calendar => Self { calendar, ..self },
            _ => self,
        }
    }

    /// Returns whether the period is made of calendar months, and so begins on a billing day.
    pub fn is_monthly(&self) -> bool {
        self.algorithm == Algorithm::Calendar && self.period >= MONTH
    }

    /// Returns the name of a calendar's period, such as `month`. Other algorithms have none.
    pub fn calendar_period(&self) -> Option<&'static str> {
        period_name(self.period).filter(|_| self.algorithm == Algorithm::Calendar)
    }

    /// Returns the four times that bound the calendar window around `time` and its two neighbours.
    pub fn boundaries(&self, time: Micros) -> [Micros; 4] {
        let Range { start, end } = self.window(time);
        [
            self.window(start.saturating_sub(1)).start,
            start,
            end,
            self.window(end).end,
        ]
    }

    pub(super) fn share(self, instances: u64) -> Self {
        if self.is_unlimited() {
            return self;
        }
        let limit = share(self.limit, instances);
        // A limit that was rounded down refills more slowly, and must still fill in time.
        let most = u128::from(MAX_REFILL) * u128::from(limit) / u128::from(self.period);
        let capacity = u128::from(share(self.capacity, instances)).min(most) as u64;
        Self {
            limit,
            capacity,
            ..self
        }
    }
}

/// Returns the limit of a rate that is zero or unlimited.
fn all_or_nothing(rate: &Rate) -> Result<Option<u64>, Invalid> {
    let limit = match rate.limit {
        _ if rate.is_unlimited => MAX_USAGE,
        0 => 0,
        _ => return Ok(None),
    };
    let setting = match (rate.burst, rate.queue) {
        (None, None) => return Ok(Some(limit)),
        (Some(_), _) => "burst",
        (None, Some(_)) => "queue",
    };
    let problem = "a rate that is zero or unlimited has none: remove it";
    Err(Invalid::contradiction(setting, problem))
}

/// Returns a rate's algorithm, if it suits the period.
fn algorithm_of(rate: &Rate, default: Algorithm) -> Result<Algorithm, Invalid> {
    let algorithm = rate.algorithm.unwrap_or(if rate.is_monthly {
        Algorithm::Calendar
    } else {
        default
    });
    let is_day_or_week = [DAY, WEEK]
        .map(Duration::from_micros)
        .contains(&rate.period);
    let problem = match (algorithm == Algorithm::Calendar, rate.is_monthly) {
        (false, true) => {
            "a month is always a calendar month, and so are those of a quarter or a year: \
            remove this, or give the period in days"
        }
        (true, false) if !is_day_or_week => {
            "the calendar counts by one day, one week or one month, or by a quarter or a year: \
            change the period"
        }
        _ => return Ok(algorithm),
    };
    Err(Invalid::contradiction("algorithm", problem))
}

/// Returns the most that can be used at once, if the rate's burst or queue suits it.
fn capacity_of(rate: &Rate, algorithm: Algorithm, period: Micros) -> Result<u64, Invalid> {
    let limit = rate.limit;
    let (setting, capacity) = match (algorithm, rate.burst, rate.queue) {
        (Algorithm::TokenBucket, burst, None) => ("burst", burst.unwrap_or(limit)),
        (Algorithm::LeakyBucket, None, queue) => (
            "queue",
            queue.unwrap_or(limit.min(MAX_BUCKET - 1)).saturating_add(1),
        ),
        (_, None, None) => return Ok(limit),
        (Algorithm::TokenBucket, ..) | (_, None, _) => {
            return Err(belongs_to("queue", Algorithm::LeakyBucket));
        }
        _ => return Err(belongs_to("burst", Algorithm::TokenBucket)),
    };
    let problem = if !(1..=MAX_BUCKET).contains(&capacity) {
        format!("the bucket must hold 1 to {MAX_BUCKET}")
    } else if mul_div(capacity, period, limit) > MAX_REFILL {
        "the bucket would take over 50 years to refill: lower it or raise the rate".to_owned()
    } else {
        return Ok(capacity);
    };
    Err(Invalid::range(setting, problem))
}

fn belongs_to(setting: &'static str, algorithm: Algorithm) -> Invalid {
    let problem = format!("only a {algorithm} has one: remove it, or use that algorithm");
    Invalid::contradiction(setting, problem)
}

impl TryFrom<Rate> for CheckedRate {
    type Error = Invalid;

    fn try_from(rate: Rate) -> Result<Self, Invalid> {
        Self::new(rate, Algorithm::default())
    }
}
