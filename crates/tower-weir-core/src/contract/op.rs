//! The operations that a step can run on its key.

#![allow(missing_docs, reason = "each variant's text explains its fields")]

use crate::{JournalOp, Micros};

/// Names one reservation or in-flight slot among those of its key. Only the low 52 bits may be
/// set, so that it is exact in Lua.
pub type Ticket = u64;

/// What a [step](crate::Step) does. A `cost` is at most [`MAX_USAGE`](crate::MAX_USAGE) units, and
/// a `span` at most [`MAX_PERIOD`](crate::MAX_PERIOD).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Checks that `cost` fits, and takes it from a rate. Other limits are only checked.
    Charge { cost: u64 },
    /// Checks whether `cost` fits, and takes it from a rate either way, up to the
    /// [bound on debt](crate::CheckedRate::max_usage). It takes nothing if another step refuses the
    /// request. [`Step::overdraw`](crate::Step::overdraw) makes it advisory, so that it refuses
    /// nothing itself.
    Overdraw { cost: u64 },
    /// Checks that `cost` fits, and takes as much as is available, up to `most`. A rule that leases
    /// sends `most` equal to `cost`, and a store that keeps leases raises it.
    Lease { cost: u64, most: u64 },
    /// Reserves one unit and holds it until it is settled. A hold that lapses first counts as a
    /// failure, so a process that dies leaves no stuck hold and grants no free guess.
    Reserve { ticket: Ticket },
    /// Takes nothing, and answers [`Held`](crate::Answer::Held) if the key's failures are below
    /// `count` and its holds would bring them to `count` or more. An attempt that would be
    /// challenged only because of running attempts uses it to wait for them.
    AwaitHolds { count: u64 },
    /// Ends a hold. If it has ended already, it is neither counted nor returned again.
    Settle {
        ticket: Ticket,
        settlement: Settlement,
    },
    /// Extends a hold, so that it lapses later. An in-flight slot that is missing is taken again,
    /// even past the cap, since its request is still running.
    Renew { ticket: Ticket },
    /// Refunds up to `cost` to a rate. With the charge's [`mark`](crate::Verdict::mark), only the
    /// part that still counts is refunded, so the key is never better off than if it had not been
    /// charged.
    Refund { cost: u64, mark: Option<Micros> },
    /// Checks whether `cost` would be admitted, and takes nothing.
    Peek { cost: u64 },
    /// Blocks a [`Block`](crate::Limit::Block) key for `span`, rounded up to a millisecond, unless
    /// it is blocked for longer.
    Block { span: Micros },
    /// Forgets the key's usage. Holds stay: their requests are still running.
    Reset,
    /// Counts usage that another region admitted, in the window that contains `at`. A time that is
    /// still to come stands for the present. It cannot be refused, and stops at the
    /// [bound on debt](crate::CheckedRate::max_usage).
    RecordUsage { cost: u64, at: Micros },
    /// Counts attempts that failed in another region at the time `at`, and so have no hold here.
    RecordFailures { count: u64, at: Micros },
    /// Clears the key as a [`Settlement::ClearShare`] with no hold, unless the key may have been
    /// used after `since`. So a reset that arrives late forgets nothing that came after it. It
    /// leaves distinct values and surges alone.
    ResetIfIdle { since: Micros },
    /// Reads or changes a store's block list, a [`Block`](crate::Limit::Block) key that stays
    /// blocked for as long as any other key is. Only stores send it.
    BlockList(BlockListOp),
    /// Tells a [`Surge`](crate::Limit::Surge) key of an outcome, or overrides it.
    Surge(SurgeOp),
    /// Writes to a [`Journal`](crate::Limit::Journal) key.
    Journal(JournalOp),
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
    /// The two keys must have the same [group](crate::Id::group). While a Cluster moves their slot
    /// the steps may run apart, and then no number is passed.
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

/// What an [`Op::BlockList`] does. Its verdict's `reset` is the time until the last block ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockListOp {
    /// Changes nothing.
    Read,
    /// Lists a block that lasts for `span`, or extends the one that has this ticket.
    Add { ticket: Ticket, span: Micros },
    /// Removes a block that has been lifted.
    Remove { ticket: Ticket },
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
    /// Turns a surge on or off for `span`, while the detector goes on working underneath. A span of
    /// zero ends such an override.
    Force { is_on: bool, span: Micros },
}
