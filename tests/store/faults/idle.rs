//! A Redis that closes the connections of an instance that has no traffic.

use std::time::Duration;

use tower_weir_redis::script::slot_of;
use weir_tests::redis::{Cluster, Proxy, Redis};
use weir_tests::wait_until_async;

use crate::faults::support::*;

/// Has Redis close the store's connection, and leaves the store time to open another.
async fn hang_up(redis: &Redis, proxy: &Proxy) {
    redis.command(&["CLIENT", "KILL", "USER", "default"]);
    wait_until_async("it is closed", async || proxy.open_connections() == 0).await;
    tokio::time::sleep(SHORT).await;
}

#[tokio::test]
async fn only_a_request_replaces_a_closed_connection() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store = connect_in_step(proxy.url(), GENEROUS).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 5));
    for connections in 1..=3 {
        hang_up(&redis, &proxy).await;
        assert_eq!(proxy.connections(), connections);
        assert!(admits(&store, std::slice::from_ref(&step)).await);
    }
    assert_eq!(used(&store, &step).await, 3);
    assert!(changes.all().is_empty());
}

#[tokio::test]
async fn steps_that_nobody_waits_for_replace_it_too() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store = connect_in_step(proxy.url(), GENEROUS).await;
    let hold = reserve(id(0, 1), 7);
    let taken = store.run(one(hold.clone())).await.unwrap().verdicts[0];
    hang_up(&redis, &proxy).await;
    store.send(one(hold.undo(&taken).unwrap()));
    wait_until_async("the slot is freed", async || redis.keys().is_empty()).await;
}

#[tokio::test]
async fn the_time_to_reconnect_is_not_taken_from_a_requests_timeout() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    // One round trip fits in the timeout, and the four of a new connection do not.
    proxy.delay_replies(Duration::from_millis(250));
    let store = connect_in_step(proxy.url(), Duration::from_secs(1)).await;
    hang_up(&redis, &proxy).await;
    assert!(admits(&store, &[charge(id(0, 1), 5)]).await);
}

#[tokio::test]
async fn a_shard_that_failed_over_meanwhile_decides_the_first_request() {
    let cluster = Cluster::start_with_replicas();
    let store = connect(cluster.url(), GENEROUS).await;
    cluster.crash_primary(cluster.owner(slot_of(0)));
    assert!(admits(&store, &[charge(id(0, 1), 5)]).await);
}
