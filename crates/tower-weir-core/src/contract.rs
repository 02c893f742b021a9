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

pub(crate) mod op;
pub(crate) mod verdict;

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use self::op::{Op, Settlement};
use self::verdict::{Answer, Verdict};
use crate::{Exchange, Limit, MAX_USAGE, Micros};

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
