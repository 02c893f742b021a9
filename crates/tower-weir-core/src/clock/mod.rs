//! The clocks that a store can read.

mod wall;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

pub use self::wall::WallClock;
use crate::time::{Micros, SECOND, micros, since_epoch};

/// Where a store reads the time.
#[derive(Clone, Debug)]
pub enum Clock {
    /// The monotonic clock, set once against the wall clock, so that it never steps.
    System {
        /// When the clock was created.
        started: Instant,
        /// The wall clock's time at that moment.
        wall: Micros,
    },
    /// The wall clock, which follows the system's when that is stepped or the machine is suspended.
    Wall(WallClock),
    /// A clock that a test moves.
    Manual(ManualClock),
}

impl Clock {
    /// Returns a monotonic clock that starts at the system's current time.
    pub fn system() -> Self {
        Self::System {
            started: Instant::now(),
            wall: since_epoch(SystemTime::now()),
        }
    }

    /// Returns a clock that follows the system's wall clock, and is quicker to read.
    pub fn wall() -> Self {
        Self::Wall(WallClock::new())
    }

    /// Returns the current time.
    #[inline(always)]
    pub fn now(&self) -> Micros {
        match self {
            Self::System { started, wall } => wall + micros(started.elapsed()),
            Self::Wall(clock) => clock.now(),
            Self::Manual(clock) => clock.0.load(Ordering::SeqCst),
        }
    }
}

/// A clock that moves only when told to, for testing limits without sleeping.
///
/// Clones share one time. It starts at midnight UTC on 1 January 2030, where a window of a second,
/// a minute, an hour or a day begins.
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    const START: Micros = 1_893_456_000 * SECOND;
    /// The year 2100: later times, with the longest wait added, would not be exact in Lua.
    const END: Micros = 4_102_444_800 * SECOND;

    /// Creates a clock that shows midnight UTC on 1 January 2030.
    pub fn new() -> Self {
        Self(Arc::new(AtomicU64::new(Self::START)))
    }

    /// Moves the clock forward by a duration. It stops at the start of the year 2100.
    pub fn advance(&self, by: Duration) {
        let later = |now: Micros| Some(now.saturating_add(micros(by)).min(Self::END));
        // The closure always returns `Some`, so the update cannot fail.
        let _ = self
            .0
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, later);
    }

    /// Sets the clock to `time`, forward or back. The time is clamped to the years 1970 to 2100.
    pub fn set(&self, time: SystemTime) {
        self.0
            .store(since_epoch(time).min(Self::END), Ordering::SeqCst);
    }

    /// Returns the time that the clock shows.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.0.load(Ordering::SeqCst))
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}
