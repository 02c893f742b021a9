//! Settlements while Redis is down.

use std::time::Duration;

use tower_weir::{Algorithm, ManualClock, OnStoreError, RedisStore};
use weir_tests::redis::{Proxy, Redis};
use weir_tests::wait_until_async;

use crate::meters::rig::{Api, limiter, tokens, user};

async fn api(url: &str, mode: OnStoreError) -> Api {
    let store = RedisStore::builder(url).timeout(Duration::from_secs(2));
    let limiter = limiter(
        store
            .test_clock(&ManualClock::new())
            .connect()
            .await
            .unwrap(),
    );
    Api::new(
        limiter
            .policy("llm")
            .rule(tokens(Algorithm::TokenBucket, 250))
            .on_store_error(mode),
    )
}

#[tokio::test]
async fn settlements_follow_the_failure_mode() {
    for (mode, statuses) in [
        (OnStoreError::Local, [200, 200, 429, 429]),
        (OnStoreError::Allow, [200; 4]),
        (OnStoreError::Deny, [503; 4]),
    ] {
        let redis = Redis::start();
        let api = api(&redis.url(), mode).await;
        let running = api.open().await;
        redis.kill();
        // The fallback knows of the reservation, and is told of the other 100.
        running.meters().add("tokens", 350);
        assert_eq!(running.finish().await, 200);
        for (cost, status) in [10, 640, 1, 1].into_iter().zip(statuses) {
            assert_eq!(api.spend(cost).await, status, "{mode:?}");
        }
    }
}

#[tokio::test]
async fn what_the_fallback_reserved_is_settled_in_redis() {
    let redis = Redis::start();
    let api = api(&redis.url(), OnStoreError::Local).await;
    redis.kill();
    let running = [api.open().await, api.open().await];
    redis.restart();
    wait_until_async("Redis is back", async || {
        api.policy.inspect(&user()).await.is_ok()
    })
    .await;
    assert_eq!(api.spend(600).await, 200);
    for (call, cost) in running.into_iter().zip([0, 300]) {
        call.meters().add("tokens", cost);
        call.finish().await;
    }
    wait_until_async("Redis has it all", async || api.used().await == [900]).await;
}

#[tokio::test]
async fn a_settlement_whose_reply_is_lost_is_applied_once() {
    for (cost, used) in [(100, 700), (400, 1_000)] {
        let redis = Redis::start();
        let proxy = Proxy::start(&redis);
        let api = api(&proxy.url(), OnStoreError::Local).await;
        api.spend(600).await;
        let running = api.open().await;
        running.meters().add("tokens", cost);
        proxy.cut_after_next_script();
        running.finish().await;
        wait_until_async("Redis is back", async || {
            api.policy.inspect(&user()).await.is_ok()
        })
        .await;
        assert_eq!((proxy.cuts(), api.used().await), (1, vec![used]));
    }
}

#[tokio::test]
async fn a_charge_fails_and_is_counted_by_the_fallback() {
    let redis = Redis::start();
    let api = api(&redis.url(), OnStoreError::Local).await;
    redis.kill();
    assert!(api.policy.charge(&user().cost(900)).await.is_err());
    assert_eq!(api.spend(1).await, 429);
}
