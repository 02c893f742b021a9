//! The process's gauges, none of which stays at an alarming value once its cause has gone.

use std::collections::HashMap;
use std::mem;

use parking_lot::Mutex;

use super::facade::{Gauge, Labels, owned};

pub(super) const QUOTA_LEFT: &str = "weir_quota_remaining_ratio";

/// The series that the last round set.
static SHOWN: Mutex<Vec<(&'static str, Labels)>> = Mutex::new(Vec::new());

/// The values that one round of the background thread has found.
#[derive(Default)]
pub(crate) struct Gauges(HashMap<(&'static str, Labels), f64>);

impl Gauges {
    pub(crate) fn set(&mut self, name: &'static str, labels: &[(&'static str, &str)], value: f64) {
        self.0.insert((name, owned(labels)), value);
    }

    /// Adds to a gauge that has no labels, and so sums over the limiters.
    pub(super) fn add(&mut self, name: &'static str, value: u64) {
        *self.0.entry((name, Labels::new())).or_default() += value as f64;
    }

    /// Gives the values to the recorder. No handle is kept, so that may be installed at any time.
    ///
    /// No series can be removed, so one whose policy, rule or warning is gone gets a calm value.
    pub(crate) fn publish(mut self) {
        let shown = self.0.keys().cloned().collect();
        for series in mem::replace(&mut *SHOWN.lock(), shown) {
            let calm = if series.0 == QUOTA_LEFT { 1.0 } else { 0.0 };
            self.0.entry(series).or_insert(calm);
        }
        for ((name, labels), value) in self.0 {
            Gauge::new(name, &labels).set(value);
        }
    }
}
