//! The steps of a lockout.

use std::time::Duration;

use super::bounds::{MAX_LIMIT, period};
use crate::{Invalid, Micros};

const MAX_RUNGS: usize = 16;

/// Locks that grow longer as failures accumulate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ladder {
    /// Never empty, and in rising order.
    rungs: Vec<Rung>,
    forget_after: Micros,
}

/// One step of a [`Ladder`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rung {
    /// The number of failures from which this step applies.
    pub after: u64,
    /// How long each such failure locks for.
    pub lock: Micros,
}

impl Ladder {
    /// Validates a ladder given as pairs of a failure count and a lock's length.
    ///
    /// # Errors
    ///
    /// Returns an error if a number is out of range, or if the steps are not in rising order.
    pub fn new(steps: &[(u64, Duration)], forget_after: Duration) -> Result<Self, Invalid> {
        if !(1..=MAX_RUNGS).contains(&steps.len()) {
            let problem = format!("give 1 to {MAX_RUNGS} steps");
            return Err(Invalid::range("lockout", problem));
        }
        let mut rungs: Vec<Rung> = Vec::new();
        for &(after, lock) in steps {
            let lock = period("lockout", lock)?;
            if !(1..=MAX_LIMIT).contains(&after) {
                let problem = format!("a step comes after 1 to {MAX_LIMIT} failures, not {after}");
                return Err(Invalid::range("lockout", problem));
            }
            if rungs
                .last()
                .is_some_and(|last| after <= last.after || lock < last.lock)
            {
                let problem = "each step must come after more failures than the one before, \
                    and lock for at least as long";
                return Err(Invalid::contradiction("lockout", problem));
            }
            rungs.push(Rung { after, lock });
        }
        let forget_after = period("forget_after", forget_after)?;
        Ok(Self {
            rungs,
            forget_after,
        })
    }

    /// Returns the steps, in rising order.
    pub fn rungs(&self) -> &[Rung] {
        &self.rungs
    }

    /// Returns how long the count is kept after the last failure's lock has ended.
    pub fn forget_after(&self) -> Micros {
        self.forget_after
    }

    pub(crate) fn first(&self) -> u64 {
        self.rungs[0].after
    }

    /// Returns the length of the lock that this many failures set, or zero if they set none.
    pub(crate) fn lock_after(&self, failures: u64) -> Micros {
        let rung = self.rungs.iter().rfind(|rung| rung.after <= failures);
        rung.map_or(0, |rung| rung.lock)
    }

    /// Returns the same locks, each after another number of failures.
    pub(crate) fn with_counts(&self, change: impl Fn(u64) -> u64) -> Self {
        let changed = |rung: &Rung| Rung {
            after: change(rung.after),
            ..*rung
        };
        Self {
            rungs: self.rungs.iter().map(changed).collect(),
            ..*self
        }
    }

    /// Returns the longest time for which a failure can be remembered.
    pub(crate) fn max_retention(&self) -> Micros {
        self.rungs.last().map_or(0, |rung| rung.lock) + self.forget_after
    }
}
