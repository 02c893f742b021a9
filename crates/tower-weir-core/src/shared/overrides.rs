//! Keeps an instance's table of overrides in step with the store.
//!
//! Each partition's entries are records in a [journal](crate::journal), so an instance reads only
//! what is new. A write also puts its stamp in two tiny keys: the partition's *head*, and the one
//! *latest* stamp of the store.
//!
//! While there is traffic, the block flag's poll reads the latest stamp. If that has changed, the
//! heads tell which journals to read. An instance that has not polled lately adds *guards* to each
//! request. A guard refuses the request if a head has moved, and the request is then planned again.
//! It shares its partition with the counter that it guards, so the two are decided together on a
//! sharded store too, and nothing is charged under an outdated limit.

use std::array;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::context::{POLL_TTL, is_within};
use super::marker::random_name;
use super::store::{Store, verdicts_of};
use crate::journal::{Exchange, JournalOp, Position};
use crate::overrides::{Entry, RECORD_SIZE, Table, Value};
use crate::{Answer, Id, Limit, Micros, Op, PARTITIONS, SECOND, Step, Steps, Verdict};

// The digests of the keys. They are part of the stored format.
const JOURNAL: [u64; 2] = [0, 4];
const HEAD: [u64; 2] = [0, 5];
const LATEST: Id = id([0, 6], 0);

const READ: Op = Op::Peek { cost: 0 };
const GUARD: Op = Op::Charge { cost: 0 };

/// A journal is compacted once it has twice the records that it needs, and this many more.
const SPARE_RECORDS: usize = 64;

/// Where a journal and its head are written apart, one writer's head can land after another's whole
/// write, and hide it from whoever read the journal between the two. So a journal that had news is
/// read once more, after this long.
const SETTLING: Micros = SECOND / 2;

/// An instance's copy of the overrides in a shared store.
#[derive(Debug)]
pub struct Overrides<R> {
    remote: Arc<R>,
    table: Arc<Table>,
    partitions: [Partition; PARTITIONS],
    /// Whoever holds this lock brings the whole table up to date.
    latest: Mutex<Latest>,
    /// When the whole table was last known to be up to date.
    seen_at: AtomicU64,
}

#[derive(Debug, Default)]
struct Partition {
    /// Whoever holds this lock reads the journal.
    position: Mutex<Position>,
    /// The position's stamp, for those who must not wait.
    stamp: AtomicU64,
    /// When a guard last had the journal read.
    seen_at: AtomicU64,
    /// When the journal is to be read whatever its head says, or zero.
    reread_at: AtomicU64,
}

#[derive(Debug, Default)]
struct Latest {
    stamp: u64,
    /// When that stamp was first seen.
    changed_at: Micros,
    /// On a sharded store a stamp may arrive ahead of its record. So the heads are read again at this
    /// time, each time after twice as long.
    recheck_at: Option<Micros>,
}

impl<R: Store> Overrides<R> {
    pub(super) fn new(remote: Arc<R>) -> Arc<Self> {
        Arc::new(Self {
            remote,
            table: Arc::default(),
            partitions: array::from_fn(|_| Partition::default()),
            latest: Mutex::default(),
            seen_at: AtomicU64::new(0),
        })
    }

    /// Returns the table.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Returns the guards that a request with these steps needs. As a rule there are none.
    #[inline]
    pub fn guards(&self, steps: &[Step]) -> Vec<Step> {
        let mut guards: Vec<Step> = Vec::new();
        if self.is_fresh() {
            return guards;
        }
        let can_be_overridden = |step: &&Step| {
            matches!(
                step.limit,
                Limit::Rate(_) | Limit::InFlight { .. } | Limit::Distinct(_)
            )
        };
        for index in steps
            .iter()
            .filter(can_be_overridden)
            .map(|it| it.id.partition())
        {
            let is_guarded = guards.iter().any(|guard| guard.id.partition() == index);
            if !is_guarded && !self.is_recent(&self.partitions[index].seen_at) {
                guards.push(self.check_head(index, GUARD));
            }
        }
        guards
    }

