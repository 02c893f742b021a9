//! What a store says of one step.

use crate::{Limit, Micros};

/// Whether a cost fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    /// The cost fits now.
    #[default]
    Admit,
    /// The cost will fit after this long, and no sooner.
    Wait(Micros),
    /// The cost would fit without the key's holds, which may end at any moment.
    Held,
    /// The cost exceeds the limit's capacity, so it can never fit.
    Never,
}

/// The result of one step. Its figures describe the key after the step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Whether the cost fitted. For a step with no cost to check, whether one more unit would fit.
    pub answer: Answer,
    /// What the step took or reserved.
    pub taken: u64,
    /// The number of units that are still available.
    pub remaining: u64,
    /// The key's usage, including holds. For a lockout, the usage is the number of failures. A surge
    /// detector has usage only during a surge.
    pub used: u64,
    /// The time until the usage, excluding holds, falls to zero.
    pub reset: Micros,
    /// What only one kind of limit has to say.
    pub detail: Detail,
}

/// The part of a [`Verdict`] that depends on the kind of limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    /// There is nothing more to say.
    #[default]
    None,
    /// The store did not run the step.
    NotRun,
    /// A rate was charged, and the charge starts to count down at this time. For a bucket that is
    /// when all earlier charges have been refilled, which is when a leaky bucket lets the request
    /// proceed. For other algorithms it is the time of the charge.
    Charged(Micros),
    /// The step's distinct value is counted, under this mark. Each charge raises it.
    Counted(u64),
    /// A surge detector is overridden for this long.
    Forced(Micros),
}

impl Detail {
    /// Returns the detail that `number` stands for under this limit. Zero stands for none.
    #[inline]
    pub fn new(limit: &Limit, number: u64) -> Self {
        match limit {
            _ if number == 0 => Self::None,
            Limit::Distinct(_) => Self::Counted(number),
            Limit::Surge(_) => Self::Forced(number),
            _ => Self::Charged(number),
        }
    }
}

impl Verdict {
    /// The verdict of a step that the store did not run. It takes nothing and refuses nothing.
    pub const UNKNOWN: Self = Self {
        answer: Answer::Admit,
        taken: 0,
        remaining: u64::MAX,
        used: 0,
        reset: 0,
        detail: Detail::NotRun,
    };

    /// Returns whether the store ran the step, so that the figures mean something.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.detail != Detail::NotRun
    }

    /// Returns the mark that names the step's charge in a [refund](crate::Op::Refund), or zero if it has none.
    #[inline]
    pub fn mark(&self) -> Micros {
        match self.detail {
            Detail::Charged(mark) | Detail::Counted(mark) => mark,
            _ => 0,
        }
    }

    /// Returns the mark of the step's distinct value, or zero unless that is counted.
    pub fn value_mark(&self) -> u64 {
        match self.detail {
            Detail::Counted(mark) => mark,
            _ => 0,
        }
    }

    /// Returns how long a surge detector stays overridden, or zero if it is not.
    pub fn forced_for(&self) -> Micros {
        match self.detail {
            Detail::Forced(span) => span,
            _ => 0,
        }
    }
}
