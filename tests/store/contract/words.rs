//! Short ways to write limits, steps and times.

use std::sync::Arc;
use std::time::Duration;

use tower_weir_core::{
    Algorithm, Distinct, Id, Ladder, Limit, Micros, Op, Rate, SECOND, Settlement, Step, Surge,
    Ticket,
};

pub(crate) const MILLI: Micros = 1_000;
pub(crate) const MINUTE: Micros = 60 * SECOND;
pub(crate) const HOUR: Micros = 60 * MINUTE;
pub(crate) const DAY: Micros = 24 * HOUR;

/// Where a manual clock starts.
pub(crate) const START: Micros = 1_893_456_000 * SECOND;

pub(crate) const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::TokenBucket,
    Algorithm::SlidingWindow,
    Algorithm::SlidingLog,
    Algorithm::FixedWindow,
    Algorithm::LeakyBucket,
];

/// A rate that holds `limit`, whatever its algorithm.
pub(crate) fn rate(algorithm: Algorithm, limit: u64, period: Micros) -> Limit {
    let rate = Rate::new(limit, Duration::from_micros(period)).algorithm(algorithm);
    checked(match algorithm {
        Algorithm::LeakyBucket => rate.queue(limit - 1),
        _ => rate,
    })
}

pub(crate) fn bucket(limit: u64, period: Micros) -> Limit {
    rate(Algorithm::TokenBucket, limit, period)
}

pub(crate) fn checked(rate: Rate) -> Limit {
    Limit::Rate(rate.try_into().unwrap())
}

pub(crate) fn ladder(rungs: &[(u64, Micros)], forget_after: Micros) -> Limit {
    let rung = |&(after, lock): &(u64, Micros)| (after, Duration::from_micros(lock));
    let rungs: Vec<_> = rungs.iter().map(rung).collect();
    let ladder = Ladder::new(&rungs, Duration::from_micros(forget_after));
    Limit::Lockout(Arc::new(ladder.unwrap()))
}

pub(crate) fn distinct(limit: u64, period: Micros, most_forgiven: u64) -> Limit {
    let rate = Rate::new(limit, Duration::from_micros(period));
    Limit::Distinct(Distinct::new(rate, most_forgiven).unwrap())
}

pub(crate) fn surge(calm_after: Micros) -> Limit {
    Limit::Surge(Surge::new(Duration::from_micros(calm_after)).unwrap())
}

pub(crate) fn in_flight(most: u64, lapse: Micros) -> Limit {
    Limit::InFlight { most, lapse }
}

/// One counter and what it is held to.
#[derive(Clone, Debug)]
pub(crate) struct Counter {
    pub(crate) id: Id,
    pub(crate) limit: Limit,
}

impl Counter {
    /// A counter that nothing has used, in a group that moves round the Cluster.
    pub(crate) fn new(limit: Limit) -> Self {
        use std::sync::atomic::{AtomicU64, Ordering};
        static MADE: AtomicU64 = AtomicU64::new(1);
        let mut rng = fastrand::Rng::with_seed(MADE.fetch_add(1, Ordering::Relaxed));
        let id = Id {
            digest: [rng.u64(..), rng.u64(..)],
            group: rng.u32(..),
        };
        Self { id, limit }
    }

    pub(crate) fn in_group(mut self, group: u32) -> Self {
        self.id.group = group;
        self
    }

    /// The same counter after a change of rule.
    pub(crate) fn under(&self, limit: Limit) -> Self {
        Self { id: self.id, limit }
    }

    /// The same count of distinct values, for steps about one of them.
    pub(crate) fn of_value(&self, value: u64, scope: u32) -> Self {
        let Limit::Distinct(limit) = self.limit else {
            panic!("{self:?} does not count distinct values");
        };
        self.under(Limit::Distinct(limit.for_value(value).in_scope(scope)))
    }

    pub(crate) fn step(&self, op: Op) -> Step {
        Step::new(self.id, self.limit.clone(), op)
    }

    pub(crate) fn charge(&self, cost: u64) -> Step {
        self.step(Op::Charge { cost })
    }

    pub(crate) fn peek(&self) -> Step {
        self.step(Op::Peek { cost: 1 })
    }

    pub(crate) fn reserve(&self, ticket: Ticket) -> Step {
        self.step(Op::Reserve { ticket })
    }

    pub(crate) fn settle(&self, ticket: Ticket, settlement: Settlement) -> Step {
        self.step(Op::Settle { ticket, settlement })
    }
}
