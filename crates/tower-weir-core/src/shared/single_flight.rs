//! Lets requests wait for a call to the store that is under way, in place of making the same one.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::bounded_map::BoundedMap;
use super::context::Context;
use crate::Id;

const MAX_KEYS: usize = 16_384;

/// The calls that are under way, at most one for each key.
pub(super) struct SingleFlight {
    calls: BoundedMap<Id, watch::Sender<()>>,
    context: Arc<Context>,
}

/// Held by whoever makes the call. Dropping it wakes those who wait.
pub(super) struct Leader<'a> {
    calls: &'a BoundedMap<Id, watch::Sender<()>>,
    id: Id,
}

impl SingleFlight {
    pub(super) fn new(context: &Arc<Context>) -> Self {
        Self {
            calls: BoundedMap::new(MAX_KEYS),
            context: context.clone(),
        }
    }

    /// Makes the caller the leader for a key. Returns `None` if it has one, or there is no room.
    pub(super) fn start(&self, id: Id) -> Option<Leader<'_>> {
        let mut leader = None;
        let lead = || {
            let calls = &self.calls;
            leader = Some(Leader { calls, id });
            watch::Sender::new(())
        };
        self.calls.with_or_insert(id, lead, |_| ());
        leader
    }

    /// Waits for the call that is under way for a key, and returns whether there was one. A request
    /// spends at most the first fifth of its timeout on such waits, and then asks the store itself.
    pub(super) async fn wait(&self, id: Id, waiting_since: &mut Option<Instant>) -> bool {
        let Some(mut call) = self.calls.with(id, |call| call.subscribe()) else {
            return false;
        };
        let ended = self.context.timer(|| {
            let since = *waiting_since.get_or_insert_with(Instant::now);
            // Nothing is ever sent, so only the channel's closing ends this early.
            timeout_at(since + self.context.timeout / 5, call.changed())
        });
        let _ = ended.await;
        // Any further time went on waiting for the caller's own runtime, and is not the store's.
        let earliest = Instant::now().checked_sub(self.context.timeout / 5);
        *waiting_since = earliest.max(*waiting_since);
        true
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.calls.remove(self.id);
    }
}
