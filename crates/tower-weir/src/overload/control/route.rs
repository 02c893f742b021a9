//! What is usual for one route, and whether its requests have begun to queue.
//!
//! A queue delays everyone who joins it. So a late answer is a sign of one only if no request that began
//! after it was answered in the usual time. That tells a queue from slow clients and from a long tail.

use super::sample::{Average, Fate, Sample, Seconds};

/// This is added to every latency, so that delays too short to matter never look like a slowdown.
pub(super) const PADDING: Seconds = 0.002;

/// An answer is on time between these multiples of the usual latency. A quicker one has skipped the work.
const QUICK: f64 = 0.25;
const LATE: f64 = 1.25;
/// No latency counts as more than this multiple of the recent ones.
const OUTLIER: f64 = 4.0;

/// A route is congested after this many late answers in a row, over this long, and this much slower.
const LATE_ANSWERS: u32 = 12;
const LATE_FOR: Seconds = 0.05;
const CONGESTED: f64 = 2.5;

/// So few requests in flight are no queue.
const FEW: f64 = 2.0;

/// The usual latency is an average over this many latencies' time, and at least this many answers.
const MEMORY: f64 = 1_000.0;
const FEWEST_ANSWERS: f64 = 64.0;
const FORGET_RECENT: f64 = 0.125;
const KEEP_BUSY: f64 = 0.96;

/// On a route that has never answered, a failure that takes longer than this is taken for a time-out.
const TIME_OUT: Seconds = 0.5;

#[derive(Clone, Default)]
pub(super) struct Route {
    /// Whether the limit applies to the route's requests.
    pub(super) is_limited: bool,
    /// The latency when nothing queues.
    usual: Average,
    recent: Average,
    /// The latencies in the probe that is under way.
    pub(super) probed: Average,
    /// The sum of the recent latencies, how long it took for those answers to come, and when the last did.
    busy: Seconds,
    span: Seconds,
    last_end: Seconds,
    /// The latest start of a request that was answered on time.
    on_time_start: Seconds,
    /// The latest start of one that was answered quickly.
    quick_start: Seconds,
    late_answers: u32,
    late_since: Seconds,
}

impl Route {
    /// Takes in a request that has ended. Returns its latency, unless that says nothing of the service.
    pub(super) fn observe(&mut self, sample: Sample, now: Seconds) -> Option<Seconds> {
        let latency = now - sample.start + PADDING;
        let usual = match (self.usual.get(), sample.fate) {
            (_, Fate::Rejected) => return None,
            (Some(usual), _) => usual,
            (None, Fate::Answered) => latency,
            (None, Fate::Failed) => TIME_OUT,
        };
        let (is_late, is_overtaken) = (latency > LATE * usual, sample.start < self.on_time_start);
        let is_slow_upload = sample.may_upload && is_overtaken && latency > OUTLIER * usual;
        if is_slow_upload || (sample.fate == Fate::Failed && !is_late) {
            return None;
        }
        if is_late && !is_overtaken {
            if self.late_answers == 0 {
                self.late_since = now;
            }
            self.late_answers = self.late_answers.saturating_add(1);
        } else if !is_late && latency >= QUICK * usual {
            self.on_time_start = self.on_time_start.max(sample.start);
            self.late_answers = 0;
        }

        let latency = latency.min(OUTLIER * self.recent.get().unwrap_or(latency).max(usual));
        let gap = if self.busy > 0.0 {
            (now - self.last_end).min(MEMORY * usual)
        } else {
            0.0
        };
        self.busy = self.busy * KEEP_BUSY + latency;
        self.span = self.span * KEEP_BUSY + gap;
        self.last_end = now;
        self.recent
            .add(latency, 1.0 - FORGET_RECENT * (latency / usual).min(1.0));
        // What may be time in a queue must not become usual. Requests that come one by one have none.
        let is_in_order = self.is_late() && sample.start >= self.quick_start;
        let may_queue = self.is_limited || (is_in_order && self.concurrency(now) > FEW);
        if sample.fate == Fate::Answered && (!may_queue || self.usual.count == 0.0) {
            let forget = (gap / (MEMORY * usual)).min(1.0 / FEWEST_ANSWERS);
            self.usual.add(latency, 1.0 - forget);
        }
        if latency < QUICK * usual.min(self.recent()) {
            self.quick_start = self.quick_start.max(sample.start);
            return None;
        }
        Some(latency)
    }

    /// Returns whether the last few answers were all late.
    pub(super) fn is_late(&self) -> bool {
        self.late_answers > 2
    }

    pub(super) fn is_congested(&self, now: Seconds) -> bool {
        self.late_answers >= LATE_ANSWERS
            && now - self.late_since >= LATE_FOR
            && self.recent() > CONGESTED * self.usual()
            && self.concurrency(now) > FEW
    }

    pub(super) fn usual(&self) -> Seconds {
        self.usual.get().unwrap_or(PADDING)
    }

    pub(super) fn recent(&self) -> Seconds {
        self.recent.get().unwrap_or(0.0)
    }

    /// Returns how many requests have lately been in flight, by Little's law.
    pub(super) fn concurrency(&self, now: Seconds) -> f64 {
        self.busy / (self.span + now - self.last_end).max(PADDING / 1_000.0)
    }

    /// Takes the recent latency as the usual one.
    pub(super) fn accept_recent(&mut self) {
        (self.usual, self.late_answers) = (self.recent, 0);
    }

    /// Takes the probe's latency as the usual one. A route that it saw little of follows the others,
    /// which were slower than usual by this factor.
    pub(super) fn end_probe(&mut self, slowdown: f64) {
        if self.probed.count >= 8.0 {
            self.usual = self.probed;
        } else {
            self.usual.scale(slowdown);
        }
        self.late_answers = 0;
    }
}
