//! All that one store is owed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::outbox::{Outbox, Totals};
use crate::shared::context::Context;
use crate::shared::marker;
use crate::shared::store::{Outcome, Store};
use crate::{Id, PARTITIONS, Step};

pub(crate) struct Backlog<S: Store> {
    /// What the log calls the store.
    pub(crate) name: Arc<str>,
    pub(super) store: Arc<S>,
    /// The context of this region's store, whose clock dates the updates.
    pub(super) home: Arc<Context>,
    /// One for each partition. A batch then fits one call, and a dead shard holds up only its own
    /// keys.
    pub(super) outboxes: [Mutex<Outbox>; PARTITIONS],
    /// Whether updates may be sent. Until then they wait.
    pub(crate) is_open: AtomicBool,
    /// How far the store's clock is ahead of the one that dates the updates.
    pub(crate) skew: AtomicI64,
    /// Why the last call to the store failed, unless one has succeeded since.
    pub(crate) error: Mutex<Option<S::Error>>,
    /// Names this backlog's receipts, of which each partition has one.
    pub(super) receipts: [u64; 2],
    /// The mark of the last receipt. Each is higher than those before it.
    pub(super) last_mark: AtomicU64,
    /// Whether a task is delivering. There is one only while something is owed.
    pub(super) is_running: AtomicBool,
    pub(super) is_finished: AtomicBool,
    pub(super) logged_losses: AtomicU64,
}

impl<S: Store> Backlog<S> {
    pub(crate) fn new(name: &str, store: Arc<S>, home: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            store,
            home: home.clone(),
            outboxes: std::array::from_fn(|_| Mutex::new(Outbox::new())),
            is_open: AtomicBool::new(false),
            skew: AtomicI64::new(0),
            error: Mutex::default(),
            receipts: marker::random_name(),
            last_mark: AtomicU64::new(0),
            is_running: AtomicBool::new(false),
            is_finished: AtomicBool::new(false),
            logged_losses: AtomicU64::new(0),
        })
    }

    /// Returns whether anything may be owed. It takes no lock.
    #[inline]
    pub(crate) fn is_running(&self) -> bool {
        self.is_running.load(SeqCst)
    }

    /// Returns whether the store has yet to confirm an update of this key.
    #[inline]
    pub(crate) fn has(&self, id: Id) -> bool {
        self.is_running() && self.outboxes[id.partition()].lock().has(id)
    }

    /// Drops what waits to be added to this key.
    pub(crate) fn forget(&self, id: Id) {
        self.outboxes[id.partition()].lock().forget(id);
    }

    /// Runs steps on the store, and records whether it answered.
    pub(crate) async fn ask(&self, steps: &[Step]) -> Outcome<S::Error> {
        let outcome = self.store.run(steps, None).await;
        *self.error.lock() = outcome.as_ref().err().map(|failure| failure.error.clone());
        outcome
    }

    /// Returns how many updates the store has yet to confirm.
    pub(crate) fn len(&self) -> usize {
        self.outboxes.iter().map(|outbox| outbox.lock().len()).sum()
    }

    /// Returns when the oldest of them was queued.
    pub(crate) fn oldest(&self) -> Option<Instant> {
        self.outboxes
            .iter()
            .filter_map(|outbox| outbox.lock().oldest())
            .min()
    }

    /// Returns what has become of the others.
    pub(crate) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for outbox in &self.outboxes {
            totals.add(outbox.lock().totals);
        }
        totals
    }

    pub(crate) fn clear(&self) {
        for outbox in &self.outboxes {
            *outbox.lock() = Outbox::new();
        }
    }
}
