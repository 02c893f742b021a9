//! What this instance knows of a shared store's counters.
//!
//! A counter has up to two keys here. Its *whole* is what the store last said, and all that this
//! instance has added since. Its *share* counts only what this instance admitted in the store's
//! place, against its part of what the others' usage had left. A request must fit both. So a caller
//! who was spent gets nothing, and all instances together admit at most one more limit.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use smallvec::SmallVec;

use crate::{
    Answer, Clock, Detail, Id, Limit, MemoryStore, Micros, Op, Reply, Step, Steps, Verdict,
};

const STRIPES: usize = 4_096;

pub(super) const PEEK: Op = Op::Peek { cost: 1 };

/// Counts the changes to a stripe of counters. Replies are read in any order, so one may lower a
/// counter only if nothing has changed it since the store was asked.
pub(super) type Version = u32;

/// It runs on the shared store's time, so that both agree on windows and marks.
pub(super) struct Mirror {
    keys: MemoryStore,
    /// The store's ids may be unkeyed digests of what a client sent, so they are hashed again.
    hasher: RandomState,
    versions: Box<[AtomicU32]>,
    /// Whether any share has ever been counted.
    has_shares: AtomicBool,
}

/// Which store took the charges that a step corrects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Taker {
    Store,
    Mirror,
}

#[derive(Clone, Copy, Hash)]
enum Key {
    Whole(Id),
    Share(Id),
}

impl Mirror {
    pub(super) fn new(max_keys: usize, clock: Clock) -> Self {
        Self {
            keys: MemoryStore::new(max_keys, clock),
            hasher: RandomState::new(),
            versions: (0..STRIPES).map(|_| AtomicU32::new(0)).collect(),
            has_shares: AtomicBool::new(false),
        }
    }

    pub(super) fn size(&self) -> (u64, u64) {
        self.keys.size()
    }

    pub(super) fn version(&self, id: Id) -> Version {
        self.stripe(id).load(Relaxed)
    }

    /// Learns the store's verdict on a step. `asked_at` is the counter's version when the store was
    /// asked, or `None` if the verdict may leave out some of its usage.
    pub(super) fn learn(
        &self,
        step: &Step,
        verdict: &Verdict,
        now: Micros,
        asked_at: Option<Version>,
    ) {
        let whole = self.whole(step);
        let is_latest = self.keys.update(whole.id, now, |state| {
            let is_latest = asked_at == Some(self.stripe(step.id).fetch_add(1, Relaxed));
            state.learn(&whole, verdict, now, is_latest);
            is_latest
        });
        // The store's count now includes the share, so the next outage shares out what is left.
        if is_latest && self.has_shares.load(Relaxed) {
            let reset = Step::new(self.id(Key::Share(step.id)), whole.limit, Op::Reset);
            self.keys.run_at(&[reset], now);
        }
    }

    /// Decides a request, as one of `instances` that each decide alone.
    pub(super) fn decide(&self, steps: &[Step], instances: u64, now: Micros) -> Reply {
        let mut all: Steps = steps.iter().map(|step| self.whole(step)).collect();
        let mut places = SmallVec::<[usize; 4]>::new();
        if instances > 1 {
            self.has_shares.store(true, Relaxed);
            for (place, step) in steps.iter().enumerate() {
                if let Some(share) = self.share_of_the_rest(step, instances, now) {
                    all.push(share);
                    places.push(place);
                }
            }
        }
        let mut reply = self.run(steps, &all, now);
        let (wholes, shares) = reply.verdicts.split_at_mut(steps.len());
        for (place, share) in places.into_iter().zip(shares) {
            if !steps[place].is_advisory {
                wholes[place] = stricter(wholes[place], *share);
            }
        }
        reply.verdicts.truncate(steps.len());
        reply
    }

    /// Runs steps that cannot refuse a request.
    pub(super) fn amend(&self, steps: &[Step], taker: Taker, instances: u64, now: Micros) -> Reply {
        let mut all: Steps = steps.iter().map(|step| self.whole(step)).collect();
        if self.has_shares.load(Relaxed) {
            let changes_share = |step: &&Step| {
                taker == Taker::Mirror || matches!(step.op, Op::Settle { .. } | Op::Reset)
            };
            let share = |step: &Step| {
                // A bucket's refund is bounded by its size, and the charge may have been larger.
                let room = match step.op {
                    Op::Refund { .. } => step.limit.capacity(),
                    _ => 0,
                };
                self.share(step, with_room(step.limit.share(instances), room))
            };
            all.extend(steps.iter().filter(changes_share).map(share));
        }
        let mut reply = self.run(steps, &all, now);
        reply.verdicts.truncate(steps.len());
        reply
    }

