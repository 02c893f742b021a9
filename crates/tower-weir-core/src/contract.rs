//! The contract with a store: the steps that it receives, and the verdicts that it returns.
//!
//! A store runs the steps of one request atomically, at one timestamp. It first checks every step
//! that has a [cost](Op::cost). If one of them is refused and is not advisory, nothing is
//! charged. Otherwise each admitted step takes its cost. Steps without a cost always run, in order,
//! except that those which record another region's usage count as charges.
//! No two steps with a cost may name the same key in one request, unless one of them is
//! [`Op::AwaitHolds`].
//!
//! A *hold* is a login attempt's reservation or an in-flight slot. It counts against its key until
//! it is settled or it lapses.

use smallvec::{SmallVec, smallvec};
use std::sync::Arc;

use crate::{Exchange, JournalOp, Limit, MAX_USAGE, Micros};

/// Names one counter: a digest of the policy, the rule and the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id {
    /// The digest.
    pub digest: [u64; 2],
    /// A digest of the key without the rule. A store keeps the counters of one group together.
    pub group: u32,
}

/// How many partitions the counters are spread over. This is part of the stored format.
pub const PARTITIONS: usize = 64;

impl Id {
    /// Returns the counter's partition. A sharded store keeps each partition on one server.
    #[inline]
    pub fn partition(self) -> usize {
        self.group as usize % PARTITIONS
    }
}

/// Names one reservation or in-flight slot among those of its key. Only the low 52 bits may be
/// set, so that it is exact in Lua.
pub type Ticket = u64;

/// One operation on one counter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The counter.
    pub id: Id,
    /// The limit that applies to the counter.
    pub limit: Limit,
    /// The operation to run.
    pub op: Op,
    /// Whether the step only advises: its refusal does not refuse the request.
    pub is_advisory: bool,
    /// For a refund, the store's time at its charge. With it, a
    /// [refundable](crate::CheckedRate::refundable) rate is refunded nothing if its key has been
    /// lost or reset since then.
    pub charged_at: Option<Micros>,
}

/// The steps of one request.
pub type Steps = SmallVec<[Step; 4]>;

impl Exchange {
    pub(crate) fn step(self: &Arc<Self>, id: Id, op: Op) -> Step {
        Step::new(id, Limit::Journal(self.clone()), op)
    }
}

impl Step {
    /// Creates a step whose refusal refuses its request.
    #[inline]
    pub fn new(id: Id, limit: Limit, op: Op) -> Self {
        Self {
            id,
            limit,
            op,
            is_advisory: false,
            charged_at: None,
        }
    }

    /// Creates a step whose refusal does not.
    #[inline]
    pub fn advisory(id: Id, limit: Limit, op: Op) -> Self {
        Self {
            is_advisory: true,
            ..Self::new(id, limit, op)
        }
    }

    /// Returns the step that charges `cost` whether or not it fits.
    #[inline]
    pub fn overdraw(id: Id, limit: Limit, cost: u64) -> Self {
        let cost = cost.min(MAX_USAGE);
        Self::advisory(id, limit, Op::Overdraw { cost })
    }

    /// Returns this refund as one of a charge that was made at `time`.
    pub fn of_charge_at(self, time: Micros) -> Self {
        Self {
            charged_at: Some(time),
            ..self
        }
    }

    /// Returns whether this answer to this step refuses the whole request.
    #[inline]
    pub fn vetoes(&self, answer: Answer) -> bool {
        answer != Answer::Admit && !self.is_advisory && self.op.cost().is_some()
    }

    /// Returns whether the step takes something from its key when its request is admitted.
    #[inline]
    pub fn takes(&self) -> bool {
        match (self.op, &self.limit) {
            (
                Op::Charge { cost } | Op::Lease { cost, .. } | Op::Overdraw { cost },
                Limit::Rate(_),
            ) => cost > 0,
            (Op::Charge { .. }, Limit::Distinct(_)) => true,
            (Op::RecordUsage { .. } | Op::RecordFailures { .. } | Op::Journal(_), _) => true,
            (op, _) => matches!(op, Op::Reserve { .. }),
        }
    }

    /// Returns whether the step only asks for something, so that a store need not see it if its
    /// request is refused.
    #[inline]
    pub fn only_asks(&self) -> bool {
        self.op.cost().is_some() || matches!(self.op, Op::Peek { .. })
    }

    /// Returns the step that undoes this one, if its verdict shows that it took anything.
    pub fn undo(&self, verdict: &Verdict) -> Option<Self> {
        let op = match self.op {
            _ if verdict.taken == 0 => return None,
            Op::Reserve { ticket } => Op::Settle {
                ticket,
                settlement: Settlement::Release,
            },
            _ => Op::Refund {
                cost: verdict.taken,
                mark: Some(verdict.mark()),
            },
        };
        Some(Self::new(self.id, self.limit.clone(), op))
    }
}

