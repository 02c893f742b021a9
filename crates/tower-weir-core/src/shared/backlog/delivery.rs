//! Delivers a backlog's updates, each at most once.
//!
//! Every batch writes a *receipt* in the same request. If the reply is lost, the receipt
//! tells whether the batch ran. A call does nothing once its deadline has passed, so a batch that
//! has left no receipt by then never will, and can be sent again.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{thread, time};

use smallvec::smallvec;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::outbox::BATCH;
use super::queue::Backlog;
use super::update::{Change, Update};
use crate::shared::marker;
use crate::shared::store::{Store, verdicts_of};
use crate::{Id, Limit, Micros, Op, PARTITIONS, Step, Steps};

/// How often updates are sent.
const INTERVAL: Duration = Duration::from_millis(100);
/// Outboxes are swept on every tenth tick.
const TICKS_PER_SWEEP: u64 = 10;
/// The pause before a batch is tried again.
const PAUSE: Duration = Duration::from_millis(250);

/// How long [`Backlog::finish`] waits.
const LAST_WAIT: Duration = Duration::from_secs(2);

const RECEIPT_LIFETIME: Duration = Duration::from_secs(3_600);
/// A receipt that is missing after this long may have expired.
const RECEIPT_TRUSTED_FOR: Duration = Duration::from_secs(3_000);

/// What became of a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Applied,
    /// It ran, but the keys in other partitions that tell of its blocks and overrides may not show them.
    AppliedInPart,
    /// The store is full, so it ran only the updates that add nothing.
    Full,
    NotRun,
    Unknown,
}

impl<S: Store> Backlog<S> {
    /// Queues an update, and starts to deliver. It never waits, and any thread may call it.
    #[inline]
    pub(crate) fn push(self: &Arc<Self>, update: &Update) {
        self.outboxes[update.id.partition()].lock().push(update);
        if !self.is_running() && !self.is_running.swap(true, SeqCst) {
            let task = self.clone().run(self.home.unfinished.upgrade());
            self.store.context().runtime.spawn(task);
        }
    }

    /// Blocks until the store has all that it is owed, for at most two seconds from `since`, and
    /// then stops. It is for the drop of the backlog's owner, after which the process may end.
    pub(crate) fn finish(&self, since: time::Instant) {
        while self.len() > 0 && since.elapsed() < LAST_WAIT {
            thread::park_timeout(INTERVAL / 20);
        }
        self.is_finished.store(true, SeqCst);
        self.log_losses(self.len() as u64);
    }

    /// Delivers at each interval, until nothing is owed.
    async fn run(self: Arc<Self>, _unfinished: Option<Arc<()>>) {
        let (mut deliveries, mut is_busy) = (JoinSet::<usize>::new(), [false; PARTITIONS]);
        for tick in 1_u64.. {
            sleep(INTERVAL).await;
            if self.is_finished.load(SeqCst) || self.stop_if_idle() {
                return;
            }
            while let Some(Ok(partition)) = deliveries.try_join_next() {
                is_busy[partition] = false;
            }
            let is_open = self.is_open.load(SeqCst);
            for (partition, outbox) in self.outboxes.iter().enumerate() {
                let mut outbox = outbox.lock();
                if tick.is_multiple_of(TICKS_PER_SWEEP) {
                    outbox.sweep(self.home.store_now());
                }
                if is_open && outbox.len() > 0 && !is_busy[partition] {
                    is_busy[partition] = true;
                    deliveries.spawn(self.clone().deliver(partition));
                }
            }
        }
    }

    /// Returns whether the running task must end.
    fn stop_if_idle(&self) -> bool {
        if self.len() > 0 {
            return false;
        }
        self.log_losses(0);
        self.is_running.store(false, SeqCst);
        // An update that came just now has found the task still running.
        self.len() == 0 || self.is_running.swap(true, SeqCst)
    }

    fn log_losses(&self, abandoned: u64) {
        let lost = self.totals().lost();
        let updates = abandoned + lost.saturating_sub(self.logged_losses.swap(lost, SeqCst));
        if updates > 0 {
            tracing::warn!(store = %self.name, updates, "a store has missed some updates for good");
        }
    }

