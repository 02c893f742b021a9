//! Policies whose keys lie on different shards of a Redis Cluster.

use futures_util::future::join_all;
use tower_weir::{Caller, Limiter, OnStoreError, Policy, Rate, RedisStore, Rule};
use weir_tests::redis::Cluster;
use weir_tests::wait_until_async;

use crate::http::call::{Call, get};
use crate::http::rig::{PATIENT, app, app_of, limiter, policy};

async fn start() -> (Cluster, Limiter) {
    let cluster = Cluster::start();
    let store = RedisStore::builder(&cluster.url()).timeout(PATIENT);
    let limiter = limiter(store.connect().await.unwrap());
    (cluster, limiter)
}

fn daily(key: &str, limit: u64) -> Rule {
    Rule::new(key, key.parse().unwrap(), Rate::per_day(limit))
}

fn from(host: usize) -> Call {
    get("/").peer(&format!("192.0.2.{host}"))
}

async fn global_usage(policy: &Policy) -> u64 {
    policy.inspect(&Caller::new()).await.unwrap().rules()[0].used()
}

fn keys_by_shard(cluster: &Cluster) -> Vec<usize> {
    let shards = 0..Cluster::SHARDS;
    shards.map(|s| cluster.primary(s).keys().len()).collect()
}

#[tokio::test]
async fn an_address_rule_and_a_user_rule_work_together() {
    let (cluster, limiter) = start().await;
    let policy = policy([daily("ip", 3), daily("user", 2)]).on_store_error(OnStoreError::Deny);
    let policy = policy.limiter(&limiter).build().unwrap();
    let app = app_of(&policy);
    for host in 0..20 {
        assert_eq!(from(host).user(host).statuses(&app).await, [200, 200, 429]);
        let address = Caller::new().ip([192, 0, 2, host as u8]);
        let given_back = async || policy.inspect(&address).await.unwrap().rules()[0].used() == 2;
        wait_until_async("the refused request is given back", given_back).await;
        assert_eq!(from(host).user(host + 100).statuses(&app).await, [200, 429]);
    }
    assert!(keys_by_shard(&cluster).iter().all(|&keys| keys > 0));
    cluster.assert_every_key_expires();
}

#[tokio::test]
async fn floods_from_refused_addresses_leave_the_global_allowance_alone() {
    let (_cluster, limiter) = start().await;
    let policy = policy([daily("global", 30), daily("ip", 1)]).on_store_error(OnStoreError::Deny);
    let policy = policy.limiter(&limiter).build().unwrap();
    let app = app_of(&policy);
    // Several, so that some are on another shard than the global counter.
    for flooder in (0..5).map(from) {
        assert_eq!(flooder.status(&app).await, 200);
        for _ in 0..4 {
            let statuses = join_all((0..100).map(|_| flooder.status(&app))).await;
            assert_eq!(statuses, [429; 100]);
        }
    }
    let given_back = async || global_usage(&policy).await == 5;
    wait_until_async("the floods' charges are given back", given_back).await;

    // Others get all of the rest, with the flood going on beside them.
    let flooder = from(0);
    for other in (100..125).map(from) {
        wait_until_async("another address is admitted", async || {
            let flood = join_all((0..20).map(|_| flooder.status(&app)));
            tokio::join!(other.status(&app), flood).0 == 200
        })
        .await;
    }
    assert_eq!(from(200).status(&app).await, 429);
}

#[tokio::test]
async fn a_dead_shard_affects_only_its_own_keys() {
    let (cluster, limiter) = start().await;
    let policy = policy([daily("ip", 1)]).on_store_error(OnStoreError::Deny);
    let app = app(policy.limiter(&limiter));
    for host in 0..30 {
        assert_eq!(from(host).status(&app).await, 200);
    }
    let lost = keys_by_shard(&cluster)[1];
    cluster.primary(1).kill();

    let mut statuses = Vec::new();
    for host in 0..30 {
        statuses.push(from(host).status(&app).await);
    }
    let count = |status| statuses.iter().filter(|&&each| each == status).count();
    assert!((1..30).contains(&lost));
    assert_eq!((count(503), count(429)), (lost, 30 - lost));
}

#[tokio::test]
async fn a_flood_leaves_the_local_share_of_a_dead_shards_rule_alone() {
    let (cluster, limiter) = start().await;
    let policy = policy([daily("global", 30), daily("ip", 1).skip_if_missing()]);
    let policy = policy.limiter(&limiter).build().unwrap();
    policy.check(&Caller::new()).await.unwrap();
    let holder = keys_by_shard(&cluster).iter().position(|&keys| keys == 1);
    cluster.primary(holder.unwrap()).kill();

    let app = app_of(&policy);
    for flooder in (0..10).map(from) {
        assert_eq!(flooder.status(&app).await, 200);
        let statuses = join_all((0..50).map(|_| flooder.status(&app))).await;
        assert_eq!(statuses, [429; 50]);
    }
    let mut admitted = 0;
    for other in (100..130).map(from) {
        admitted += other.admitted(&app, 1).await;
    }
    // One was admitted before the shard died, and one for each flooder.
    assert_eq!(admitted, 19);
}