/// What a [`Step`] does. A cost is at most [`MAX_USAGE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Checks that `cost` fits, and takes it from a rate. Other limits are only checked.
    Charge {
        /// The number of units.
        cost: u64,
    },
    /// Checks whether `cost` fits, and takes it from a rate either way, up to the
    /// [bound on debt](crate::CheckedRate::max_usage). It takes nothing if another step refuses the request.
    /// [`Step::overdraw`] makes it advisory, so that it refuses nothing itself.
    Overdraw {
        /// The number of units.
        cost: u64,
    },
    /// Checks that `cost` fits, and takes as much as is available, up to `most`. A rule that leases
    /// sends `most` equal to `cost`, and a store that keeps leases raises it.
    Lease {
        /// The fewest units that admit the request.
        cost: u64,
        /// The most units to take. It is at least `cost`.
        most: u64,
    },
    /// Reserves one unit and holds it until it is settled. A hold that lapses first counts as a
    /// failure, so a process that dies leaves no stuck hold and grants no free guess.
    Reserve {
        /// The hold's identifier.
        ticket: Ticket,
    },
    /// Takes nothing, and answers [`Answer::Held`] if the key's failures are below `count` and its
    /// holds would bring them to `count` or more. An attempt that would be challenged only because
    /// of running attempts uses it to wait for them.
    AwaitHolds {
        /// The threshold, as a number of failures.
        count: u64,
    },
    /// Ends a hold. If it has ended already, it is neither counted nor returned again.
    Settle {
        /// The hold's identifier.
        ticket: Ticket,
        /// How it ended.
        settlement: Settlement,
    },
    /// Extends a hold, so that it lapses later. An in-flight slot that is missing is taken again,
    /// even past the cap, since its request is still running.
    Renew {
        /// The hold's identifier.
        ticket: Ticket,
    },
    /// Refunds up to `cost` to a rate.
    Refund {
        /// The number of units.
        cost: u64,
        /// The [`Verdict::mark`] of the charge. With it, only the part that still counts is
        /// refunded, so the key is never better off than if it had not been charged.
        mark: Option<Micros>,
    },
    /// Checks whether `cost` would be admitted, and takes nothing.
    Peek {
        /// The number of units.
        cost: u64,
    },
    /// Blocks a [`Limit::Block`] key for this long, unless it is blocked for longer.
    Block {
        /// How long, rounded up to a millisecond; at most [`MAX_PERIOD`](crate::MAX_PERIOD).
        span: Micros,
    },
    /// Forgets the key's usage. Holds stay: their requests are still running.
    Reset,
    /// Counts usage that another region admitted, in the window in which it happened. It cannot be
    /// refused, and stops at the [bound on debt](crate::CheckedRate::max_usage).
    RecordUsage {
        /// The number of units.
        cost: u64,
        /// When they were used. A time that is still to come stands for the present.
        at: Micros,
    },
    /// Counts attempts that failed in another region, and so have no hold here.
    RecordFailures {
        /// The number of failures.
        count: u64,
        /// When they happened.
        at: Micros,
    },
    /// Clears the key as a [`Settlement::ClearShare`] with no hold, unless the key may have been
    /// used after `since`. So a reset that arrives late forgets nothing that came after it. It
    /// leaves distinct values and surges alone.
    ResetIfIdle {
        /// The time of the reset.
        since: Micros,
    },
    /// Reads or changes a store's block list, a [`Limit::Block`] key that stays blocked for as long
    /// as any other key is. Only stores send it.
    BlockList(BlockListOp),
    /// Tells a [`Limit::Surge`] key of an outcome, or overrides it.
    Surge(SurgeOp),
    /// Writes to a [`Limit::Journal`] key.
    Journal(JournalOp),
}

/// What an [`Op::BlockList`] does. Its verdict's `reset` is the time until the last block ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockListOp {
    /// Changes nothing.
    Read,
    /// Lists a block, or extends one that is listed.
    Add {
        /// The block's identifier.
        ticket: Ticket,
        /// How long it lasts; at most [`MAX_PERIOD`](crate::MAX_PERIOD).
        span: Micros,
    },
    /// Removes a block that has been lifted.
    Remove {
        /// The block's identifier.
        ticket: Ticket,
    },
}

/// What an [`Op::Surge`] tells a detector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SurgeOp {
    /// An account had a failure, or a challenge that was not answered.
    Failure,
    /// An account signed in.
    Success,
    /// An account signed in soon after its failure was counted, which takes that failure back.
    Recovery,
    /// Overrides the detector, which goes on working underneath. A span of zero ends an override.
    Force {
        /// Whether there is a surge.
        is_on: bool,
        /// How long; at most [`MAX_PERIOD`](crate::MAX_PERIOD).
        span: Micros,
    },
}

impl Op {
    /// Returns the operation's cost, or `None` if the operation cannot refuse a request.
    #[inline]
    pub fn cost(self) -> Option<u64> {
        match self {
            Self::Charge { cost } | Self::Lease { cost, .. } | Self::Overdraw { cost } => {
                Some(cost)
            }
            Self::Reserve { .. } => Some(1),
            Self::AwaitHolds { .. } => Some(0),
            _ => None,
        }
    }