    /// Returns whether the server of a partition answers. It is asked only if the last call failed.
    ///
    /// The fate of a batch that is sent to a dead server is unknown until that returns, and a long
    /// outage outlasts the receipt.
    async fn answers(&self, partition: usize) -> bool {
        let has_failed = self.error.lock().is_some();
        let peek = [self.receipt(partition, Op::Peek { cost: 1 })];
        !has_failed || self.ask(&peek).await.is_ok()
    }

    /// Delivers a batch, and goes straight on to the next for as long as they are full. Returns the
    /// partition.
    async fn deliver(self: Arc<Self>, partition: usize) -> usize {
        let outbox = &self.outboxes[partition];
        let take_batch = || outbox.lock().take_batch(self.home.store_now());
        while self.answers(partition).await
            && let Some(batch) = take_batch()
        {
            let is_full = batch.len() == BATCH;
            let fate = self.send(partition, &batch).await;
            if fate != Fate::Applied {
                sleep(PAUSE).await;
            }
            self.settle(partition, batch, fate);
            if !is_full {
                break;
            }
        }
        partition
    }

    async fn send(&self, partition: usize, batch: &[Update]) -> Fate {
        let context = self.store.context();
        self.last_mark.fetch_max(context.store_now(), SeqCst);
        let mark = self.last_mark.fetch_add(1, SeqCst) + 1;
        let mut steps: Steps =
            smallvec![self.receipt(partition, Op::RecordUsage { cost: 1, at: mark })];
        let (now, skew) = (self.home.store_now(), self.skew.load(SeqCst));
        for update in batch {
            update.push_steps(&mut steps, now, skew);
        }

        let sent = Instant::now();
        let outcome = self.ask(&steps).await;
        let receipt = verdicts_of(&outcome).first().filter(|it| it.is_known());
        match (&outcome, receipt) {
            (Ok(reply), _) => {
                // Usage stops at the bound on debt, so some of it may not have been recorded.
                for (step, verdict) in steps.iter().zip(&reply.verdicts) {
                    if matches!(&step.limit, Limit::Rate(it) if verdict.used >= it.max_usage()) {
                        let mut outbox = self.outboxes[partition].lock();
                        let capped = batch.iter().filter(|update| update.id == step.id);
                        capped.for_each(|update| outbox.record_loss(update));
                    }
                }
                Fate::Applied
            }
            // The receipt says nothing of keys that had calls of their own.
            (Err(failure), _) if failure.ran_apart => Fate::Unknown,
            (_, Some(receipt)) if receipt.value_mark() >= mark => Fate::AppliedInPart,
            (_, Some(_)) => Fate::Full,
            (_, None) => self.look_for_receipt(partition, mark, sent).await,
        }
    }

    async fn look_for_receipt(&self, partition: usize, mark: Micros, sent: Instant) -> Fate {
        let peek = [self.receipt(partition, Op::Peek { cost: 1 })];
        while sent.elapsed() < RECEIPT_TRUSTED_FOR {
            let is_past_deadline = sent.elapsed() > self.store.context().timeout + PAUSE;
            // A full store stores no receipt. If its reply is lost too, its refunds are sent again.
            match self.ask(&peek).await {
                Ok(reply) if reply.verdicts[0].value_mark() >= mark => return Fate::AppliedInPart,
                Ok(_) if is_past_deadline => return Fate::NotRun,
                Ok(_) | Err(_) => sleep(PAUSE).await,
            }
        }
        Fate::Unknown
    }

    fn settle(&self, partition: usize, mut batch: Vec<Update>, fate: Fate) {
        let must_resend = |update: &mut Update| match fate {
            Fate::Applied => false,
            Fate::AppliedInPart => matches!(update.change, Change::Block | Change::Overrides),
            Fate::Full => update.adds(),
            Fate::NotRun => true,
            Fate::Unknown => update.is_repeatable(),
        };
        let unsent = batch.extract_if(.., must_resend).collect();
        let mut outbox = self.outboxes[partition].lock();
        outbox.end_batch(unsent);
        if fate == Fate::Unknown {
            outbox.totals.unconfirmed += batch.len() as u64;
            batch.iter().for_each(|update| outbox.record_loss(update));
        } else {
            outbox.totals.delivered += batch.len() as u64;
        }
    }

    fn receipt(&self, partition: usize, op: Op) -> Step {
        let (digest, group) = (self.receipts, partition as u32);
        marker::step(Id { digest, group }, RECEIPT_LIFETIME, 1, op)
    }
}
