//! One other region: what it is owed, and how it stands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::shared::backlog::{Backlog, Totals};
use crate::shared::block_flag::BlockFlag;
use crate::shared::context::Context;
use crate::shared::store::Store;

/// What one other region is owed, and what is wrong with it.
#[derive(Clone, Debug)]
pub struct RegionStatus<E> {
    /// Its address, without any password.
    pub name: Arc<str>,
    /// How many updates it has yet to confirm.
    pub pending: usize,
    /// How long the oldest of them has waited.
    pub lag: Duration,
    /// What has become of the others.
    pub totals: Totals,
    /// Why the last call to it failed, unless one has succeeded since.
    pub error: Option<E>,
    /// How it fails to match this region.
    pub mismatch: Option<Mismatch>,
    /// Whether its clock is too far from this region's to agree on windows.
    pub is_clock_off: bool,
}

/// A way in which another region is not what its URL promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// It is this region's own store. Nothing is sent to it.
    IsOwn,
    /// Another URL leads to the same store. Nothing is sent by this one.
    IsRepeated,
    /// Its instances use another secret, so they name their keys differently.
    OtherSecret,
    /// For a minute, no instance there has used this prefix and listed other regions.
    NoInstances,
}

pub(super) struct Region<R: Store> {
    /// It opens once the region is known to have a store of its own.
    pub(super) backlog: Arc<Backlog<BlockFlag<R>>>,
    /// Whether it is known not to have one.
    is_ignored: AtomicBool,
    mismatch: Mutex<Option<Mismatch>>,
}

impl<R: Store> Region<R> {
    pub(super) fn new(name: &str, store: Arc<R>, home: &Arc<Context>) -> Self {
        Self {
            backlog: Backlog::new(name, BlockFlag::new(store), home),
            is_ignored: AtomicBool::new(false),
            mismatch: Mutex::default(),
        }
    }

    #[inline]
    pub(super) fn is_ignored(&self) -> bool {
        self.is_ignored.load(SeqCst)
    }

    pub(super) fn set_mismatch(&self, mismatch: Option<Mismatch>) {
        *self.mismatch.lock() = mismatch;
        if let Some(Mismatch::IsOwn | Mismatch::IsRepeated) = mismatch {
            self.backlog.is_open.store(false, SeqCst);
            self.is_ignored.store(true, SeqCst);
            self.backlog.clear();
        }
    }

    /// Returns whether it has yet to confirm an update that was queued by `time`.
    pub(super) fn is_owed_from(&self, time: Instant) -> bool {
        !self.is_ignored() && self.backlog.oldest().is_some_and(|oldest| oldest <= time)
    }

    pub(super) fn status(&self) -> RegionStatus<R::Error> {
        let owed = Some(&self.backlog).filter(|_| !self.is_ignored());
        let oldest = owed.and_then(|backlog| backlog.oldest());
        RegionStatus {
            name: Arc::clone(&self.backlog.name),
            pending: owed.map_or(0, |backlog| backlog.len()),
            lag: oldest.map(|oldest| oldest.elapsed()).unwrap_or_default(),
            totals: owed.map(|backlog| backlog.totals()).unwrap_or_default(),
            error: self.backlog.error.lock().clone(),
            mismatch: *self.mismatch.lock(),
            is_clock_off: self.backlog.skew.load(SeqCst) != 0,
        }
    }
}
