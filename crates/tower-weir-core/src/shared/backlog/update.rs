//! An update: what a step did, in the form in which a store that missed it is told of it.

use std::ops::Range;

use crate::overrides::MEMORY;
use crate::shared::overrides::appending;
use crate::{
    Answer, CheckedRate, Counting, Id, Limit, MAX_PERIOD, MAX_USAGE, Micros, Op, SECOND,
    Settlement, Step, Steps, SurgeOp, Verdict,
};
use tokio::time::Instant;

/// How long a bucket's usage is passed on in full. After that, what has been refilled is left out.
const BUCKET_DELAY: Micros = SECOND;
/// How long after a success a store clears failures without regard to their times.
const SUCCESS_DELAY: Micros = 2 * SECOND;
/// The same for an operator's reset, whose process may have to connect first.
const RESET_DELAY: Micros = 10 * SECOND;
/// How long an outcome is worth telling to a surge detector, which takes it as happening now.
const OUTCOME_DELAY: Micros = 10 * SECOND;

#[derive(Clone, Debug)]
pub(crate) struct Update {
    pub(super) id: Id,
    pub(super) limit: Limit,
    pub(super) change: Change,
    /// The number of units or of failures.
    pub(super) amount: u64,
    /// When it happened, by the clock of the store that ran it. A sum has the time of its last
    /// part.
    pub(super) at: Micros,
    /// The time of a sum's first part.
    first_at: Micros,
    /// The time from which a bucket's refill has yet to be subtracted from `amount`.
    refilled_until: Micros,
    /// The times whose usage can be added to this update.
    summable: Range<Micros>,
    /// When it stops making a difference.
    expires: Micros,
    pub(super) queued: Instant,
    /// Whether it refunds a charge that the receiving store made itself.
    pub(super) is_of_own_charge: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Usage,
    Failures,
    Block,
    Refund {
        mark: Option<Micros>,
        /// When the charge was made, if that is known.
        charged_at: Option<Micros>,
    },
    Reset,
    /// A success that clears the whole key, or only the failures that `share` counts.
    Success {
        share: Option<Id>,
    },
    /// A success under a count of distinct values.
    ValueSuccess(Settlement),
    Surge(SurgeOp),
    /// Records of overrides or grants, for a journal.
    Overrides,
}

impl Update {
    /// Returns an update for each step that changed something which travels, at the store's time
    /// `now`. If there are no `verdicts`, each charge is taken to have been made in full.
    pub(crate) fn of_steps(
        steps: &[Step],
        verdicts: &[Verdict],
        now: Micros,
    ) -> impl Iterator<Item = Self> {
        let update = move |index| Self::of_last(&steps[..=index], verdicts.get(index), now);
        (0..steps.len()).filter_map(update)
    }

    /// Returns the update for the last of these steps.
    fn of_last(steps: &[Step], verdict: Option<&Verdict>, mut at: Micros) -> Option<Self> {
        let (step, earlier) = steps.split_last()?;
        let (change, amount) = match (step.op, &step.limit) {
            (_, Limit::InFlight { .. }) => return None,
            (
                Op::Charge { cost } | Op::Lease { cost, .. } | Op::Overdraw { cost },
                Limit::Rate(_),
            ) if cost > 0 && verdict.is_none_or(|it| it.taken > 0) => (Change::Usage, cost),
            (Op::Charge { .. }, Limit::Distinct(_)) => {
                // A value's mark is the time of its charge, and is the same in every region.
                at = verdict.map_or(Some(at), |it| {
                    (it.answer == Answer::Admit && it.value_mark() > 0).then_some(it.value_mark())
                })?;
                (Change::Usage, 1)
            }
            (Op::Refund { cost, mark }, limit) => {
                let charged_at = match bucket(limit) {
                    Some(_) => step.charged_at,
                    None => mark,
                };
                (Change::Refund { mark, charged_at }, cost)
            }
            (Op::Settle { settlement, .. }, limit) => (settled(settlement, limit, earlier)?, 1),
            (Op::Block { span }, Limit::Block) => (Change::Block, span.min(MAX_PERIOD)),
            (Op::Reset, _) => (Change::Reset, 0),
            (Op::Surge(op), _) => (Change::Surge(op), 0),
            (Op::Journal(_), _) => (Change::Overrides, 1),
            _ => return None,
        };
        // A bucket refills its earlier usage first, which it has done by the time of the mark.
        let mark = bucket(&step.limit).and(verdict).map_or(0, Verdict::mark);
        Some(Self {
            id: step.id,
            limit: step.limit.clone(),
            change,
            amount,
            at,
            first_at: at,
            refilled_until: mark.max(at),
            summable: 0..0,
            expires: Micros::MAX,
            queued: Instant::now(),
            is_of_own_charge: false,
        })
    }

