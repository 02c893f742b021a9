//! Tells whether any key is blocked, so that requests need not check for blocks while none is.
//!
//! The store keeps the answer in the block list, which every block and unblock updates. The list
//! has three copies, which in a sharded store lie on different shards. A block must reach two and a
//! read must see two, so they always share a copy, and one dead shard stops neither.
//!
//! The read is the only poll that an instance makes, so it also asks whether overrides have changed.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::context::{Context, POLL_TTL, is_due, is_within};
use super::overrides::Overrides;
use super::store::{Outcome, Store, Watcher, verdicts_of};
use crate::block_list::UNLISTED;
use crate::{BlockListOp, Id, Limit, Micros, Op, SECOND, Step, Steps, Verdict};

/// The partitions of the list's copies: the first, the middle and the last. They are part of stored
/// format 1, as is the digest of zeros.
const COPIES: [u32; 3] = [0, 32, 63];

/// The time between reads. The rest of [`POLL_TTL`] is for the next read's answer to arrive in.
const INTERVAL: Micros = 700_000;
/// A list that was emptied stays in the store for three minutes. So one that was there less than
/// this long ago, and is missing, has been lost.
const LOST_WITHIN: Micros = 120 * SECOND;

/// Lists the blocks that pass through it, and keeps what this instance knows of the list.
pub(super) struct BlockFlag<S> {
    inner: Arc<S>,
    /// The end of the last block. It changes only under the lock of `history`.
    until: AtomicU64,
    asked_at: AtomicU64,
    seen_at: AtomicU64,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    /// When this instance last blocked a key.
    blocked_at: Micros,
    /// Which copies the last read found to end too early.
    was_behind: [bool; COPIES.len()],
}

impl<S: Store> Store for BlockFlag<S> {
    type Error = S::Error;

    async fn run(
        self: &Arc<Self>,
        steps: &[Step],
        waiting_since: Option<Instant>,
    ) -> Outcome<Self::Error> {
        let mut all = Cow::from(steps);
        let updates = self.updates(steps);
        if !updates.is_empty() {
            all.to_mut().extend(updates);
        }
        let mut failure = match self.inner.run(&all, waiting_since).await {
            Ok(mut reply) => {
                reply.verdicts.truncate(steps.len());
                return Ok(reply);
            }
            Err(failure) => failure,
        };
        if let Some(mut reply) = failure.partial.take() {
            let (own, updates) = reply.verdicts.split_at(steps.len());
            let is_complete = !updates.is_empty()
                && own.iter().all(Verdict::is_known)
                && lists_every_block(steps, updates);
            reply.verdicts.truncate(steps.len());
            if is_complete {
                return Ok(*reply);
            }
            failure.partial = Some(reply);
        }
        Err(failure)
    }

    fn send(self: &Arc<Self>, mut steps: Steps, watcher: Option<Watcher>) {
        steps.extend(self.updates(&steps));
        self.inner.send(steps, watcher);
    }

    fn context(&self) -> &Arc<Context> {
        self.inner.context()
    }
}

impl<S: Store> BlockFlag<S> {
    pub(super) fn new(inner: Arc<S>) -> Arc<Self> {
        Arc::new(Self {
            inner,
            until: AtomicU64::new(0),
            asked_at: AtomicU64::new(0),
            seen_at: AtomicU64::new(0),
            history: Mutex::default(),
        })
    }

    /// Returns true unless a recent read showed that nothing is blocked. If a read is due, one
    /// caller starts it.
    #[inline]
    pub(super) fn is_set<R: Store>(self: &Arc<Self>, overrides: &Arc<Overrides<R>>) -> bool {
        let context = self.context();
        let now = context.clock.now();
        if is_due(&self.asked_at, INTERVAL, now) {
            context.start(self.clone().read(overrides.clone(), now));
        }
        !is_within(POLL_TTL, self.seen_at.load(SeqCst), now) || now < self.until.load(SeqCst)
    }

