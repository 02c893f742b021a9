//! Keeps what this instance counted in its store's place, until the store has it.
//!
//! It is a backlog, as another region has. So each update arrives at most once, and counts from
//! when it happened. Failures travel as failures, and the store works out the locks.

use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use smallvec::SmallVec;

use crate::shared::backlog::{Backlog, Update};
use crate::shared::bounded_map::BoundedMap;
use crate::shared::stack::{Blocks, SharedStore};
use crate::shared::store::Store;
use crate::{Id, Limit, Micros, Op, Step, Ticket, Verdict};

/// Attempts under further counters are not written back.
const MAX_HELD_KEYS: usize = 262_144;

/// Dropping it waits a little for what the store is still owed.
pub(super) struct WriteBack<R: Store> {
    /// It sends through the part that lists blocks, so that other instances look for them.
    pub(super) backlog: Arc<Backlog<Blocks<R>>>,
    /// The running attempts that the store does not know of.
    holds: BoundedMap<Id, SmallVec<[Ticket; 2]>>,
}

impl<R: Store> WriteBack<R> {
    pub(super) fn new(shared: &SharedStore<R>) -> Self {
        let context = shared.remote().context();
        let backlog = Backlog::new("this region's", shared.blocks.clone(), context);
        backlog.is_open.store(true, SeqCst);
        let weak = Arc::downgrade(&backlog);
        let _ = context.on_missed.set(Box::new(move |step, now| {
            weak.upgrade().inspect(|it| take_over(it, step, now));
        }));
        let holds = BoundedMap::new(MAX_HELD_KEYS);
        Self { backlog, holds }
    }

    /// Returns whether the store lacks usage, failures or running attempts of this counter.
    #[inline]
    pub(super) fn is_owed(&self, id: Id) -> bool {
        self.holds.with(id, |_| ()).is_some() || self.backlog.has(id)
    }

    /// Returns whether a step amends something that the store has not been told of.
    pub(super) fn must_carry(&self, step: &Step) -> bool {
        match step.op {
            Op::Settle { ticket, .. } => {
                self.holds.with(step.id, |held| held.contains(&ticket)) == Some(true)
            }
            Op::Refund { .. } => self.is_owed(step.id),
            _ => false,
        }
    }

    /// Drops what is owed under each counter that one of these steps resets.
    pub(super) fn forget_reset(&self, steps: &[Step]) {
        for step in steps.iter().filter(|step| step.op == Op::Reset) {
            self.backlog.forget(step.id);
        }
    }

    /// Queues what these steps did here, as [`Update::of_steps`] describes.
    pub(super) fn record(&self, steps: &[Step], verdicts: &[Verdict], now: Micros) {
        Update::of_steps(steps, verdicts, now).for_each(|update| self.backlog.push(&update));
        for (place, step) in steps.iter().enumerate() {
            let has_taken = verdicts.get(place).is_some_and(|it| it.taken > 0);
            match step.op {
                // The renewal of slots brings those to the store.
                _ if matches!(step.limit, Limit::InFlight { .. }) => {}
                Op::Reserve { ticket } if has_taken => {
                    let add = |held: &mut SmallVec<_>| held.push(ticket);
                    self.holds.with_or_insert(step.id, SmallVec::new, add);
                }
                Op::Settle { ticket, .. } => {
                    self.holds.remove_if(step.id, |held| {
                        held.retain(|other| *other != ticket);
                        held.is_empty()
                    });
                }
                _ => {}
            }
        }
    }
}

impl<R: Store> Drop for WriteBack<R> {
    fn drop(&mut self) {
        self.backlog.finish(Instant::now());
    }
}

/// Queues a step that has waited for the store in vain, if it corrects a cost, blocks a key or resets
/// one. A hold needs nothing, since it lapses.
fn take_over<R: Store>(backlog: &Arc<Backlog<Blocks<R>>>, step: &Step, now: Micros) {
    if let Op::Overdraw { .. } | Op::Refund { .. } | Op::Block { .. } | Op::Reset = step.op {
        for update in Update::of_steps(slice::from_ref(step), &[], now) {
            backlog.push(&update.of_own_charge());
        }
    }
}
