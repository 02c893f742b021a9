//! Seeded timelines of requests.

use fastrand::Rng;
use tower_weir_core::{
    Algorithm, Answer, BlockListOp, Limit, MAX_PERIOD, MAX_USAGE, Micros, Op, Reply, Settlement,
    Step,
};

use crate::contract::random::{self, spread};
use crate::contract::words::{Counter, DAY, MINUTE, START};

/// The latest that a manual clock can show.
const END: Micros = 4_102_444_800_000_000;

/// Random requests on a few counters, whose rules change and whose clock jumps about.
pub(crate) struct Timeline {
    rng: Rng,
    now: Micros,
    pub(crate) counters: Vec<Counter>,
    /// Whether it is mostly charges to buckets and windows, which take the script's fast path. Even seeds are.
    usual: bool,
    /// Whether it is about paid quotas: calendars, debts and refunds, with no holds.
    quotas: bool,
    /// Whether a third of its steps come late, from another region.
    is_across_regions: bool,
    /// Steps that would undo earlier ones.
    undos: Vec<Step>,
    /// The last wait or reset that was told: the edges are where twins would differ.
    edge: Micros,
}

impl Timeline {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let usual = seed.is_multiple_of(2);
        let counters = (0..3).map(|_| Counter::new(limit(&mut rng, usual)));
        Self {
            counters: counters.collect(),
            usual,
            quotas: false,
            is_across_regions: false,
            now: [START, START, DAY, END - 1_000 * DAY][rng.usize(..4)] + rng.u64(..DAY),
            rng,
            undos: Vec::new(),
            edge: 0,
        }
    }

    pub(crate) fn of_quotas(seed: u64) -> Self {
        let mut timeline = Self {
            usual: false,
            quotas: true,
            ..Self::new(seed)
        };
        for counter in &mut timeline.counters {
            counter.limit = random::quota(&mut timeline.rng);
        }
        timeline
    }

    pub(crate) fn across_regions(seed: u64) -> Self {
        let timeline = match seed % 3 {
            0 => Self::of_quotas(seed),
            _ => Self::new(2 * seed + 1),
        };
        Self {
            is_across_regions: true,
            ..timeline
        }
    }

    pub(crate) fn next_batch(&mut self) -> (Vec<Vec<Step>>, Micros) {
        let rng = &mut self.rng;
        self.now = END.min(match rng.u8(..12) {
            0 => self.now,
            1 => self.now.saturating_sub(spread(rng, 1, 3 * MINUTE)),
            2 => self.now + spread(rng, 1, MAX_PERIOD),
            3 | 4 => self.now + spread(rng, 1, 2 * MINUTE),
            5 => self.now + self.edge,
            6 => self.now + self.edge.saturating_sub(1),
            _ => self.now + spread(rng, 0, self.edge / 2),
        });
        if rng.u8(..8) == 0 {
            self.counters[rng.usize(..3)].limit = match self.quotas {
                true => random::quota(rng),
                false => limit(rng, self.usual),
            };
        }
        let requests = (0..rng.usize(1..8)).map(|_| self.request()).collect();
        (requests, self.now)
    }

    fn request(&mut self) -> Vec<Step> {
        self.rng.shuffle(&mut self.counters);
        let mut steps: Vec<Step> = (0..self.rng.usize(..=3)).map(|i| self.step(i)).collect();
        if self.rng.u8(..if self.usual { 40 } else { 4 }) == 0 {
            let place = self.rng.usize(..=steps.len());
            steps.splice(place..place, self.undos.pop());
        }
        if !self.usual && !self.quotas && self.rng.u8(..5) == 0 {
            self.add_login_steps(&mut steps);
        }
        steps
    }

    /// Adds the steps that work together: a share's settlements, or a wait beside a reservation.
    fn add_login_steps(&mut self, steps: &mut Vec<Step>) {
        let (rng, counters) = (&mut self.rng, &self.counters);
        let added = if self.is_across_regions {
            let since = self.now.saturating_sub(spread(rng, 0, self.edge));
            vec![
                counters[0].step(Op::ResetIfIdle { since }),
                counters[1].settle(0, Settlement::SubtractShare),
            ]
        } else if rng.bool() {
            vec![
                counters[0].settle(rng.u64(..2), Settlement::ClearShare),
                counters[1].settle(rng.u64(..2), Settlement::SubtractShare),
            ]
        } else {
            let count = rng.u64(..5);
            vec![counters[0].step(Op::AwaitHolds { count })]
        };
        let place = rng.usize(..=steps.len());
        steps.splice(place..place, added);
    }

    fn step(&mut self, index: usize) -> Step {
        let (rng, counter) = (&mut self.rng, &self.counters[index]);
        let cost = match rng.u8(..4) {
            0 | 1 => 1,
            2 => spread(rng, 0, counter.limit.capacity()),
            _ => spread(rng, 0, MAX_USAGE.min(counter.limit.capacity() + 1)),
        };
        if self.is_across_regions && rng.u8(..3) == 0 {
            let at = match rng.u8(..6) {
                0 => self.now + spread(rng, 0, MINUTE),
                1 => self.now.saturating_sub(spread(rng, 0, MAX_PERIOD)),
                2 => counter
                    .limit
                    .summable_around(self.now)
                    .start
                    .saturating_sub(rng.u64(..2)),
                _ => self.now.saturating_sub(spread(rng, 0, 2 * self.edge)),
            };
            return counter.step(match rng.u8(..8) {
                0 | 1 => Op::ResetIfIdle { since: at },
                2 | 3 => Op::RecordFailures { count: cost, at },
                4 => Op::RecordUsage {
                    cost: MAX_USAGE.min(10 * cost),
                    at,
                },
                _ => Op::RecordUsage { cost, at },
            });
        }
        if self.usual && rng.u8(..60) > 0 {
            return counter.charge(if counter.limit == Limit::Block {
                1
            } else {
                cost.max(1)
            });
        }
        if rng.u8(..if self.quotas { 3 } else { 20 }) == 0 {
            let cost = spread(rng, 0, 13 * counter.limit.capacity());
            let limit = match counter.limit {
                Limit::Rate(rate) if rng.bool() => Limit::Rate(rate.assumed()),
                ref limit => limit.clone(),
            };
            if rng.u8(..4) == 0 {
                let at = self.now.saturating_sub(spread(rng, 0, MAX_PERIOD));
                let cost = cost.min(MAX_USAGE);
                return Step::new(counter.id, limit, Op::RecordUsage { cost, at });
            }
            return Step::overdraw(counter.id, limit, cost);
        }
        if self.quotas {
            let mark = Some(self.now.saturating_sub(spread(rng, 0, MAX_PERIOD)));
            let step = counter.step(match rng.u8(..8) {
                0 => Op::Refund { cost, mark },
                2 if rng.bool() => Op::Reset,
                1 => Op::Peek { cost },
                _ => Op::Charge { cost },
            });
            let charged_at = mark.filter(|_| rng.bool());
            return Step { charged_at, ..step };
        }
        // Few tickets, so that they meet. Some look like part of another hold.
        let ticket = [0, 1, 256, self.now, (1 << 52) - 1][rng.usize(..5)];
        let settlement = match rng.u8(..12) {
            0..4 => Settlement::Fail,
            4..8 => Settlement::Release,
            8 | 9 => Settlement::Clear,
            10 => Settlement::ClearShare,
            _ => Settlement::SubtractShare,
        };
        let op = match rng.u8(..24) {
            0..4 => Op::Reserve { ticket },
            4..8 => Op::Settle { ticket, settlement },
            8 => Op::Renew { ticket },
            9 => Op::Refund { cost, mark: None },
            10 => Op::Peek { cost },
            11 if rng.bool() => Op::Reset,
            12 | 13 => Op::Lease {
                cost,
                most: spread(rng, cost, MAX_USAGE),
            },
            14..18 if counter.limit == Limit::Block => Op::Block {
                span: spread(rng, 0, MAX_PERIOD),
            },
            18 | 19 if counter.limit == Limit::Block => Op::BlockList(match rng.u8(..3) {
                0 => BlockListOp::Read,
                1 => BlockListOp::Remove { ticket },
                _ => BlockListOp::Add {
                    ticket,
                    span: spread(rng, 0, MAX_PERIOD),
                },
            }),
            _ => Op::Charge { cost },
        };
        Step {
            is_advisory: rng.u8(..6) == 0,
            ..counter.step(op)
        }
    }

    pub(crate) fn learn(&mut self, steps: &[Step], reply: &Reply) {
        for (step, verdict) in steps.iter().zip(&reply.verdicts) {
            let undo = step.undo(verdict);
            self.undos.extend(undo.map(|it| it.of_charge_at(reply.now)));
            self.edge = MAX_PERIOD.min(match verdict.answer {
                Answer::Wait(wait) => wait,
                _ => verdict.reset,
            });
        }
    }
}

fn limit(rng: &mut Rng, usual: bool) -> Limit {
    loop {
        let limit = if usual && rng.u8(..3) == 0 {
            random::quota(rng)
        } else {
            random::limit(rng)
        };
        let is_usual = match limit {
            Limit::Rate(meter) => meter.algorithm != Algorithm::SlidingLog,
            _ => limit == Limit::Block,
        };
        if is_usual || !usual || rng.u8(..30) == 0 {
            return limit;
        }
    }
}
