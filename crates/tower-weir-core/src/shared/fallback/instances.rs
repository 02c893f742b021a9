//! Counts the instances of a service that have had traffic lately.
//!
//! Each one adds its own random number to a set in the store, and reads how many the set holds.
//! Requests prompt that, so an idle instance sends nothing and drops out.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::shared::context::{Periodic, is_due};
use crate::shared::marker;
use crate::shared::store::Store;
use crate::{Id, Micros, Op, SECOND};

/// The second half of the digest that names a service's set. This is part of the stored format.
const INSTANCES: u64 = 3;

/// How long an instance counts after its last request.
const LIFETIME: Duration = Duration::from_secs(60);
/// The shortest time between two counts.
const INTERVAL: Micros = 2 * SECOND;
/// How often an instance that has just joined looks whether its second count is due.
const POLL: Duration = Duration::from_millis(100);

pub(super) struct Instances<R> {
    store: Arc<R>,
    /// The number that the app gave. Nothing is counted then.
    given: Option<u64>,
    /// The first half of the digest that names the set.
    pub(super) service: OnceLock<u64>,
    own_number: u64,
    count: AtomicU64,
    asked_at: AtomicU64,
    /// Whether the last count added this instance. Others may have been about to join too, as after
    /// a deployment or the loss of the set, so one more count follows even without traffic.
    has_just_joined: AtomicBool,
    second_count: Periodic,
}

impl<R: Store> Instances<R> {
    pub(super) fn new(store: &Arc<R>, given: Option<u64>) -> Arc<Self> {
        Arc::new_cyclic(|instances| Self {
            store: store.clone(),
            given,
            service: OnceLock::new(),
            own_number: marker::random_name()[0],
            count: AtomicU64::new(1),
            asked_at: AtomicU64::new(0),
            has_just_joined: AtomicBool::new(false),
            second_count: store.context().periodic(instances, POLL, Self::count_again),
        })
    }

    /// Returns the number of instances as last counted, which is at least 1.
    pub(super) fn count(&self) -> u64 {
        self.given.unwrap_or_else(|| self.count.load(SeqCst))
    }

    /// Starts a count, if one is due. It never waits.
    #[inline]
    pub(super) fn note_traffic(self: &Arc<Self>, now: Micros) {
        if self.given.is_none() && is_due(&self.asked_at, INTERVAL, now) {
            self.has_just_joined.store(false, SeqCst);
            self.store.context().start(self.clone().ask());
        }
    }

    async fn ask(self: Arc<Self>) {
        let join = Op::Charge { cost: 1 };
        let digest = [self.service.get().copied().unwrap_or(0), INSTANCES];
        let set = Id { digest, group: 0 };
        let steps = [marker::step(set, LIFETIME, self.own_number, join)];
        let Ok(reply) = self.store.run(&steps, None).await else {
            return;
        };
        let verdict = reply.verdicts[0];
        if verdict.taken > 0 {
            self.count.fetch_max(verdict.used, SeqCst);
            self.has_just_joined.store(true, SeqCst);
            self.second_count.wake();
        } else {
            self.count.store(verdict.used.max(1), SeqCst);
        }
    }

    /// Returns whether the second count is still to come.
    async fn count_again(self: Arc<Self>) -> bool {
        if self.has_just_joined.load(SeqCst) {
            self.note_traffic(self.store.context().clock.now());
        }
        self.has_just_joined.load(SeqCst)
    }
}
