//! Steady, bounded load that counts its admissions and failures.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tower_weir_core::{Step, Steps};
use tower_weir_redis::RedisStore;
use weir_tests::wait_until_async;

use crate::faults::support::{charge, id, peek};

const CALLERS: usize = 8;
const PAUSE: Duration = Duration::from_millis(5);
/// A request that is this far past its deadline hangs. It is no measure of speed.
const HANG: Duration = Duration::from_secs(30);

/// Callers that charge three roomy buckets, one on each shard of a Cluster.
pub(crate) struct Load {
    store: RedisStore,
    counts: Arc<Counts>,
    callers: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Counts {
    stop: AtomicBool,
    admitted: AtomicU64,
    failed: AtomicU64,
}

impl Load {
    pub(crate) fn steps() -> [Step; 3] {
        [0, 30, 63].map(|tag| charge(id(tag, 1000), 400_000))
    }

    /// Returns once requests are flowing. `timeout` is the store's.
    pub(crate) async fn start(store: &RedisStore, timeout: Duration) -> Self {
        let counts = Arc::<Counts>::default();
        let caller = |_| tokio::spawn(call(store.clone(), counts.clone(), timeout));
        let load = Self {
            store: store.clone(),
            callers: (0..CALLERS).map(caller).collect(),
            counts,
        };
        load.flows().await;
        load
    }

    /// Waits for a hundred more admissions.
    pub(crate) async fn flows(&self) {
        let goal = self.counts.admitted.load(SeqCst) + 100;
        let reached = async || self.counts.admitted.load(SeqCst) >= goal;
        wait_until_async("requests are admitted", reached).await;
    }

    /// Waits for twenty more failures.
    pub(crate) async fn fails(&self) {
        let goal = self.failed() + 20;
        wait_until_async("requests fail", async || self.failed() >= goal).await;
    }

    pub(crate) fn failed(&self) -> u64 {
        self.counts.failed.load(SeqCst)
    }

    /// Stops, checks that no request hung or was charged twice, and returns how many charges Redis
    /// has lost from the bucket that lost most.
    pub(crate) async fn finish(self) -> u64 {
        self.flows().await;
        self.counts.stop.store(true, SeqCst);
        for caller in self.callers {
            caller.await.unwrap();
        }
        let admitted = self.counts.admitted.load(SeqCst);
        let asked = admitted + self.counts.failed.load(SeqCst);
        let mut lost = 0;
        for step in Self::steps() {
            let mut used = None;
            wait_until_async("Redis answers", async || {
                used = peek(&self.store, &step).await.map(|verdict| verdict.used);
                used.is_some()
            })
            .await;
            let used = used.unwrap();
            assert!(used <= asked, "{asked} requests made {used} charges");
            lost = lost.max(admitted.saturating_sub(used));
        }
        lost
    }
}

async fn call(store: RedisStore, counts: Arc<Counts>, timeout: Duration) {
    let steps: Steps = Load::steps().into_iter().collect();
    while !counts.stop.load(SeqCst) {
        let asked = Instant::now();
        let outcome = tokio::time::timeout(timeout + HANG, store.run(steps.clone())).await;
        match outcome.unwrap_or_else(|_| panic!("no answer after {:?}", asked.elapsed())) {
            Ok(reply) => {
                assert!(reply.admits(&steps));
                counts.admitted.fetch_add(1, SeqCst)
            }
            Err(_) => counts.failed.fetch_add(1, SeqCst),
        };
        tokio::time::sleep(PAUSE).await;
    }
}
