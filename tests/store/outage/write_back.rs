//! What was counted during an outage reaches Redis afterwards.

use futures_util::FutureExt;
use tower_weir::{
    Algorithm, OnStoreError, Outcome, Policy, Rate, Reason, RedisStore, Rule, Tier, key,
};
use weir_tests::redis::Proxy;
use weir_tests::{Port, wait_until_async};

use crate::outage::rig::*;

fn tokens(algorithm: Algorithm) -> Rule {
    let rate = Rate::per_day(1_000).algorithm(algorithm);
    quota(rate).meter("tokens").cost(100)
}

async fn spend(policy: &Policy, amount: u64) {
    let reservation = policy.reserve(&user(1)).await.unwrap();
    reservation.meters().add("tokens", amount);
    reservation.settle().await;
}

#[tokio::test]
async fn metered_requests_are_recorded_at_their_real_cost() {
    for algorithm in [
        Algorithm::TokenBucket,
        Algorithm::SlidingWindow,
        Algorithm::Calendar,
    ] {
        let rig = Rig::new();
        let api = rig.instance(tokens(algorithm)).await;
        spend(&api, 7).await;
        rig.kill();
        for amount in [10, 250, 0, 100] {
            spend(&api, amount).await;
        }
        let still_running = api.reserve(&user(1)).await.unwrap();
        api.charge(&user(1).cost(3)).await.unwrap_err();

        rig.redis.restart();
        until_used(&api, &user(1), 470).await;
        still_running.meters().add("tokens", 30);
        still_running.settle().await;
        until_used(&api, &user(1), 400).await;
    }
}

#[tokio::test]
async fn a_bucket_that_has_refilled_meanwhile_still_gets_its_refund() {
    let rig = Rig::new();
    let api = rig.instance(tokens(Algorithm::TokenBucket)).await;
    rig.kill();
    let running = api.reserve(&user(1)).await.unwrap();
    // One token comes back in this time.
    rig.clock.advance(100 * SECOND);
    rig.redis.restart();
    until_used(&api, &user(1), 99).await;
    running.meters().add("tokens", 10);
    running.settle().await;
    until_used(&api, &user(1), 9).await;
}

#[tokio::test]
async fn a_bucket_refills_no_faster_for_an_outage() {
    for (minutes, left) in [(15, 75), (45, 25)] {
        let rig = Rig::new();
        let api = rig.instance(quota(Rate::per_hour(100))).await;
        assert_eq!(admitted(&api, &user(1), 50).await, 50);
        rig.redis.kill();
        assert_eq!(admitted(&api, &user(1), 60).await, 50);
        rig.clock.advance(minutes * 60 * SECOND + 10 * SECOND);
        rig.redis.restart();
        until_used(
            &rig.instance(quota(Rate::per_hour(100))).await,
            &user(1),
            left,
        )
        .await;
    }
}

#[tokio::test]
async fn a_refund_that_fails_gives_nothing_back() {
    let rig = Rig::new();
    let api = rig.instance(monthly(100)).await;
    api.check(&user(1).cost(100)).await.unwrap();
    rig.kill();
    for _retry in 0..10 {
        api.refund(&user(1).cost(10)).await.unwrap_err();
    }
    assert_eq!(admitted(&api, &user(1), 10).await, 0);
}

#[tokio::test]
async fn a_refund_that_fails_gives_nothing_back_to_a_counter_that_is_owed_usage() {
    let rig = Rig::new();
    let everyone = Rule::new("everyone", key::global(), Rate::per_month(200));
    let api = rig.instance_with([monthly(100), everyone]).await;
    api.check(&user(1).cost(100)).await.unwrap();
    rig.kill();
    api.check(&user(2).cost(100)).await.unwrap();
    api.refund(&user(1).cost(10)).await.unwrap_err();
    assert_eq!(admitted(&api, &user(3), 10).await, 0);
}

#[tokio::test]
async fn a_reset_that_fails_loses_no_usage() {
    let rig = Rig::new();
    let api = rig.instance(monthly(100)).await;
    api.check(&user(1).cost(60)).await.unwrap();
    rig.kill();
    api.check(&user(1).cost(40)).await.unwrap();
    api.reset(&user(1)).await.unwrap_err();

    rig.redis.restart();
    until_used(&api, &user(1), 100).await;
}