    /// Marks a refund as one of a charge that the receiving store made itself. That store can then
    /// tell whether it has lost the charge. Late usage is summed, so it cannot tell that of others.
    pub(crate) fn of_own_charge(self) -> Self {
        Self {
            is_of_own_charge: true,
            ..self
        }
    }

    /// Works out the times that an update needs in order to wait. Most are added to another, and
    /// never need them.
    pub(super) fn scheduled(mut self) -> Self {
        let (limit, at) = (&self.limit, self.at);
        self.summable = limit.summable_around(self.charged_at().unwrap_or(at));
        self.expires = match self.change {
            Change::Usage | Change::Failures if bucket(limit).is_some() => Micros::MAX,
            Change::Block => at + self.amount,
            Change::Overrides => at + MEMORY,
            // These have no form that spares what came later.
            Change::Reset if limit.keeps_record() => at + RESET_DELAY,
            Change::ValueSuccess(_) => at + SUCCESS_DELAY,
            Change::Surge(SurgeOp::Force { span: 0, .. }) => at + RESET_DELAY,
            Change::Surge(SurgeOp::Force { span, .. }) => at + span,
            Change::Surge(_) => at + OUTCOME_DELAY,
            _ => limit.counts_until(at),
        };
        self
    }

    /// Returns whether it adds to a key. A store that is full runs all other updates.
    pub(super) fn adds(&self) -> bool {
        matches!(
            self.change,
            Change::Usage | Change::Failures | Change::Block | Change::Overrides
        )
    }

    pub(super) fn is_refund(&self) -> bool {
        matches!(self.change, Change::Refund { .. })
    }

    /// Returns whether applying it twice is the same as applying it once.
    pub(super) fn is_repeatable(&self) -> bool {
        match self.limit {
            Limit::Block | Limit::Journal(_) => true,
            Limit::Distinct(_) => self.adds(),
            _ => false,
        }
    }

    /// Returns the keys that it changes.
    pub(super) fn ids(&self) -> impl Iterator<Item = Id> + use<> {
        let share = match self.change {
            Change::Success { share } => share,
            _ => None,
        };
        [self.id].into_iter().chain(share)
    }

    /// Returns the time of the charge that a refund is for, if that is known.
    pub(super) fn charged_at(&self) -> Option<Micros> {
        match self.change {
            Change::Refund { charged_at, .. } => charged_at,
            _ => None,
        }
    }

    /// Takes `later`, an update of the same key, into this one if it can.
    pub(super) fn absorb(&mut self, later: &Self) -> bool {
        if self.limit != later.limit {
            return false;
        }
        let is_rate = matches!(self.limit, Limit::Rate(_));
        let refunds_own_window = later
            .charged_at()
            .is_some_and(|charged_at| is_rate && self.summable.contains(&charged_at));
        match (self.change, later.change) {
            (Change::Usage, Change::Usage) | (Change::Failures, Change::Failures)
                if self.summable.contains(&later.at) =>
            {
                self.add(later);
            }
            (Change::Usage, Change::Refund { mark, charged_at })
                if refunds_own_window && charged_at >= Some(self.first_at) =>
            {
                // A bucket is not refunded what it has refilled since the mark.
                let idle = mark.map_or(0, |mark| self.refilled_until.saturating_sub(mark));
                let refilled = bucket(&self.limit).map_or(0, |rate| rate.refilled_in(idle));
                self.amount = self
                    .amount
                    .saturating_sub(later.amount.saturating_sub(refilled));
            }
            (
                Change::Refund {
                    mark,
                    charged_at: charged_at @ Some(_),
                },
                Change::Refund {
                    mark: later_mark, ..
                },
            ) if refunds_own_window && self.is_of_own_charge == later.is_of_own_charge => {
                self.amount = (self.amount + later.amount).min(MAX_USAGE);
                self.change = Change::Refund {
                    mark: mark.min(later_mark),
                    charged_at: charged_at.min(later.charged_at()),
                };
            }
            _ => return false,
        }
        true
    }

    fn add(&mut self, later: &Self) {
        if let Some(rate) = bucket(&self.limit)
            && rate.refill_time(self.amount) < later.at.saturating_sub(self.refilled_until)
            && later.at > self.at + BUCKET_DELAY
        {
            // All of it has been refilled, and the time since then earns nothing.
            (self.amount, self.refilled_until, self.first_at) = (0, later.refilled_until, later.at);
        }
        self.amount = (self.amount + later.amount).min(MAX_USAGE);
        self.at = self.at.max(later.at);
        if self.expires != Micros::MAX && !matches!(self.limit, Limit::Rate(_)) {
            self.expires = self.limit.counts_until(self.at);
        }
    }