    /// Runs the `local` steps that stand for `steps`.
    fn run(&self, steps: &[Step], local: &[Step], now: Micros) -> Reply {
        for step in steps {
            self.stripe(step.id).fetch_add(1, Relaxed);
        }
        self.keys.run_at(local, now)
    }

    /// Returns the step that holds a request to this instance's part of what the others have left.
    fn share_of_the_rest(&self, step: &Step, instances: u64, now: Micros) -> Option<Step> {
        match (step.op, &step.limit) {
            (_, Limit::Block | Limit::Surge(_)) | (Op::AwaitHolds { .. }, _) => return None,
            // It refuses nothing, but a success may subtract its failures from another share.
            (Op::Reserve { .. }, limit) if step.is_advisory => {
                return Some(self.share(step, limit.share(1)));
            }
            (Op::Overdraw { .. }, limit) if step.is_advisory => {
                return Some(self.share(step, limit.share(instances)));
            }
            _ if step.is_advisory => return None,
            _ => {}
        }
        let peeks = [
            self.whole(step),
            self.share(step, step.limit.share(instances)),
        ];
        let counts = self
            .keys
            .run_at(&peeks.map(|it| Step { op: PEEK, ..it }), now);
        let (whole, own) = (counts.verdicts[0], counts.verdicts[1]);
        // A distinct value that is counted already takes no room.
        if whole.value_mark() > 0 {
            return None;
        }
        let others = whole.used.saturating_sub(own.used);
        let limit = step.limit.after(others).share(instances);
        // A cost that is larger than the share passes while the share is unused, and counts in full.
        let cost = match step.op {
            Op::Peek { cost } => cost,
            op => op.cost().unwrap_or(0),
        };
        Some(self.share(step, with_room(limit, cost.min(step.limit.capacity()))))
    }

    fn whole(&self, step: &Step) -> Step {
        let limit = match &step.limit {
            // This form of it keeps its slots without renewals.
            cap @ Limit::InFlight { .. } => cap.share(1),
            limit => limit.clone(),
        };
        let id = self.id(Key::Whole(step.id));
        // A learned count does not say since when it runs, so no refund could be matched to it.
        Step {
            id,
            limit,
            charged_at: None,
            ..*step
        }
    }

    fn share(&self, step: &Step, limit: Limit) -> Step {
        let id = self.id(Key::Share(step.id));
        Step { id, limit, ..*step }
    }

    fn id(&self, key: Key) -> Id {
        let (Key::Whole(id) | Key::Share(id)) = key;
        let hash = self.hasher.hash_one(key);
        Id {
            digest: [hash, id.digest[1]],
            // The highest and the lowest bits place the key within its shard.
            group: (hash >> 24) as u32,
        }
    }

    fn stripe(&self, id: Id) -> &AtomicU32 {
        &self.versions[id.digest[0] as usize % STRIPES]
    }
}

/// Raises a rate's capacity to `room`, if it is lower.
fn with_room(mut limit: Limit, room: u64) -> Limit {
    if let Limit::Rate(rate) = &mut limit {
        rate.capacity = rate.capacity.max(room);
    }
    limit
}

/// Returns the verdict of a step that had to fit both a counter's whole and its share.
fn stricter(whole: Verdict, share: Verdict) -> Verdict {
    let answer = match (whole.answer, share.answer) {
        (Answer::Wait(first), Answer::Wait(second)) => Answer::Wait(first.max(second)),
        (Answer::Admit, answer) | (Answer::Held, answer @ Answer::Wait(_)) => answer,
        (answer, _) => answer,
    };
    let detail = match (whole.detail, share.detail) {
        // A leaky bucket's request waits for its turn in both.
        (Detail::Charged(first), Detail::Charged(second)) => Detail::Charged(first.max(second)),
        (detail, _) => detail,
    };
    Verdict {
        answer,
        remaining: whole.remaining.min(share.remaining),
        reset: whole.reset.max(share.reset),
        detail,
        ..whole
    }
}
