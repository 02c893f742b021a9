//! The events and metrics of an overload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use crate::engine::{RuleSet, report};
use crate::model::reason::Reason;
use crate::request::context::RequestContext;
use crate::telemetry::{EventKind, Topic, Who};

/// An overload begins when a request is shed, and ends when none has been for this many seconds.
const QUIET_ROUNDS: u8 = 10;

pub(super) struct Reporter {
    set: Arc<RuleSet>,
    rule: u8,
    shed: AtomicU64,
    /// How many rounds are left until the overload is over.
    rounds_left: AtomicU8,
    /// Whether another policy reports the overload now. This one may still shed what it has queued.
    is_replaced: AtomicBool,
}

impl Reporter {
    pub(super) fn new(set: &Arc<RuleSet>, rule: u8) -> Self {
        Self {
            set: Arc::clone(set),
            rule,
            shed: AtomicU64::new(0),
            rounds_left: AtomicU8::new(0),
            is_replaced: AtomicBool::new(false),
        }
    }

    pub(super) fn take_over(&self, replaced: &Self) {
        replaced.is_replaced.store(true, Relaxed);
        self.rounds_left
            .store(replaced.rounds_left.swap(0, Relaxed), Relaxed);
    }

    /// Records a request that is shed, and returns how many were before it.
    pub(super) fn shed(&self, who: Who, context: &RequestContext<'_>) -> u64 {
        report::refused_as(&self.set, context, Reason::Overloaded, Some(self.rule), who);
        self.prolong();
        self.shed.fetch_add(1, Relaxed)
    }

    /// Records a request that a shadow would have shed.
    pub(super) fn would_shed(&self, who: Who) {
        report::shadow_refused(&self.set, self.rule, who);
        self.prolong();
    }

    /// Notes that a second has passed.
    pub(super) fn round(&self) {
        if self
            .rounds_left
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
            == Ok(1)
        {
            self.record(EventKind::OverloadEnd);
        }
    }

    /// Sets the gauges from the limit and the length of the queue. Both show 0 outside an overload.
    #[cfg(feature = "metrics")]
    pub(super) fn measure(
        &self,
        gauges: &mut crate::telemetry::metrics::Gauges,
        state: Option<(usize, usize)>,
    ) {
        let (limit, waiting) = state
            .filter(|_| self.rounds_left.load(Relaxed) > 0)
            .unwrap_or_default();
        let labels = [("policy", &*self.set.name)];
        gauges.set("weir_overload_limit", &labels, limit as f64);
        gauges.set("weir_overload_waiting", &labels, waiting as f64);
    }

    fn prolong(&self) {
        if !self.is_replaced.load(Relaxed) && self.rounds_left.swap(QUIET_ROUNDS, Relaxed) == 0 {
            self.record(EventKind::OverloadStart);
        }
    }

    fn record(&self, kind: EventKind) {
        let nobody = Who {
            subject: None,
            ip: None,
        };
        self.set
            .telemetry
            .record_rare(Topic::new(kind, None, Some(self.rule)), nobody, 0);
    }
}
