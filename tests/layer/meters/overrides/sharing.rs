//! Instances on Redis follow each other's changes.

use tower_weir::{Algorithm, ManualClock, Policy, Rate};
use weir_tests::redis::{Redis, Twemproxy};
use weir_tests::rig::{DAY, HOUR, On, SECOND, Stores, limiter, policy_of, redis_store, used};

use super::rig::{RULE, admitted, calls, instance, limit, start, user};

async fn connect(url: &str, clock: &ManualClock) -> Policy {
    let store = redis_store(url, clock).connect().await.unwrap();
    let policy = policy_of("api", [calls(Rate::per_month(2))]);
    policy.limiter(&limiter(store)).build().unwrap()
}

/// A charge under the rule's own window would wipe the count of the override's longer one.
async fn an_idle_or_new_instance_charges_nothing_under_the_wrong_limit(on: On) {
    let rule = || calls(Rate::per_minute(2).algorithm(Algorithm::FixedWindow));
    let (stores, busy) = start(on, rule()).await;
    let idle = instance(&stores, rule()).await;
    idle.check(&user(0)).await.unwrap();
    for id in 1..=8 {
        busy.set_override(&user(id), RULE, Rate::per_day(12), None)
            .await
            .unwrap();
        busy.check(&user(id).cost(9)).await.unwrap();
        stores.clock.advance(HOUR);
        idle.check(&user(id)).await.unwrap();
        instance(&stores, rule())
            .await
            .wait(&user(id), HOUR)
            .await
            .unwrap();
        instance(&stores, rule())
            .await
            .charge(&user(id))
            .await
            .unwrap();
        assert_eq!(used(&busy, &user(id), RULE).await, 12);
    }
}

#[tokio::test]
async fn an_idle_or_new_instance_is_right_on_one_server() {
    an_idle_or_new_instance_charges_nothing_under_the_wrong_limit(On::Redis).await;
}

#[tokio::test]
async fn an_idle_or_new_instance_is_right_on_cluster() {
    an_idle_or_new_instance_charges_nothing_under_the_wrong_limit(On::Cluster).await;
}

async fn each_change_is_followed_after_a_second(url: &str) {
    let clock = ManualClock::new();
    let (one, other) = (connect(url, &clock).await, connect(url, &clock).await);
    let followed = async || {
        clock.advance(SECOND);
        limit(&other, &user(1)).await
    };
    assert_eq!(followed().await, 2);
    one.set_override(&user(1), RULE, Rate::per_month(10), None)
        .await
        .unwrap();
    assert_eq!(followed().await, 10);
    one.grant(&user(1), RULE, 1).await.unwrap();
    other.grant(&user(1), RULE, 2).await.unwrap();
    assert_eq!(followed().await, 13);
    one.clear_override(&user(1), RULE).await.unwrap();
    one.clear_grants(&user(1), RULE).await.unwrap();
    assert_eq!(followed().await, 2);
}

#[tokio::test]
async fn they_need_only_the_least_acl() {
    let redis = Redis::start();
    let acl =
        "ACL SETUSER weir on >secret ~weir:* +eval +evalsha +time +mget +set +del +pttl +pexpire";
    redis.command(&acl.split(' ').collect::<Vec<_>>());
    each_change_is_followed_after_a_second(&format!("redis://weir:secret@{}", redis.addr())).await;
}

#[tokio::test]
async fn they_pass_a_proxy_that_ignores_hash_tags() {
    let servers = [Redis::start(), Redis::start()];
    each_change_is_followed_after_a_second(&Twemproxy::start(&servers, &[]).url()).await;
}

#[tokio::test]
async fn a_request_makes_one_call_whether_or_not_there_are_any() {
    let (redis, clock) = (Redis::start(), ManualClock::new());
    let api = connect(&redis.url(), &clock).await;
    let mut calls = Vec::new();
    for first in [0, 100] {
        // The first request after a pause starts a poll, which it does not wait for.
        clock.advance(SECOND);
        api.overrides().await.unwrap();
        api.check(&user(999 + first)).await.unwrap();
        api.inspect(&user(0)).await.unwrap();
        let before = redis.script_calls();
        for id in first..first + 20 {
            api.check(&user(id)).await.unwrap();
        }
        calls.push(redis.script_calls() - before);
        for id in 100..120 {
            api.set_override(&user(id), RULE, Rate::per_month(9), None)
                .await
                .unwrap();
        }
        api.overrides().await.unwrap();
    }
    assert_eq!(calls, [20, 20]);
}

#[tokio::test]
async fn they_hold_in_an_outage_for_a_caller_whom_the_instance_has_never_met() {
    let (redis, clock) = (Redis::start(), ManualClock::new());
    let admin = connect(&redis.url(), &clock).await;
    let store = redis_store(&redis.url(), &clock)
        .instances(1)
        .connect()
        .await
        .unwrap();
    let rule = calls(Rate::per_month(2)).meter("tokens").cost(1);
    admin.replace(policy_of("api", [rule.clone()])).unwrap();
    let api = policy_of("api", [rule])
        .limiter(&limiter(store))
        .build()
        .unwrap();
    admin
        .set_override(&user(1), RULE, Rate::per_month(10), Some(DAY))
        .await
        .unwrap();
    admin.grant(&user(1), RULE, 3).await.unwrap();

    // The first of these starts a poll, whose three calls take turns with the others on the connection.
    for _ in 0..20 {
        api.peek(&user(2)).await.unwrap();
    }
    redis.kill();
    clock.advance(2 * SECOND);
    let reservation = api.reserve(&user(1).cost(13)).await.unwrap();
    reservation.meters().add("tokens", 4);
    reservation.settle().await;
    assert_eq!(admitted(&api, &user(1)).await, 9);
    assert!(api.grant(&user(1), RULE, 1).await.is_err());
}

#[tokio::test]
async fn what_redis_has_lost_is_forgotten_everywhere() {
    let stores = Stores::start(On::Redis);
    let rule = || calls(Rate::per_month(2));
    let (one, other) = (
        instance(&stores, rule()).await,
        instance(&stores, rule()).await,
    );
    one.set_override(&user(1), RULE, Rate::per_month(10), None)
        .await
        .unwrap();
    assert_eq!(limit(&other, &user(1)).await, 10);

    // The journal is then as long as before, and differs only in what it holds.
    stores.redis().command(&["FLUSHALL"]);
    instance(&stores, rule())
        .await
        .grant(&user(1), RULE, 1)
        .await
        .unwrap();
    stores.clock.advance(SECOND);
    assert_eq!(
        [limit(&one, &user(1)).await, limit(&other, &user(1)).await],
        [3, 3]
    );
}
