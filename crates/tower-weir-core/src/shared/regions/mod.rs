//! Passes what happens in this region on to the store of each other region.
//!
//! A request only adds to each region's backlog. That is delivered in the background, once `check`
//! has shown that the region has another store.

mod check;
mod region;

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::check::Check;
use self::region::Region;
pub use self::region::{Mismatch, RegionStatus};
use super::backlog::Update;
use super::marker;
use super::store::Store;
use crate::{Micros, Step, Verdict};

/// The other regions of one store. Dropping it waits a little for what they are still owed.
pub struct Regions<R: Store> {
    home: Arc<R>,
    regions: Vec<Arc<Region<R>>>,
    checks: OnceLock<JoinSet<()>>,
}

impl<R: Store> Regions<R> {
    /// Returns the regions of `home`, given the name and the store of each.
    pub fn new(home: Arc<R>, others: Vec<(String, Arc<R>)>) -> Self {
        let region =
            |(name, store): (String, _)| Arc::new(Region::new(&name, store, home.context()));
        Self {
            regions: others.into_iter().map(region).collect(),
            home,
            checks: OnceLock::new(),
        }
    }

    /// Starts to check the regions, and so to send to them. `secret` is a digest of the limiter's
    /// secret. Only the first call has any effect.
    pub fn start(&self, secret: u64) {
        self.checks.get_or_init(|| {
            let check = Arc::new(Check {
                home: self.home.clone(),
                regions: self.regions.clone(),
                secret,
                instance: marker::random_name(),
            });
            let mut checks = JoinSet::new();
            for index in 0..self.regions.len() {
                checks.spawn_on(check.clone().run(index), &self.home.context().runtime);
            }
            checks
        });
    }

    /// Queues for every region what these steps did here at the store's time `now`. If there are no
    /// `verdicts`, each charge is taken to have been made in full. It never waits.
    #[inline]
    pub fn pass_on(&self, steps: &[Step], verdicts: &[Verdict], now: Micros) {
        for update in Update::of_steps(steps, verdicts, now) {
            for region in self.regions.iter().filter(|region| !region.is_ignored()) {
                region.backlog.push(&update);
            }
        }
    }

    /// Waits up to `timeout` for the regions to confirm what has been queued so far. Returns the
    /// status of each that has not, or that may have missed some of it.
    pub async fn flush(&self, timeout: Duration) -> Vec<RegionStatus<R::Error>> {
        let runtime = &self.home.context().runtime;
        let flushed = runtime.spawn(flush(self.regions.clone(), timeout));
        flushed.await.unwrap_or_else(|_| self.statuses())
    }

    /// Returns how each region stands.
    pub fn statuses(&self) -> Vec<RegionStatus<R::Error>> {
        self.regions.iter().map(|region| region.status()).collect()
    }
}

impl<R: Store> Drop for Regions<R> {
    fn drop(&mut self) {
        let since = std::time::Instant::now();
        for region in self.regions.iter().filter(|region| !region.is_ignored()) {
            region.backlog.finish(since);
        }
    }
}

impl<R: Store> fmt::Debug for Regions<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.regions.iter().map(|region| &region.backlog.name);
        f.debug_list().entries(names).finish()
    }
}

async fn flush<R: Store>(
    regions: Vec<Arc<Region<R>>>,
    timeout: Duration,
) -> Vec<RegionStatus<R::Error>> {
    let start = Instant::now();
    let lost_before: Vec<u64> = regions.iter().map(|it| it.status().totals.lost()).collect();
    while start.elapsed() < timeout && regions.iter().any(|it| it.is_owed_from(start)) {
        sleep(Duration::from_millis(20)).await;
    }
    let missed = |(region, lost_before): (&Arc<Region<R>>, u64)| {
        let status = region.status();
        (region.is_owed_from(start) || status.totals.lost() > lost_before).then_some(status)
    };
    regions.iter().zip(lost_before).filter_map(missed).collect()
}
