//! Finds out whether another region is what its URL promises.
//!
//! To tell whether two URLs lead to one store, an instance writes each URL's number to a key of its
//! own through that URL. To compare secrets, each instance keeps a digest of its secret in its own
//! region's *roster*, a key whose name depends only on the prefix.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, sleep};

use super::region::{Mismatch, Region};
use crate::shared::marker;
use crate::shared::store::{Failure, Store};
use crate::{Id, Micros, Op, Reply, SECOND, Step, Steps, micros};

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
/// Clocks that are closer than this are taken to agree.
const TOLERATED_SKEW: Micros = SECOND / 2;

const ADD: Op = Op::Charge { cost: 1 };
const READ: Op = Op::Peek { cost: 1 };

/// The number of this region's own URL. Those of the others follow it.
const HOME: u64 = 1;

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
        let (mut group, mut empty_since) = (0, None);
        while !region.is_ignored() {
            self.home
                .send([self.roster(ADD)].into_iter().collect(), None);
            let roster = [self.roster(READ)];
            let (identity, roster) =
                join(self.identify(index, group), region.backlog.ask(&roster)).await;
            let mut is_well = false;
            match identity {
                Ok(()) if region.is_ignored() => return,
                Ok(()) => {
                    let read = |reply| self.read_roster(region, &reply, &mut empty_since);
                    // Two URLs can only be compared in the same partition.
                    is_well = roster.is_ok_and(read) && group == 0;
                    region.backlog.is_open.store(true, SeqCst);
                    group = 0;
                }
                Err(failure) => {
                    *region.backlog.error.lock() = Some(failure.error);
                    // The next partition is a third of the way round, so on another shard.
                    group = group.wrapping_add(21);
                }
            }
            sleep(if is_well { SELDOM } else { OFTEN }).await;
        }
    }

    /// Has the region ignored if its store is one that is known already. Also compares the clocks.
    async fn identify(&self, index: usize, group: u32) -> Result<(), Failure<R::Error>> {
        let (region, digest) = (&self.regions[index], self.instance);
        let step = |number, op| marker::step(Id { digest, group }, LIFETIME, number, op);
        let number_of = |index: usize| HOME + 1 + index as u64;
        let reads = (HOME..number_of(self.regions.len())).map(|number| step(number, READ));
        let steps: Steps = reads.chain([step(number_of(index), ADD)]).collect();

        let start = Instant::now();
        let before = self.home.run(&[step(HOME, ADD)], None).await?.now;
        let reply = region.backlog.ask(&steps).await?;
        // The estimate of the store's time lags when replies are slow, so it is no upper bound
        // alone.
        let after = (before + micros(start.elapsed())).max(self.home.context().store_now());

        let is_close = reply.now + TOLERATED_SKEW >= before && reply.now <= after + TOLERATED_SKEW;
        let skew = reply.now as i64 - before.midpoint(after) as i64;
        let skew = if is_close { 0 } else { skew };
        region.backlog.skew.store(skew, SeqCst);

        let mut others = self.regions.iter().zip(&reply.verdicts[1..]).enumerate();
        let is_repeated = others
            .any(|(other, (it, read))| other != index && read.value_mark() > 0 && !it.is_ignored());
        if reply.verdicts[0].value_mark() > 0 {
            region.set_mismatch(Some(Mismatch::IsOwn));
        } else if is_repeated {
            region.set_mismatch(Some(Mismatch::IsRepeated));
        }
        Ok(())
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
