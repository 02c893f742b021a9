//! The settings of a surge detector.

use std::time::Duration;

use super::bounds::period;
use crate::calendar::DAY;
use crate::{Invalid, Micros, SECOND, Spelled};

/// The settings of a surge detector.
///
/// It never refuses. A verdict's `used` is 1 during a surge and otherwise 0, and its `reset` is how
/// long the surge lasts if nothing more happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Surge {
    calm_after: Micros,
}

impl Surge {
    /// Checks a detector whose surges last at least `calm_after` past the last sign of an attack.
    pub fn new(calm_after: Duration) -> Result<Self, Invalid> {
        match period("calm_after", calm_after) {
            Ok(calm_after @ SECOND..=DAY) => Ok(Self { calm_after }),
            _ => {
                let problem = format!("{} is out of range: use 1 s to 24 h", Spelled(calm_after));
                Err(Invalid::range("calm_after", problem))
            }
        }
    }

    /// Returns how long a surge outlasts the last sign of an attack, at least.
    pub fn calm_after(&self) -> Micros {
        self.calm_after
    }
}
