//! Lets a request wait briefly for an in-flight slot that may be on its way back.
//!
//! A slot is released when its response ends, and nothing waits for the store to confirm that. So
//! the client's next request can reach the store through another instance before the release does.
//! Waiting here costs only requests that would be refused, where holding back the end of each
//! response would cost all of them a round trip.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::store::{Outcome, Store};
use crate::{Answer, Id, Limit, Op, Reply, Step};

/// The longest wait, unless half of the store's timeout is shorter.
const MAX_WAIT: Duration = Duration::from_millis(50);
/// The pause before the first look at the slots. Each later one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(1);

/// Past these, requests are refused at once, so that a flood costs the store little more.
const MAX_WAITERS: u64 = 256;
const MAX_WAITERS_PER_KEY: u64 = 16;

#[derive(Default)]
pub(super) struct SlotWait {
    /// How many requests are waiting for a slot of each key.
    waiters: Mutex<HashMap<Id, u64>>,
}

/// One request's place among those that wait. Dropping it leaves.
struct Waiter<'a> {
    waiters: &'a Mutex<HashMap<Id, u64>>,
    key: Id,
}

impl SlotWait {
    /// Calls `decide` again if the slots that `reply` shows to be missing come free in time.
    pub(super) async fn wait<S: Store, F: Future<Output = Outcome<S::Error>>>(
        &self,
        store: &Arc<S>,
        steps: &[Step],
        mut reply: Reply,
        decide: impl Fn() -> F,
    ) -> Outcome<S::Error> {
        let Some(_waiter) = missing_slots(steps, &reply).and_then(|slots| self.join(&slots[0]))
        else {
            return Ok(reply);
        };
        let context = store.context();
        let deadline = Instant::now() + MAX_WAIT.min(context.timeout / 2);
        while let Some(slots) = missing_slots(steps, &reply)
            && Instant::now() < deadline
        {
            let freed = context.timer(|| timeout_at(deadline, until_free(store, &slots)));
            if freed.await != Ok(true) {
                break;
            }
            // Another request may take the slot first.
            reply = decide().await?;
        }
        Ok(reply)
    }

    /// Returns `None` if too many wait already. No more need to than the key has slots.
    fn join(&self, slot: &Step) -> Option<Waiter<'_>> {
        let mut by_key = self.waiters.lock();
        let room = slot.limit.capacity().min(MAX_WAITERS_PER_KEY);
        if by_key.get(&slot.id).is_some_and(|&count| count >= room)
            || by_key.values().sum::<u64>() >= MAX_WAITERS
        {
            return None;
        }
        *by_key.entry(slot.id).or_default() += 1;
        Some(Waiter {
            waiters: &self.waiters,
            key: slot.id,
        })
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut by_key = self.waiters.lock();
        if let Some(count @ 2..) = by_key.remove(&self.key) {
            by_key.insert(self.key, count - 1);
        }
    }
}

/// Polls until each of these `peeks` would admit. Returns false if the store fails.
async fn until_free(store: &Arc<impl Store>, peeks: &[Step]) -> bool {
    let mut pause = FIRST_PAUSE;
    loop {
        store.context().timer(|| sleep(pause)).await;
        let Ok(Reply { verdicts, .. }) = store.run(peeks, None).await else {
            return false;
        };
        if verdicts.iter().all(|it| it.answer == Answer::Admit) {
            return true;
        }
        pause *= 2;
    }
}

/// Returns a peek at each key whose slots are all taken, if nothing else refused the request.
pub(super) fn missing_slots(steps: &[Step], reply: &Reply) -> Option<Vec<Step>> {
    let mut peeks = Vec::new();
    for (step, verdict) in steps.iter().zip(&reply.verdicts) {
        match (&step.limit, verdict.answer) {
            (_, answer) if !step.vetoes(answer) => {}
            (Limit::InFlight { .. }, Answer::Held) => {
                peeks.push(Step::new(step.id, step.limit.clone(), Op::Peek { cost: 1 }));
            }
            _ => return None,
        }
    }
    (!peeks.is_empty() && steps.iter().all(Step::only_asks)).then_some(peeks)
}
