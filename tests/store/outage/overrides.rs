//! Overrides on a Cluster that has lost a shard.

use tower_weir::{ManualClock, Rate, RedisStore};
use weir_tests::redis::{Cluster, Redis};

use crate::outage::rig::*;

/// The key by which instances notice that any override has changed.
const LATEST: &[u8] = b"weir:1:{mm}:AAAAAAAAAAAAAAAAAG";

#[tokio::test]
async fn none_is_stored_while_the_instances_cannot_be_told_of_it() {
    let node = Redis::builder().config("cluster-require-full-coverage no");
    let (cluster, clock) = (Cluster::start_with(node, 0), ManualClock::new());
    let store = RedisStore::builder(&cluster.url()).test_clock(&clock);
    let api = policy(
        &limiter(store.timeout(20 * SECOND)).await,
        "api",
        monthly(2),
    );
    let set = async |number| {
        let (caller, limit) = (user(number), Rate::per_month(9));
        api.set_override(&caller, "quota", limit, None).await
    };
    set(0).await.unwrap();
    let mut primaries = (0..3).map(|shard| cluster.primary(shard));
    let has_latest = |primary: &&Redis| primary.keys().contains(&LATEST.to_vec());
    primaries.find(has_latest).unwrap().kill();

    for number in 1..=12 {
        set(number).await.unwrap_err();
        clock.advance(SECOND);
        let decision = api.peek(&user(number)).await.unwrap();
        assert_eq!(decision.quota().unwrap().limit(), 2, "{number}");
    }
}