/// Reserves 100, and settles at `cost` while the instance is cut off from Redis. That lasts longer than
/// the ten seconds for which the transport keeps a settlement. Returns the instance and its link.
async fn settle_in_a_long_outage(rig: &Rig, cost: u64) -> (Policy, Proxy) {
    let proxy = Proxy::start(&rig.redis);
    let store = RedisStore::builder(&proxy.url()).test_clock(&rig.clock);
    let limiter = limiter(store.timeout(2 * SECOND)).await;
    let api = policy(&limiter, "api", tokens(Algorithm::Calendar));
    let running = api.reserve(&user(1)).await.unwrap();
    proxy.go_silent();
    assert_eq!(used(&api, &user(1)).await, None);
    let fails_at_once = async || used(&api, &user(1)).now_or_never().is_some();
    wait_until_async("the breaker opens", fails_at_once).await;
    running.meters().add("tokens", cost);
    drop(running);
    tokio::time::sleep(11 * SECOND).await;
    (api, proxy)
}

#[tokio::test]
async fn a_settlement_outlasts_a_long_outage() {
    let settles_at = async |cost| {
        let rig = Rig::new();
        let (api, proxy) = settle_in_a_long_outage(&rig, cost).await;
        proxy.pass_through();
        until_used(&api, &user(1), cost).await;
    };
    tokio::join!(settles_at(600), settles_at(10));
}

#[tokio::test]
async fn a_late_refund_spares_what_an_emptied_redis_has_counted_since() {
    let rig = Rig::new();
    let (api, proxy) = settle_in_a_long_outage(&rig, 10).await;
    rig.redis.command(&["FLUSHALL"]);
    rig.clock.advance(SECOND);
    spend(&rig.instance(tokens(Algorithm::Calendar)).await, 400).await;
    // This is written back behind the refund, and so shows when that has arrived.
    spend(&api, 7).await;

    proxy.pass_through();
    until_used(&api, &user(1), 407).await;
}

#[tokio::test]
async fn a_settlement_waits_for_a_redis_that_takes_no_writes() {
    let rig = Rig::new();
    let api = rig.instance(tokens(Algorithm::Calendar)).await;
    let running = api.reserve(&user(1)).await.unwrap();
    let nobody = Port::free();
    let port = nobody.addr().port().to_string();
    rig.redis.command(&["REPLICAOF", "127.0.0.1", &port]);
    running.meters().add("tokens", 600);
    drop(running);
    let is_down = async || used(&api, &user(1)).await.is_none();
    wait_until_async("the breaker opens", is_down).await;

    rig.redis.command(&["REPLICAOF", "NO", "ONE"]);
    until_used(&api, &user(1), 600).await;
}

#[tokio::test]
async fn a_settlement_waits_for_room_in_a_full_redis() {
    let rig = Rig::new();
    let api = rig.instance(tokens(Algorithm::Calendar)).await;
    let running = api.reserve(&user(1)).await.unwrap();
    rig.redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    running.meters().add("tokens", 600);
    running.settle().await;
    assert_eq!(used(&api, &user(1)).await, Some(100));

    rig.redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    until_used(&api, &user(1), 600).await;
}

#[tokio::test]
async fn a_lock_that_was_set_meanwhile_holds_on_every_instance() {
    let rig = Rig::new();
    let (here, elsewhere) = (rig.instance(lockout()).await, rig.instance(lockout()).await);
    assert_eq!(guesses(&here, &user(1), 2).await, 2);
    rig.kill();
    assert_eq!(guesses(&here, &user(1), 9).await, 3);

    rig.redis.restart();
    until_used(&elsewhere, &user(1), 5).await;
    let refusal = elsewhere.check(&user(1)).await.unwrap_err();
    assert_eq!(refusal.retry_after(), Some(HOUR));
}

#[tokio::test]
async fn one_typo_never_becomes_a_stored_lock() {
    let rig = Rig::new();
    let limiter = limiter(rig.store().instances(10)).await;
    let login = policy(&limiter, "login", lockout());
    rig.kill();
    assert_eq!(guesses(&login, &user(1), 9).await, 1);

    rig.redis.restart();
    until_used(&login, &user(1), 1).await;
    assert_eq!(guesses(&login, &user(1), 9).await, 4);
}

#[tokio::test]
async fn a_success_meanwhile_clears_the_failures_before_it() {
    let rig = Rig::new();
    let login = rig.instance(lockout().clear_on_success()).await;
    assert_eq!(guesses(&login, &user(1), 2).await, 2);
    rig.kill();
    assert_eq!(guesses(&login, &user(1), 1).await, 1);
    let attempt = login.begin(&user(1)).await.unwrap();
    drop(attempt.settle(Outcome::Success).await);

    rig.redis.restart();
    until_used(&login, &user(1), 0).await;
}

