//! A new primary takes over, under load.

use std::cell::Cell;

use tokio::task::block_in_place;
use tower_weir_redis::script::Layout;
use tower_weir_redis::{Cause, RedisStore};
use weir_tests::redis::{Cluster, Redis, Sentinel};
use weir_tests::wait_until_async;

use crate::faults::load::Load;
use crate::faults::support::*;

/// Call it once `primary` is promoted. The store must find it, and then store every charge there.
async fn assert_follows(store: &RedisStore, primary: &Redis) {
    // Returns `None` if the charge of a new key fails, and otherwise whether `primary` has the key.
    let lands = async || {
        let step = charge(id(0, fastrand::u64(..)), 1);
        let key = Layout::new("weir").unwrap().key(step.id).into_bytes();
        store.run([step]).await.ok()?;
        Some(primary.keys().contains(&key))
    };
    wait_until_async("the new primary is used", async || {
        lands().await == Some(true)
    })
    .await;

    let landed = Cell::new(0);
    wait_until_async("twenty more charges are stored", async || {
        if let Some(is_on_primary) = lands().await {
            assert!(is_on_primary, "a charge went to the old primary");
            landed.set(landed.get() + 1);
        }
        landed.get() == 20
    })
    .await;
}

async fn assert_all_is_well_again(changes: &Changes) {
    let cleared = async || changes.nodes_down().last() == Some(&0);
    wait_until_async("no node is down", cleared).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sentinel_replaces_a_primary_that_crashed() {
    let group = Sentinel::start();
    let store = connect(group.url(), SHORT).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, SHORT).await;

    block_in_place(|| group.crash_primary());
    assert_follows(&store, group.primary()).await;
    assert!(load.failed() > 0);
    load.finish().await;
    assert_all_is_well_again(&changes).await;
    group.primary().assert_every_key_expires();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sentinel_replaces_a_primary_that_still_takes_writes() {
    let group = Sentinel::start();
    let store = connect(group.url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;

    block_in_place(|| group.failover());
    assert_follows(&store, group.primary()).await;
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_primary_that_answers_readonly_is_left_for_the_new_one() {
    let group = Sentinel::start();
    let store = connect(group.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, GENEROUS).await;

    let (old, new) = (group.primary(), group.replica());
    new.command(&["REPLICAOF", "NO", "ONE"]);
    old.command(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);
    changes.wait_for(1).await;
    let error = changes.all().remove(0).error.unwrap();
    assert_eq!(error.cause(), Cause::ReadOnly, "{error}");

    let (sentinel, service) = (group.sentinel(), Sentinel::SERVICE);
    sentinel.command(&["SENTINEL", "REMOVE", service]);
    let port = new.port().to_string();
    sentinel.command(&["SENTINEL", "MONITOR", service, "127.0.0.1", &port, "1"]);
    assert_follows(&store, new).await;
    load.finish().await;
    assert_all_is_well_again(&changes).await;
}

#[tokio::test]
async fn an_address_that_answers_readonly_is_dialled_again() {
    let (redis, other) = (Redis::start(), Redis::start());
    let store = connect(redis.url(), GENEROUS).await;
    let step = charge(id(0, 1), 5);
    redis.command(&["REPLICAOF", "127.0.0.1", &other.port().to_string()]);
    let error = error_of(&store, step.clone()).await;
    assert_eq!(error.cause(), Cause::ReadOnly, "{error}");

    // A name or a proxy that now leads elsewhere is only followed by a new connection.
    let handshakes = redis.calls("eval");
    wait_until_async("it dials", async || redis.calls("eval") > handshakes).await;
    redis.command(&["REPLICAOF", "NO", "ONE"]);
    assert_recovers(&store, &step).await;
}

#[tokio::test]
async fn the_primary_is_kept_while_the_sentinels_are_down() {
    let logs = weir_tests::Logs::capture();
    let group = Sentinel::start();
    let store = connect(group.url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;

    group.sentinel().kill();
    wait_until_async("it is noticed", async || logs.contains("cannot look up")).await;
    load.flows().await;
    assert_eq!((load.failed(), logs.count("cannot look up")), (0, 1));
    assert_eq!(load.finish().await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn cluster_hands_a_shard_over_unnoticed() {
    let cluster = Cluster::start_with_replicas();
    let store = connect(cluster.url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;

    block_in_place(|| cluster.failover(0));
    assert_follows(&store, cluster.primary(0)).await;
    assert_eq!(load.failed(), 0);
    assert_eq!(load.finish().await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn cluster_replaces_a_primary_that_crashed() {
    let cluster = Cluster::start_with_replicas();
    // The only node in the URL is the one that will go.
    let url = format!("redis-cluster://{}", cluster.primary(0).addr());
    let store = connect(url, SHORT).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, SHORT).await;

    block_in_place(|| cluster.crash_primary(0));
    assert_follows(&store, cluster.primary(0)).await;
    load.finish().await;
    assert_all_is_well_again(&changes).await;
    cluster.assert_every_key_expires();
}