    /// Reads the journals whose guards have refused, and returns whether any has. Those partitions
    /// then need no guard for a while, even if the read fails, so the request is decided next time.
    pub async fn heed(&self, guards: &[Step], verdicts: &[Verdict]) -> bool {
        let reads = moved(guards, verdicts).map(async |index| {
            let partition = &self.partitions[index];
            let mut position = partition.position.lock().await;
            if !self.is_recent(&partition.seen_at) {
                let _ = self.read_after(&[], index, &mut position).await;
                partition.seen_at.store(self.clock(), SeqCst);
            }
        });
        !join_all(reads).await.is_empty()
    }

    /// Returns whether the whole table was up to date less than a second ago.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.is_recent(&self.seen_at)
    }

    /// Brings the whole table up to date.
    ///
    /// # Errors
    ///
    /// If the store fails. Part of the table may have been read all the same.
    pub async fn refresh(&self) -> Result<(), R::Error> {
        let (asked_at, (step, poll)) = (self.clock(), Self::poll());
        self.run(&[step]).await?;
        self.catch_up(&mut *self.latest.lock().await, &poll, asked_at)
            .await
    }

    /// Brings one partition up to date, before a change to it.
    ///
    /// # Errors
    ///
    /// If the store fails, even only on the shard of the latest stamp. A change could not move that
    /// stamp, so other instances might never notice it.
    pub async fn read(&self, index: usize) -> Result<(), R::Error> {
        let mut position = self.partitions[index].position.lock().await;
        self.read_after(&[Self::poll().0], index, &mut position)
            .await
    }

    /// Stores entries that share a partition, and reads them back. `pass_on` is given the steps that
    /// stand for the write, if other regions must be told of it.
    ///
    /// # Errors
    ///
    /// If the store fails, in which case it may have them all the same.
    pub async fn write(
        &self,
        index: usize,
        entries: &[Entry],
        pass_on: impl Fn(&[Step]),
    ) -> Result<(), R::Error> {
        let records = entries.iter().flat_map(|entry| entry.to_record(0));
        let exchange = Exchange::writing(Position::default(), records.collect());
        let steps = [exchange.step(id(JOURNAL, index), Op::Journal(JournalOp::Append))];
        // If the reply is lost, a second try finds nothing to remove. So a removal cannot wait for it.
        let is_removal = entries.iter().all(|entry| entry.value() == Value::Removed);
        if is_removal {
            pass_on(&steps);
        }
        let mut position = self.partitions[index].position.lock().await;
        self.read_after(&appending(index, &exchange), index, &mut position)
            .await?;
        if !is_removal {
            pass_on(&steps);
        }
        Ok(())
    }

    /// Returns the step that reads the latest stamp, and where its answer will be.
    pub(super) fn poll() -> (Step, Arc<Exchange>) {
        let exchange = Exchange::reading(Position::default());
        (exchange.step(LATEST, READ), exchange)
    }

    /// Acts on the answer to a [`poll`](Self::poll), unless an earlier one is still being acted on.
    /// If that fails, the table goes stale, and requests carry guards.
    pub(super) async fn follow(&self, poll: &Exchange, asked_at: Micros) {
        if let Ok(mut latest) = self.latest.try_lock() {
            let _ = self.catch_up(&mut latest, poll, asked_at).await;
        }
    }

    async fn catch_up(
        &self,
        latest: &mut Latest,
        poll: &Exchange,
        asked_at: Micros,
    ) -> Result<(), R::Error> {
        let Some(Position { stamp, .. }) = poll.end() else {
            return Ok(());
        };
        if stamp != latest.stamp {
            (latest.stamp, latest.changed_at, latest.recheck_at) = (stamp, asked_at, Some(0));
        }
        if latest.recheck_at.is_some_and(|at| asked_at >= at) {
            let heads: Steps = (0..PARTITIONS)
                .map(|it| self.check_head(it, READ))
                .collect();
            let outcome = self.remote.run(&heads, None).await;
            // One at a time, so that a large table does not hold up requests.
            for index in moved(&heads, verdicts_of(&outcome)) {
                let mut position = self.partitions[index].position.lock().await;
                self.read_after(&[], index, &mut position).await?;
            }
            outcome.map_err(|failure| failure.error)?;
            latest.recheck_at = Some(asked_at + asked_at.saturating_sub(latest.changed_at));
        }
        for (index, partition) in self.partitions.iter().enumerate() {
            if (1..=asked_at).contains(&partition.reread_at.load(SeqCst)) {
                let mut position = partition.position.lock().await;
                self.read_after(&[], index, &mut position).await?;
            }
        }
        self.seen_at.store(asked_at, SeqCst);
        Ok(())
    }

    /// Runs `steps`, and in the same request reads what a journal has beyond `position`.
    async fn read_after(
        &self,
        steps: &[Step],
        index: usize,
        position: &mut Position,
    ) -> Result<(), R::Error> {
        let exchange = Exchange::reading(*position);
        let (read, asked_at) = (exchange.step(id(JOURNAL, index), READ), self.clock());
        self.run(&[steps, &[read]].concat()).await?;
        let Some((unread, end)) = exchange.unread.get().zip(exchange.end()) else {
            return Ok(());
        };
        let (records, now) = (
            unread.bytes.as_chunks().0,
            self.remote.context().store_now(),
        );
        let entries = records.iter().filter_map(Entry::from_record);
        self.table.merge(index, entries, unread.is_whole, now);
        let partition = &self.partitions[index];
        if end.stamp != position.stamp {
            partition.reread_at.store(self.clock() + SETTLING, SeqCst);
        } else if asked_at >= partition.reread_at.load(SeqCst) {
            partition.reread_at.store(0, SeqCst);
        }
        *position = end;
        partition.stamp.store(end.stamp, SeqCst);

        let length = end.length as usize;
        let is_bloated = length / RECORD_SIZE > 2 * self.table.len_of(index) + SPARE_RECORDS;
        if is_bloated || !length.is_multiple_of(RECORD_SIZE) {
            self.compact(index, end, now);
        }
        Ok(())
    }

    /// Rewrites a journal with the records that it needs. It keeps its stamp, and so its head.
    fn compact(&self, index: usize, end: Position, now: Micros) {
        let mut entries = self.table.needed(index, now);
        if entries.is_empty() {
            entries.push(Entry::default());
        }
        let records = entries.iter().flat_map(|entry| entry.to_record(end.stamp));
        let exchange = Exchange::writing(end, records.collect());
        let step = exchange.step(id(JOURNAL, index), Op::Journal(JournalOp::Compact));
        self.remote.send([step].into_iter().collect(), None);
    }

    /// Returns a step that answers whether a head has the stamp that this instance has read up to.
    fn check_head(&self, index: usize, op: Op) -> Step {
        let stamp = self.partitions[index].stamp.load(SeqCst);
        let length = if stamp == 0 { 0 } else { 8 };
        Exchange::reading(Position { length, stamp }).step(id(HEAD, index), op)
    }

    async fn run(&self, steps: &[Step]) -> Result<(), R::Error> {
        let outcome = self.remote.run(steps, None).await;
        outcome.map(drop).map_err(|failure| failure.error)
    }

    #[inline]
    fn is_recent(&self, time: &AtomicU64) -> bool {
        is_within(POLL_TTL, time.load(SeqCst), self.clock())
    }

    #[inline]
    fn clock(&self) -> Micros {
        self.remote.context().clock.now()
    }
}