    /// Reads the list. If that fails, the flag goes stale, and requests check for blocks.
    async fn read<R: Store>(self: Arc<Self>, overrides: Arc<Overrides<R>>, asked_at: Micros) {
        let (poll, latest) = Overrides::<R>::poll();
        let steps: Steps = on_each_copy(BlockListOp::Read).chain([poll]).collect();
        let outcome = self.inner.run(&steps, None).await;
        let copies = verdicts_of(&outcome)
            .get(..COPIES.len())
            .unwrap_or_default();
        let repairs = self.record(copies, asked_at, self.context().clock.now());
        if !repairs.is_empty() {
            self.inner.send(repairs, None);
        }
        overrides.follow(&latest, asked_at).await;
    }

    /// Records what a read found. Returns the steps that restore the copies that end too early, as
    /// when a shard restarts and the blocks on the others live on.
    fn record(&self, found: &[Verdict], asked_at: Micros, now: Micros) -> Steps {
        let mut history = self.history.lock();
        let copies = || found.iter().filter(|copy| copy.is_known());
        let longest = copies().map(|copy| copy.reset).max().unwrap_or(0);
        let until = if longest == 0 { 0 } else { now + longest };

        let last_known_at = self.seen_at.load(SeqCst).max(history.blocked_at);
        let is_lost =
            copies().all(|copy| copy.used == 0) && is_within(LOST_WITHIN, last_known_at, now);
        let may_miss_own_block = asked_at < history.blocked_at + SECOND;
        if is_quorum(found) && !is_lost && !may_miss_own_block {
            self.until.store(until, SeqCst);
        } else {
            self.until.fetch_max(until, SeqCst);
        }
        if is_quorum(found) {
            self.seen_at.store(asked_at, SeqCst);
        }

        let span = self.until.load(SeqCst).saturating_sub(now);
        let mut repairs = Steps::new();
        let ticket = UNLISTED;
        let steps = on_each_copy(BlockListOp::Add { ticket, span });
        for ((repair, copy), was_behind) in steps.zip(found).zip(&mut history.was_behind) {
            // Without the margin, instances would keep extending the list by each other's latency.
            let is_behind = copy.is_known() && span > copy.reset + SECOND;
            // One read can catch a block or an unblock that has reached only some copies.
            if is_behind && *was_behind {
                repairs.push(repair);
            }
            *was_behind = is_behind && !may_miss_own_block;
        }
        repairs
    }

    /// Returns the steps that list the blocks and unblocks among these.
    #[inline]
    fn updates(&self, steps: &[Step]) -> Vec<Step> {
        let mut updates = Vec::new();
        for op in steps.iter().filter_map(Step::block_list_op) {
            if let BlockListOp::Add { span, .. } = op {
                let mut history = self.history.lock();
                history.blocked_at = self.context().clock.now();
                self.until.fetch_max(history.blocked_at + span, SeqCst);
            }
            updates.extend(on_each_copy(op));
        }
        updates
    }
}

/// Whether every block among `steps` has reached most of the copies. `updates` are the verdicts of
/// the steps that [`BlockFlag::updates`] added. An unblock needs no copy: a list that
/// misses it only ends too late.
fn lists_every_block(steps: &[Step], updates: &[Verdict]) -> bool {
    let ops = steps.iter().filter_map(Step::block_list_op);
    ops.zip(updates.chunks(COPIES.len()))
        .all(|(op, copies)| matches!(op, BlockListOp::Remove { .. }) || is_quorum(copies))
}

fn is_quorum(copies: &[Verdict]) -> bool {
    copies.iter().filter(|copy| copy.is_known()).count() > COPIES.len() / 2
}

fn on_each_copy(op: BlockListOp) -> impl Iterator<Item = Step> {
    let (digest, op) = ([0, 0], Op::BlockList(op));
    COPIES
        .into_iter()
        .map(move |group| Step::new(Id { digest, group }, Limit::Block, op))
}
