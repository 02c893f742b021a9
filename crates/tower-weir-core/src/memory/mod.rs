//! The memory store: sharded, capped and self-cleaning.

mod blocks;
mod shard;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use self::blocks::Blocks;
use self::shard::Shard;
use crate::{Answer, Charge, Clock, Id, Micros, Reply, SECOND, State, Step, Verdict};

/// The most keys in a shard. A larger store has more shards, not larger ones, so growing, sweeping
/// and evicting never pause for longer than one shard of this size takes.
const SHARD_KEYS: usize = 4096;

/// How long the sweep takes to visit every shard, given enough requests to drive it.
const SWEEP_ROUND: Micros = 10 * SECOND;

/// Keeps counters in this process.
///
/// Ids are used as hashes, so they must come from a hash whose key clients do not know.
///
/// The clock is read before a shard is locked, so requests can reach a key slightly out of order.
/// [`State`] allows for that: it never treats the time as earlier than its own.
pub struct MemoryStore {
    shards: Box<[Padded]>,
    clock: Clock,
    /// When the next shard is due to be swept.
    sweep_due: AtomicU64,
    sweeps: AtomicU64,
    blocks: Blocks,
}

/// Keeps each lock on a cache line of its own.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

/// The shards that one request holds, by rising index.
#[derive(Default)]
struct LockedShards<'a>(SmallVec<[(usize, MutexGuard<'a, Shard>); 4]>);

impl<'a> LockedShards<'a> {
    /// Locks the shards that hold `ids`. Every request locks in rising order, so none can deadlock.
    #[inline(always)]
    fn lock(&mut self, store: &'a MemoryStore, ids: impl Iterator<Item = Id> + Clone) {
        let indexes = ids.map(|id| store.shard_of(id));
        let mut lowest = 0;
        while let Some(index) = indexes.clone().filter(|&index| index >= lowest).min() {
            self.0.push((index, store.shards[index].0.lock()));
            lowest = index + 1;
        }
    }

    #[inline(always)]
    fn shard(&mut self, index: usize) -> &mut Shard {
        let locked = self.0.as_mut_slice();
        let place = locked.iter().take_while(|(held, _)| *held < index).count();
        &mut locked[place].1
    }
}

impl MemoryStore {
    /// Creates a store that holds at most `max_keys` keys. Zero is treated as one.
    pub fn new(max_keys: usize, clock: Clock) -> Self {
        let max_keys = max_keys.max(1);
        let count = max_keys.div_ceil(SHARD_KEYS);
        Self {
            shards: (0..count)
                .map(|_| Padded(Mutex::new(Shard::new(max_keys / count))))
                .collect(),
            sweep_due: AtomicU64::new(clock.now()),
            clock,
            sweeps: AtomicU64::new(0),
            blocks: Blocks::default(),
        }
    }

    /// Runs the steps of one request.
    #[inline]
    pub fn run(&self, steps: &[Step]) -> Reply {
        if let [step] = steps {
            let (now, verdict) = self.run_one(step);
            return Reply {
                now,
                verdicts: [verdict].into_iter().collect(),
            };
        }
        self.run_at(steps, self.clock.now())
    }

    /// Runs a request of one step, with one look-up. Returns the time and the verdict.
    #[inline]
    fn run_one(&self, step: &Step) -> (Micros, Verdict) {
        let now = self.clock.now();
        let mut shard = self.shards[self.shard_of(step.id)].0.lock();
        let verdict = shard.update(step.id, now, |state| {
            let answer = state.judge(step, now);
            state.apply(step, answer, true, now)
        });
        self.blocks.record(step, now);
        drop(shard);
        self.sweep_if_due(now);
        (now, verdict)
    }