/// Returns the steps that append records to a partition's journal under a new stamp, and tell its
/// readers. Repeating them does no harm.
pub(super) fn appending(index: usize, records: &Exchange) -> [Step; 3] {
    // With a first byte of 1, a stamp is never zero, and the script never takes it for a count.
    let stamp = (random_name()[0] << 8 | 1).to_le_bytes();
    let mut stamped = records.written.clone();
    if let Some(last) = stamped.last_chunk_mut() {
        *last = stamp;
    }
    [
        (id(JOURNAL, index), JournalOp::Append, stamped),
        (id(HEAD, index), JournalOp::Set, stamp.to_vec()),
        (LATEST, JournalOp::Set, stamp.to_vec()),
    ]
    .map(|(id, op, bytes)| Exchange::writing(Position::default(), bytes).step(id, Op::Journal(op)))
}

/// Returns the partitions whose heads these steps have found moved.
fn moved(heads: &[Step], verdicts: &[Verdict]) -> impl Iterator<Item = usize> {
    let checked = heads.iter().zip(verdicts);
    checked.filter_map(|(head, it)| (it.answer != Answer::Admit).then_some(head.id.partition()))
}

const fn id(digest: [u64; 2], partition: usize) -> Id {
    let group = partition as u32;
    Id { digest, group }
}