#[tokio::test]
async fn the_instance_honours_what_redis_has_yet_to_be_told() {
    let rig = Rig::new();
    let limiter = limiter(rig.store()).await;
    let api = policy(&limiter, "api", monthly(10));
    let login = policy(&limiter, "login", lockout());
    assert_eq!(admitted(&api, &user(1), 4).await, 4);
    rig.kill();
    assert_eq!(admitted(&api, &user(1), 4).await, 4);
    assert_eq!(guesses(&login, &user(1), 3).await, 3);
    // Its failure cannot be written back before it ends.
    let running = login.begin(&user(1)).await.unwrap();

    rig.redis.restart();
    until_redis_answers(&api).await;
    assert_eq!(admitted(&api, &user(1), 9).await, 2);
    assert_eq!(guesses(&login, &user(1), 1).await, 1);
    drop(running.settle(Outcome::Failure).await);
    assert_eq!(guesses(&login, &user(1), 9).await, 0);
    until_used(&api, &user(1), 10).await;
    until_used(&login, &user(1), 5).await;
}

#[tokio::test]
async fn an_instance_that_stops_just_after_the_outage_writes_back_first() {
    let rig = Rig::new();
    let stopping = rig.instance(monthly(10)).await;
    rig.kill();
    assert_eq!(admitted(&stopping, &user(1), 4).await, 4);

    rig.redis.restart();
    until_redis_answers(&stopping).await;
    drop(stopping);
    until_used(&rig.instance(monthly(10)).await, &user(1), 4).await;
}

#[tokio::test]
async fn what_allow_admits_is_not_counted() {
    let rig = Rig::new();
    let limiter = limiter(rig.store()).await;
    let counted = policy(&limiter, "counted", monthly(10));
    let allowing = limiter.policy("allowing").rule(monthly(10));
    let allowing = allowing
        .on_store_error(OnStoreError::Allow)
        .build()
        .unwrap();
    rig.kill();
    assert_eq!(admitted(&allowing, &user(1), 20).await, 20);
    assert_eq!(admitted(&counted, &user(1), 20).await, 10);

    rig.redis.restart();
    until_used(&counted, &user(1), 10).await;
    assert_eq!(used(&allowing, &user(1)).await, Some(0));
}

#[tokio::test]
async fn a_charge_without_the_tier_counts_in_the_tiers_window() {
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let rule = quota(Rate::per_hour(10).algorithm(algorithm));
        let daily = Rate::per_day(100);
        let own = Tier::default().with_rate("quota", daily).unwrap();
        for (rule, tier) in [
            (rule.clone().tier("pro", daily), Tier::new("pro")),
            (rule, own),
        ] {
            let rig = Rig::new();
            let (api, pro) = (rig.instance(rule).await, user(1).tier(tier));
            api.check(&pro.clone().cost(90)).await.unwrap();
            rig.kill();
            rig.clock.advance(3 * HOUR);
            api.charge(&user(1).cost(7)).await.unwrap_err();
            rig.clock.advance(3 * HOUR);
            assert_eq!(admitted(&api, &pro, 10).await, 3, "{algorithm}");

            rig.redis.restart();
            until_used(&api, &pro, 100).await;
        }
    }
}

#[tokio::test]
async fn an_automatic_block_outlasts_a_long_outage() {
    let rig = Rig::new();
    let instance = async || {
        let limiter = limiter(rig.store()).await;
        limiter.stop_background_work();
        let api = limiter.policy("api").rule(monthly(1));
        let api = api.auto_block(Rate::per_hour(3), HOUR).build().unwrap();
        (limiter, api)
    };
    // Each of these users has the offender's address, and a quota of their own.
    let is_blocked = async |api: &Policy| {
        let refusal = api.peek(&user(2)).await.err();
        refusal.is_some_and(|it| it.reason() == Reason::Blocked)
    };
    let (limiter, api) = instance().await;
    assert_eq!(admitted(&api, &user(1), 4).await, 1);
    rig.kill();
    limiter.apply_auto_blocks().await;
    assert!(is_blocked(&api).await);
    tokio::time::sleep(11 * SECOND).await;
    rig.clock.advance(200 * SECOND);

    rig.redis.restart();
    let is_stored = async || {
        assert!(is_blocked(&api).await, "it holds meanwhile");
        let inspection = api.inspect(&user(2)).await;
        inspection.is_ok_and(|it| it.blocked_for().is_some())
    };
    wait_until_async("Redis has the block", is_stored).await;
    let (_limiter, other) = instance().await;
    for _ in 0..5 {
        rig.clock.advance(SECOND / 2);
        assert!(is_blocked(&other).await && is_blocked(&api).await);
    }
}