    /// Runs a request whose steps are all charges, fills in their blank `verdicts`, and returns the time.
    #[inline(always)]
    pub fn charge<const N: usize>(
        &self,
        charges: &[Charge<'_>; N],
        verdicts: &mut [Verdict; N],
    ) -> Micros {
        let now = self.clock.now();
        if let ([charge], [verdict]) = (&charges[..], &mut verdicts[..]) {
            let mut shard = self.shards[self.shard_of(charge.id)].0.lock();
            shard.update(
                charge.id,
                now,
                #[inline(always)]
                |state| {
                    verdict.answer = charge.judge(state, now);
                    charge.apply(state, verdict, verdict.answer == Answer::Admit, now);
                },
            );
        } else {
            self.charge_together(charges, verdicts, now);
        }
        self.sweep_if_due(now);
        now
    }

    #[inline(always)]
    fn charge_together<const N: usize>(
        &self,
        charges: &[Charge<'_>; N],
        verdicts: &mut [Verdict; N],
        now: Micros,
    ) {
        let mut locked = LockedShards::default();
        locked.lock(self, charges.iter().map(|charge| charge.id));
        let (mut positions, mut admitted) = ([None; N], true);
        for (index, charge) in charges.iter().enumerate() {
            let shard = locked.shard(self.shard_of(charge.id));
            positions[index] = shard.find(charge.id);
            verdicts[index].answer = match positions[index] {
                Some(position) => charge.judge(shard.state_at(position, now), now),
                None => charge.judge(&mut State::default(), now),
            };
            admitted &= verdicts[index].answer == Answer::Admit;
        }
        // New keys come last, since storing one can move the others.
        for (index, charge) in charges.iter().enumerate() {
            if let Some(position) = positions[index] {
                let state = locked
                    .shard(self.shard_of(charge.id))
                    .state_at(position, now);
                charge.apply(state, &mut verdicts[index], admitted, now);
            }
        }
        for index in (0..N).filter(|&index| positions[index].is_none()) {
            let (charge, verdict) = (&charges[index], &mut verdicts[index]);
            let shard = locked.shard(self.shard_of(charge.id));
            shard.update(charge.id, now, |state| {
                charge.apply(state, verdict, admitted, now);
            });
        }
    }

    /// Runs the steps of one request at the time `now`.
    pub(crate) fn run_at(&self, steps: &[Step], now: Micros) -> Reply {
        let mut locked = LockedShards::default();
        locked.lock(self, steps.iter().map(|step| step.id));

        let mut reply = Reply {
            now,
            ..Reply::default()
        };
        let mut admitted = true;
        for step in steps {
            let shard = locked.shard(self.shard_of(step.id));
            let answer = shard.update(step.id, now, |state| state.judge(step, now));
            admitted &= !step.vetoes(answer);
            reply.verdicts.push(Verdict {
                answer,
                ..Verdict::default()
            });
        }
        let mut share = 0;
        for (step, verdict) in steps.iter().zip(&mut reply.verdicts) {
            let shard = locked.shard(self.shard_of(step.id));
            *verdict = shard.update(step.id, now, |state| {
                state.apply_with_share(step, verdict.answer, admitted, now, &mut share)
            });
            self.blocks.record(step, now);
        }
        drop(locked);
        self.sweep_if_due(now);
        reply
    }

    /// Runs `change` on one key's state.
    pub(crate) fn update<T>(&self, id: Id, now: Micros, change: impl FnOnce(&mut State) -> T) -> T {
        let shard = &self.shards[self.shard_of(id)].0;
        let result = shard.lock().update(id, now, change);
        self.sweep_if_due(now);
        result
    }

    /// Returns whether any key may be blocked. While none is, requests need not check.
    #[inline]
    pub fn may_hold_blocks(&self) -> bool {
        self.blocks.may_be_live()
    }

    /// Returns how many keys are stored, and how many have been evicted to make room.
    pub fn size(&self) -> (u64, u64) {
        self.shards.iter().fold((0, 0), |(keys, evictions), shard| {
            let shard = shard.0.lock();
            (keys + shard.len() as u64, evictions + shard.evictions())
        })
    }

    /// Returns the store's current time.
    pub fn now(&self) -> Micros {
        self.clock.now()
    }

    #[inline]
    fn shard_of(&self, id: Id) -> usize {
        ((u64::from(id.group) * self.shards.len() as u64) >> 32) as usize
    }

    /// Sweeps one shard if a sweep is due. Requests call this, so the store needs no thread.
    #[inline]
    fn sweep_if_due(&self, now: Micros) {
        let due = self.sweep_due.load(Relaxed);
        // A sweep is never due more than a round ahead, unless the clock has stepped back.
        if now >= due || due - now > 2 * SWEEP_ROUND {
            self.sweep(due, now);
        }
    }

    #[cold]
    fn sweep(&self, due: Micros, now: Micros) {
        // After a quiet spell the sweep is up to a round behind, and each request catches it up.
        let count = self.shards.len() as u64;
        let next = due.clamp(now.saturating_sub(SWEEP_ROUND), now) + (SWEEP_ROUND / count).max(1);
        if self
            .sweep_due
            .compare_exchange(due, next, Relaxed, Relaxed)
            .is_ok()
        {
            let index = self.sweeps.fetch_add(1, Relaxed) % count;
            self.shards[index as usize].0.lock().sweep(now);
            self.blocks.sweep(now);
        }
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("clock", &self.clock)
            .finish_non_exhaustive()
    }
}
