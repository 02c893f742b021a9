//! Handles that record through both versions of the `metrics` crate.
//!
//! A recorder sees only the version that it was built on, and the other version's series would vanish
//! with no error. The handle for a version that has no recorder does nothing.

use super::names::description;

/// The names and the values of a series' labels.
pub(super) type Labels = Vec<(&'static str, String)>;

pub(super) fn owned<V: AsRef<str>>(labels: &[(&'static str, V)]) -> Labels {
    let own = |(name, value): &(&'static str, V)| (*name, value.as_ref().to_owned());
    labels.iter().map(own).collect()
}

macro_rules! handle {
    ($kind:ident, $register:ident, $describe:ident, $method:ident($value:ty)) => {
        pub(super) struct $kind(metrics::$kind, metrics_024::$kind);

        impl $kind {
            /// Registers a series with the recorder of the moment.
            pub(super) fn new(
                name: &'static str,
                labels: &[(&'static str, impl AsRef<str>)],
            ) -> Self {
                // OpenTelemetry's exporter uses a description once, and splits a metric whose series
                // differ in theirs. So it is given before each series.
                metrics::$describe!(name, description(name));
                metrics_024::$describe!(name, description(name));
                let labels = owned(labels);
                Self(
                    metrics::$register!(name, &labels),
                    metrics_024::$register!(name, &labels),
                )
            }

            #[inline]
            pub(super) fn $method(&self, value: $value) {
                self.0.$method(value);
                self.1.$method(value);
            }
        }
    };
}

handle!(Counter, counter, describe_counter, increment(u64));
handle!(Gauge, gauge, describe_gauge, set(f64));
handle!(Histogram, histogram, describe_histogram, record(f64));

impl Counter {
    /// Registers a series at zero. Some recorders export none that was never touched.
    pub(super) fn at_zero(name: &'static str, labels: &[(&'static str, &str)]) -> Self {
        let counter = Self::new(name, labels);
        counter.increment(0);
        counter
    }

    pub(super) fn unused() -> Self {
        Self(metrics::Counter::noop(), metrics_024::Counter::noop())
    }
}
