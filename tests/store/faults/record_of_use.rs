//! The record by which a tool can tell that it has the service's prefix and secret.

use std::time::Duration;

use tower_weir::{Limiter, LimiterBuilder, RedisStore};
use tower_weir_core::{Limit, Op, SECOND, Step};
use weir_tests::redis::{Cluster, Redis};
use weir_tests::wait_until_async;

use crate::faults::support::*;

const SECRET: &str = "the service's secret";

async fn builder(url: &str, prefix: &str, secret: &str) -> LimiterBuilder {
    let store = RedisStore::builder(url).timeout(GENEROUS).prefix(prefix);
    let store = store.connect().await.unwrap();
    Limiter::builder().store(store).secret(secret)
}

async fn start_service(url: &str) -> Limiter {
    builder(url, "weir", SECRET).await.build().unwrap()
}

async fn tool_finds(url: &str, prefix: &str, secret: &str) -> bool {
    let tool = builder(url, prefix, secret).await.administrative();
    tool.build().unwrap().is_store_in_use().await.unwrap()
}

#[tokio::test]
async fn only_the_services_own_prefix_and_secret_are_in_use() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for url in [redis.url(), cluster.url()] {
        for _ in 0..2 {
            assert!(!tool_finds(&url, "weir", SECRET).await);
        }
        let service = start_service(&url).await;
        assert!(service.is_store_in_use().await.unwrap());
        drop(service);
        assert!(tool_finds(&url, "weir", SECRET).await);
        assert!(!tool_finds(&url, "other", SECRET).await);
        assert!(!tool_finds(&url, "weir", "somebody else's secret").await);
    }
}

#[tokio::test]
async fn the_record_has_its_stored_name_and_outlasts_an_idle_year() {
    let redis = Redis::start();
    assert!(
        start_service(&redis.url())
            .await
            .is_store_in_use()
            .await
            .unwrap()
    );
    let keys = redis.command(&["KEYS", "*"]);
    let keys = Vec::from_iter(keys.items().iter().map(|key| key.text()));
    assert_eq!(keys, ["weir:1:{mm}:KcrnxnKjLQoAAAAAAC"]);
    assert!(redis.command(&["TTL", keys[0]]).integer() > 366 * 86_400);
}

#[tokio::test]
async fn a_redis_that_comes_back_empty_has_it_by_the_first_response() {
    let redis = Redis::start();
    let (limiter, policy) = limiter_on(&redis.url()).await;
    assert!(limiter.is_store_in_use().await.unwrap());
    redis.restart();
    wait_until_async("it answers", async || {
        policy.inspect(&caller()).await.is_ok()
    })
    .await;
    assert!(limiter.is_store_in_use().await.unwrap());
}

#[tokio::test]
async fn traffic_brings_back_a_record_that_was_deleted() {
    let redis = Redis::start();
    let mut settings = settings(redis.url(), GENEROUS);
    settings.upkeep_interval = Duration::ZERO;
    let store = open(settings).unwrap();
    let span = 3_600 * SECOND;
    let record = Step::new(id(0, 1), Limit::Block, Op::Block { span });
    store.remote().keep_record(record);
    let step = charge(id(0, 2), 5);
    used(&store, &step).await;

    redis.command(&["FLUSHALL"]);
    tokio::time::sleep(SHORT).await;
    assert_eq!(redis.keys().len(), 0, "an idle store sends nothing");
    used(&store, &step).await;
    assert_eq!(redis.keys().len(), 1);
}