    /// Returns how the operation ends a hold, if it ends one.
    pub fn settlement(self) -> Option<Settlement> {
        match self {
            Self::Settle { settlement, .. } => Some(settlement),
            _ => None,
        }
    }
}

/// How a hold ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settlement {
    /// The hold counts as a failure.
    Fail,
    /// The hold is released.
    Release,
    /// The hold is released, and the failures counted so far are forgotten.
    Clear,
    /// The same as [`Clear`](Self::Clear), on a key that counts a share of another key's failures.
    /// The number of failures that it forgets is passed to the request's next step.
    ///
    /// The two keys must have the same [`Id::group`]. While a Cluster moves their slot the steps
    /// may run apart, and then no number is passed.
    ClearShare,
    /// The hold is released, and the failures that the previous step's
    /// [`ClearShare`](Self::ClearShare) forgot are subtracted from this key. If the key counts no
    /// others, it is cleared. Otherwise a lockout's count is lowered, and a rate stays as it is.
    SubtractShare,
}

impl Settlement {
    /// Returns whether the settlement may forget failures. If so it must never be sent twice, since
    /// it would also forget the failures that were counted in between.
    #[inline]
    pub fn forgets_failures(self) -> bool {
        match self {
            Self::Fail | Self::Release => false,
            Self::Clear | Self::ClearShare | Self::SubtractShare => true,
        }
    }
}

/// Whether a cost fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    /// The cost fits now.
    #[default]
    Admit,
    /// The cost will fit after this long, and no sooner.
    Wait(Micros),
    /// The cost would fit without the key's holds, which may end at any moment.
    Held,
    /// The cost exceeds the limit's capacity, so it can never fit.
    Never,
}

/// The result of one step. Its figures describe the key after the step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Whether the cost fitted. For a step with no cost to check, whether one more unit would fit.
    pub answer: Answer,
    /// What the step took or reserved.
    pub taken: u64,
    /// The number of units that are still available.
    pub remaining: u64,
    /// The key's usage, including holds. For a lockout, the usage is the number of failures.
    pub used: u64,
    /// The time until the usage, excluding holds, falls to zero.
    pub reset: Micros,
    /// What only one kind of limit has to say.
    pub detail: Detail,
}

/// The part of a [`Verdict`] that depends on the kind of limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    /// There is nothing more to say.
    #[default]
    None,
    /// The store did not run the step.
    NotRun,
    /// A rate was charged, and the charge starts to count down at this time. For a bucket that is
    /// when all earlier charges have been refilled, which is when a leaky bucket lets the request
    /// proceed. For other algorithms it is the time of the charge.
    Charged(Micros),
    /// The step's distinct value is counted, under this mark. Each charge raises it.
    Counted(u64),
    /// A surge detector is overridden for this long.
    Forced(Micros),
}

impl Detail {
    /// Returns the detail that `number` stands for under this limit. Zero stands for none.
    #[inline]
    pub fn new(limit: &Limit, number: u64) -> Self {
        match limit {
            _ if number == 0 => Self::None,
            Limit::Distinct(_) => Self::Counted(number),
            Limit::Surge(_) => Self::Forced(number),
            _ => Self::Charged(number),
        }
    }
}

impl Verdict {
    /// The verdict of a step that the store did not run. It takes nothing and refuses nothing.
    pub const UNKNOWN: Self = Self {
        answer: Answer::Admit,
        taken: 0,
        remaining: u64::MAX,
        used: 0,
        reset: 0,
        detail: Detail::NotRun,
    };

    /// Returns whether the store ran the step, so that the figures mean something.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.detail != Detail::NotRun
    }

    /// Returns the mark that names the step's charge in an [`Op::Refund`], or zero if it has none.
    #[inline]
    pub fn mark(&self) -> Micros {
        match self.detail {
            Detail::Charged(mark) | Detail::Counted(mark) => mark,
            _ => 0,
        }
    }

    /// Returns the mark of the step's distinct value, or zero unless that is counted.
    pub fn value_mark(&self) -> u64 {
        match self.detail {
            Detail::Counted(mark) => mark,
            _ => 0,
        }
    }

    /// Returns how long a surge detector stays overridden, or zero if it is not.
    pub fn forced_for(&self) -> Micros {
        match self.detail {
            Detail::Forced(span) => span,
            _ => 0,
        }
    }
}

/// A store's answer to one request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    /// The store's time.
    pub now: Micros,
    /// One verdict for each step, in order.
    pub verdicts: SmallVec<[Verdict; 4]>,
}

impl Reply {
    /// Returns a reply in which none of these steps was run.
    pub fn unknown(steps: &[Step], now: Micros) -> Self {
        let verdicts = smallvec![Verdict::UNKNOWN; steps.len()];
        Self { now, verdicts }
    }

    /// Returns whether the request with these steps was admitted.
    #[inline]
    pub fn admits(&self, steps: &[Step]) -> bool {
        !steps
            .iter()
            .zip(&self.verdicts)
            .any(|(step, verdict)| step.vetoes(verdict.answer))
    }
}
