//! Validated limits, in the form that stores use.

pub(crate) mod bounds;
pub(crate) mod distinct;
pub(crate) mod ladder;
pub(crate) mod rate;
pub(crate) mod surge;

use std::sync::Arc;

use self::bounds::{MAX_PERIOD, share};
use self::distinct::Distinct;
use self::ladder::Ladder;
use self::rate::CheckedRate;
use self::surge::Surge;
use crate::{Exchange, Micros};

/// The limit that applies to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Limit {
    /// A count per period, of requests or of failures.
    Rate(CheckedRate),
    /// Locks that grow longer as failures accumulate.
    Lockout(Arc<Ladder>),
    /// A cap on slots held at once.
    InFlight {
        /// The number of slots.
        most: u64,
        /// How long a slot lasts unless it is renewed.
        lapse: Micros,
    },
    /// Admits everything, unless the key has been blocked.
    Block,
    /// A count of different values per period.
    Distinct(Distinct),
    /// Admits everything, and watches for a surge of failures.
    Surge(Surge),
    /// The key is a journal, which only a shared store keeps.
    Journal(Arc<Exchange>),
}

impl Limit {
    /// Returns the highest value that a verdict's `remaining` can have.
    #[inline]
    pub fn capacity(&self) -> u64 {
        match self {
            Self::Rate(rate) => rate.capacity,
            Self::Lockout(ladder) => ladder.first(),
            Self::InFlight { most, .. } => *most,
            Self::Distinct(distinct) => distinct.limit(),
            Self::Block | Self::Surge(_) | Self::Journal(_) => 1,
        }
    }

    /// Returns whether this is an [unlimited](crate::Rate::UNLIMITED) rate.
    #[inline]
    pub fn is_unlimited(&self) -> bool {
        matches!(self, Self::Rate(rate) if rate.is_unlimited())
    }

    /// Returns whether the key is a journal, and so no counter.
    #[inline]
    pub fn is_journal(&self) -> bool {
        matches!(self, Self::Journal(_))
    }

    /// Returns one instance's share of this limit, when `instances` of them each enforce it alone.
    pub fn share(&self, instances: u64) -> Self {
        match self {
            Self::Rate(rate) => Self::Rate(rate.share(instances)),
            // A slot in memory ends with its process, so it need not lapse.
            Self::InFlight { most, .. } => Self::InFlight {
                most: share(*most, instances),
                lapse: MAX_PERIOD,
            },
            _ => self.lowered(|count| share(count, instances)),
        }
    }

    /// Returns the limit that is left for new usage when another store already counts `used`
    /// against the same key. Its capacity is at least 1, unless this limit's is zero.
    pub fn after(&self, used: u64) -> Self {
        self.lowered(|capacity| capacity.saturating_sub(used).max(capacity.min(1)))
    }

    /// Returns this limit with each of its capacities lowered.
    fn lowered(&self, lower: impl Fn(u64) -> u64) -> Self {
        let mut limit = self.clone();
        match &mut limit {
            Self::Rate(rate) => rate.capacity = lower(rate.capacity),
            Self::Lockout(ladder) => *ladder = Arc::new(ladder.with_counts(lower)),
            Self::InFlight { most, .. } => *most = lower(*most),
            Self::Distinct(it) => *it = it.lowered_to(lower(it.limit())),
            Self::Block | Self::Surge(_) | Self::Journal(_) => {}
        }
        limit
    }
}
