//! Finds out whether another region is what its URL promises.
//!
//! To tell whether two URLs lead to one store, an instance writes each URL's number to a key of its
//! own through that URL, and reads the key through the others. To compare secrets, each instance
//! keeps a digest of its secret in its own region's *roster*, a key whose name depends only on the
//! prefix.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::sleep;

use super::region::{Mismatch, Region};
use crate::shared::marker;
use crate::shared::store::{Failure, Store, verdicts_of};
use crate::{Id, Micros, Op, Reply, SECOND, Step, Steps};

/// This is part of the stored format.
const ROSTER: Id = Id {
    digest: [0, 1],
    group: 0,
};
const LIFETIME: Duration = Duration::from_secs(300);

/// The time between checks when all is well, and when it is not.
const SELDOM: Duration = Duration::from_secs(30);
const OFTEN: Duration = Duration::from_secs(1);

/// How long a region may have no instances before that is reported. Regions start one by one.
const START_UP: Micros = 60 * SECOND;
/// If a region answers for this long while this instance's own store is down, the two are different
/// stores. An instance needs only half as long to find that its store is back.
const ANSWERS_ALONE: Micros = 10 * SECOND;
/// Clocks that are closer than this are taken to agree.
const TOLERATED_SKEW: Micros = SECOND / 2;

const ADD: Op = Op::Charge { cost: 1 };
const READ: Op = Op::Peek { cost: 1 };

/// Who answered a check: the region, and perhaps this instance's own store.
enum Answered {
    Both,
    /// The region alone, at this time.
    Region(Micros),
}

pub(super) struct Check<R: Store> {
    pub(super) home: Arc<R>,
    pub(super) regions: Vec<Arc<Region<R>>>,
    /// A digest of the limiter's secret.
    pub(super) secret: u64,
    /// Names this instance's own key.
    pub(super) instance: [u64; 2],
}

impl<R: Store> Check<R> {
    /// Checks the region at `index` for as long as it is sent anything.
    pub(super) async fn run(self: Arc<Self>, index: usize) {
        let region = &self.regions[index];
        let (mut group, mut empty_since, mut alone_since) = (0, None, None);
        while !region.is_ignored() {
            self.home
                .send([self.roster(ADD)].into_iter().collect(), None);
            let roster = [self.roster(READ)];
            let (identity, roster) =
                join(self.identify(index, group), region.backlog.ask(&roster)).await;
            let mut is_well = false;
            let was_alone_since = alone_since.take();
            match identity {
                Ok(_) if region.is_ignored() => return,
                Ok(Answered::Both) => {
                    let read = |reply| self.read_roster(region, &reply, &mut empty_since);
                    // Two URLs can only be compared in the same partition.
                    is_well = roster.is_ok_and(read) && group == 0;
                    region.backlog.is_open.store(true, SeqCst);
                    group = 0;
                }
                Ok(Answered::Region(now)) => {
                    if now >= *alone_since.insert(was_alone_since.unwrap_or(now)) + ANSWERS_ALONE {
                        region.backlog.is_open.store(true, SeqCst);
                    }
                    group = on_another_shard(group);
                }
                Err(failure) => {
                    *region.backlog.error.lock() = Some(failure.error);
                    group = on_another_shard(group);
                }
            }
            sleep(if is_well { SELDOM } else { OFTEN }).await;
        }
    }

    /// Has the region ignored if its store is one that is known already. Also compares the clocks.
    async fn identify(&self, index: usize, group: u32) -> Result<Answered, Failure<R::Error>> {
        let (region, digest) = (&self.regions[index], self.instance);
        let step = |index, op| marker::step(Id { digest, group }, LIFETIME, index as u64 + 1, op);
        let reads = (0..self.regions.len()).map(|index| step(index, READ));
        let steps: Steps = reads.chain([step(index, ADD)]).collect();

        // This instance's own store is only read, since it may be full.
        let read = [step(index, READ)];
        let before = self.home.run(&read, None).await;
        let reply = region.backlog.ask(&steps).await?;
        let after = self.home.run(&read, None).await;

        let mut others = self.regions.iter().zip(&reply.verdicts).enumerate();
        let is_repeated = others
            .any(|(other, (it, read))| other != index && read.value_mark() > 0 && !it.is_ignored());
        if verdicts_of(&after).iter().any(|it| it.value_mark() > 0) {
            region.set_mismatch(Some(Mismatch::IsOwn));
        } else if is_repeated {
            region.set_mismatch(Some(Mismatch::IsRepeated));
        }

        let (Ok(before), Ok(after)) = (before, after) else {
            return Ok(Answered::Region(reply.now));
        };
        let (before, after) = (before.now, after.now);
        let is_close = reply.now + TOLERATED_SKEW >= before && reply.now <= after + TOLERATED_SKEW;
        let skew = reply.now as i64 - before.midpoint(after) as i64;
        let skew = if is_close { 0 } else { skew };
        region.backlog.skew.store(skew, SeqCst);
        Ok(Answered::Both)
    }

    /// Records what the region's roster shows, and returns whether it has this secret.
    fn read_roster(
        &self,
        region: &Region<R>,
        reply: &Reply,
        empty_since: &mut Option<Micros>,
    ) -> bool {
        let roster = reply.verdicts[0];
        *empty_since = (roster.used == 0).then(|| empty_since.unwrap_or(reply.now));
        region.set_mismatch(match *empty_since {
            Some(since) => (reply.now >= since + START_UP).then_some(Mismatch::NoInstances),
            None => (roster.value_mark() == 0).then_some(Mismatch::OtherSecret),
        });
        roster.value_mark() > 0
    }

    fn roster(&self, op: Op) -> Step {
        marker::step(ROSTER, LIFETIME, self.secret, op)
    }
}

/// Returns the group of a partition that is a third of the way round.
fn on_another_shard(group: u32) -> u32 {
    group.wrapping_add(21)
}
