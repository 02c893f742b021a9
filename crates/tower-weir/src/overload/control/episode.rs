//! A spell during which there is a limit, from the first sign of a queue until nobody has to wait.

use std::cmp::Reverse;

use super::limit::{Finding, Limit};
use super::queue::{Arrival, Queue, Ticket, Waiter, Waiting};
use super::sample::{Average, Fate, Sample, Seconds};
use super::trial::Trial;
use super::usage::Usage;

/// The queue takes this many while the overload may yet be a burst, or a probe's own doing.
const MOST_WAITING: usize = 10_000;
/// Once it has outlasted a request's wait, the queue takes this many for each slot, plus a few.
const WAITING_PER_SLOT: usize = 2;
const FEW_WAITING: usize = 16;

/// A request waits for this many typical latencies, within these bounds.
const WAIT: f64 = 10.0;
const SHORTEST_WAIT: Seconds = 1.0;
const LONGEST_WAIT: Seconds = 10.0;

/// A request loses its slot after this many typical latencies, so that slow ones cannot keep them all.
const LAPSE: f64 = 4.0;
const SHORTEST_LAPSE: Seconds = 0.25;
const KEEP_TYPICAL: f64 = 0.97;

/// The episode ends when nobody has had to wait for this many times a request's wait.
const CALM: f64 = 3.0;

pub(super) struct Episode {
    pub(super) limit: Limit,
    pub(super) queue: Queue,
    pub(super) trial: Option<Trial>,
    usage: Usage,
    /// The latency of the limited routes together.
    typical: Average,
    /// A route that answers more quickly than this is not behind the queue, and is left alone.
    pub(super) least_latency: Seconds,
    /// When the first request with a slot ended. Those that began earlier met the old backlog.
    pub(super) drained_at: Option<Seconds>,
    /// The latest start of a request with a slot that was answered.
    answered_start: Seconds,
    /// When the queue was last empty, and when it last was not.
    empty_at: Seconds,
    full_at: Seconds,
}

impl Episode {
    pub(super) fn new(
        limit: Limit,
        trial: Option<Trial>,
        latency: Seconds,
        least_latency: Seconds,
        now: Seconds,
    ) -> Self {
        let mut typical = Average::default();
        typical.add(latency, 0.0);
        Self {
            // The backlog is being served too, so callers are not taken to flood while it drains.
            usage: Usage::new(limit.get() as f64 * latency, now),
            limit,
            queue: Queue::default(),
            trial,
            typical,
            least_latency,
            drained_at: None,
            answered_start: now,
            empty_at: now,
            full_at: now,
        }
    }

    /// Puts a request in the queue. `work` is its route's usual latency.
    pub(super) fn join(
        &mut self,
        arrival: Arrival,
        number: u64,
        work: Seconds,
        waiter: Waiter,
        now: Seconds,
    ) -> Ticket {
        let Arrival { caller, tier, .. } = arrival;
        if self.queue.waiting.is_empty() {
            self.empty_at = now;
        }
        let ticket = Ticket {
            is_flooding: self.usage.is_flooding(caller),
            tier,
            weight: (1.0 + self.usage.weight(caller) / self.typical()).log2() as u32,
            number: Reverse(number),
        };
        self.usage.ask(caller, work, now);
        let waiting = Waiting {
            arrival,
            work,
            waiter,
        };
        self.queue.waiting.insert(ticket, waiting);
        ticket
    }

    /// Gives out the free slots, and sheds what the queue has no room for.
    pub(super) fn dispatch(&mut self, now: Seconds) {
        let lapse = lapse(self.typical());
        while let Some(caller) = self.queue.free_oldest(now - lapse) {
            self.usage.serve(caller, lapse);
        }
        while let Some((caller, work)) = self.queue.admit_first(self.limit.get(), now) {
            self.usage.serve(caller, work);
        }
        if self.queue.waiting.is_empty() {
            return;
        }
        self.full_at = now;
        self.limit.note_full();
        let room = if now - self.empty_at > self.wait() {
            MOST_WAITING.min(WAITING_PER_SLOT * self.limit.get() + FEW_WAITING)
        } else {
            MOST_WAITING
        };
        self.queue.shed_beyond(room);
    }

    /// Returns whether a request that was given a slot shows what the present limit does.
    pub(super) fn is_telling(&mut self, sample: Sample, has_lapsed: bool, now: Seconds) -> bool {
        // Others came and went while it ran, so it was slow for reasons of its own.
        if has_lapsed && sample.start < self.answered_start {
            return false;
        }
        if sample.fate == Fate::Answered {
            self.answered_start = self.answered_start.max(sample.start);
        }
        sample.start >= *self.drained_at.get_or_insert(now)
    }

    pub(super) fn observe(
        &mut self,
        fate: Fate,
        latency: Seconds,
        usual: Seconds,
        now: Seconds,
    ) -> Finding {
        self.typical.add(latency, KEEP_TYPICAL);
        self.limit.observe(fate, latency, usual, now)
    }

    /// Returns how long a request may wait for a slot.
    pub(super) fn wait(&self) -> Seconds {
        (WAIT * self.typical()).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }

    pub(super) fn is_over(&self, now: Seconds) -> bool {
        self.queue.waiting.is_empty() && now - self.full_at > CALM * self.wait()
    }

    pub(super) fn typical(&self) -> Seconds {
        self.typical.get().unwrap_or(SHORTEST_LAPSE)
    }
}

/// Returns how long a request may keep its slot, where this latency is typical.
pub(super) fn lapse(typical: Seconds) -> Seconds {
    SHORTEST_LAPSE.max(LAPSE * typical)
}