    /// Subtracts what a bucket has refilled while its usage waited.
    ///
    /// The receiving store cannot do that, because a bucket that is in use does not know for how
    /// long it was full.
    pub(super) fn refill(&mut self, now: Micros) {
        let Some(rate) = bucket(&self.limit).filter(|_| self.adds()) else {
            return;
        };
        let waited = now.saturating_sub(self.refilled_until + BUCKET_DELAY);
        let refilled = rate.refilled_in(waited).min(self.amount);
        self.amount -= refilled;
        self.refilled_until += rate.refill_time(refilled);
    }

    pub(super) fn has_expired(&self, now: Micros) -> bool {
        now >= self.expires || (self.adds() && self.amount == 0)
    }

    /// Adds the steps that apply it. The receiving store's clock is `skew` ahead of the update's.
    pub(super) fn push_steps(&self, steps: &mut Steps, now: Micros, skew: i64) {
        let there = |time: Micros| match self.limit {
            // A value's mark must be the same everywhere.
            Limit::Distinct(_) => time,
            // Usage that is summed by the millisecond is refunded by it too.
            _ if self.summable.end - self.summable.start == 1_000 => {
                (time - time % 1_000).saturating_add_signed(skew)
            }
            _ => time.saturating_add_signed(skew),
        };
        let at = there(match bucket(&self.limit) {
            Some(_) => self.refilled_until,
            None => self.at,
        });
        let reset_within = |delay| Op::ResetIfIdle {
            since: there(self.at) + delay,
        };
        let settle = |settlement| Op::Settle {
            ticket: 0,
            settlement,
        };
        let (amount, left) = (self.amount, self.expires.saturating_sub(now));
        let charged_at = self.charged_at().filter(|_| self.is_of_own_charge);
        let mut push = |id, op| {
            let step = Step::new(id, self.limit.clone(), op);
            steps.push(Step { charged_at, ..step });
        };
        let op = match self.change {
            Change::Usage => Op::RecordUsage { cost: amount, at },
            Change::Failures => Op::RecordFailures { count: amount, at },
            Change::Block => Op::Block { span: left },
            Change::Refund { mark, .. } => Op::Refund {
                cost: amount,
                mark: mark.map(there),
            },
            // Only a plain reset takes a block off the block list.
            Change::Reset if now < self.at + RESET_DELAY => Op::Reset,
            Change::Reset => reset_within(RESET_DELAY),
            Change::Success { share: None } => reset_within(SUCCESS_DELAY),
            Change::Success { share: Some(share) } => {
                push(share, reset_within(SUCCESS_DELAY));
                settle(Settlement::SubtractShare)
            }
            Change::ValueSuccess(settlement) => settle(settlement),
            Change::Surge(SurgeOp::Force { is_on, span }) => Op::Surge(SurgeOp::Force {
                is_on,
                span: span.min(left),
            }),
            Change::Surge(op) => Op::Surge(op),
            Change::Overrides => {
                if let Limit::Journal(records) = &self.limit {
                    steps.extend(appending(self.id.partition(), records));
                }
                return;
            }
        };
        push(self.id, op);
    }
}

/// Returns the change that a settlement makes, given the steps before it in its request.
fn settled(settlement: Settlement, limit: &Limit, earlier: &[Step]) -> Option<Change> {
    let is_distinct = matches!(limit, Limit::Distinct(_));
    match settlement {
        Settlement::Fail => Some(Change::Failures),
        Settlement::Clear | Settlement::ClearShare if is_distinct => {
            Some(Change::ValueSuccess(settlement))
        }
        Settlement::Clear => Some(Change::Success { share: None }),
        // The share's own step came just before, and the two travel as one.
        Settlement::SubtractShare if !is_distinct => {
            let step = earlier.last()?;
            let share = Some(step.id);
            let is_share = step.op.settlement() == Some(Settlement::ClearShare);
            is_share.then_some(Change::Success { share })
        }
        Settlement::ClearShare | Settlement::SubtractShare | Settlement::Release => None,
    }
}

fn bucket(limit: &Limit) -> Option<&CheckedRate> {
    match limit {
        Limit::Rate(rate) if rate.counting() == Counting::Bucket => Some(rate),
        _ => None,
    }
}
