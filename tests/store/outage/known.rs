//! The fallback goes on from what the instance last learned from Redis.

use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tower_weir::{Algorithm, Limiter, Rate, RedisStore, Rule, Tier, key};
use weir_tests::redis::Redis;

use crate::outage::rig::*;

const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::TokenBucket,
    Algorithm::SlidingWindow,
    Algorithm::SlidingLog,
    Algorithm::FixedWindow,
    Algorithm::Calendar,
];

#[tokio::test]
async fn a_spent_quota_stays_spent_through_a_pause() {
    let rig = Rig::new();
    let spender = rig.instance(monthly(100)).await;
    let store = rig.store().timeout(2 * SECOND);
    let witness = policy(&limiter(store).await, "api", monthly(100));
    assert_eq!(admitted(&spender, &user(1), 100).await, 100);
    assert_eq!(admitted(&witness, &user(1), 1).await, 0);

    rig.redis.freeze();
    rig.clock.advance(SECOND);
    let (spent, fresh) = (user(1), user(2));
    let requests = [&spent, &fresh].map(|caller| admitted(&witness, caller, 1));
    assert_eq!(join_all(requests).await, [0, 1]);
}

#[tokio::test]
async fn every_algorithm_goes_on_where_redis_left_off() {
    for algorithm in ALGORITHMS {
        let rig = Rig::new();
        let rule = || quota(Rate::per_day(10).algorithm(algorithm));
        let (here, elsewhere) = (rig.instance(rule()).await, rig.instance(rule()).await);
        assert_eq!(admitted(&here, &user(1), 10).await, 10);
        assert_eq!(admitted(&here, &user(2), 6).await, 6);
        assert_eq!(admitted(&here, &user(3), 10).await, 10);
        elsewhere.reset(&user(3)).await.unwrap();
        assert_eq!(admitted(&here, &user(3), 1).await, 1);

        rig.kill();
        for (caller, left) in [(1, 0), (2, 4), (3, 9)] {
            assert_eq!(
                admitted(&here, &user(caller), 20).await,
                left,
                "{algorithm}"
            );
        }
        rig.clock.advance(2 * DAY);
        assert_eq!(admitted(&here, &user(1), 20).await, 10, "{algorithm}");
    }
}

#[tokio::test]
async fn a_sliding_window_goes_on_sliding() {
    let rig = Rig::new();
    let rate = Rate::per_hour(60).algorithm(Algorithm::SlidingWindow);
    let api = rig.instance(quota(rate)).await;
    assert_eq!(admitted(&api, &user(1), 60).await, 60);
    rig.clock.advance(HOUR + HOUR / 6);
    assert_eq!(admitted(&api, &user(1), 20).await, 10);

    rig.kill();
    rig.clock.advance(HOUR / 3);
    assert_eq!(admitted(&api, &user(1), 60).await, 20);
}

#[tokio::test]
async fn replies_that_are_read_out_of_order_teach_the_latest_count() {
    let rig = Rig::new();
    let api = rig.instance(monthly(10)).await;
    let caller = user(1);
    let mut slow = pin!(api.check(&caller));
    let early = slow.as_mut().now_or_never();
    assert_eq!(admitted(&api, &caller, 9).await, 9);
    if early.is_none() {
        slow.await.unwrap();
    }

    rig.kill();
    assert_eq!(admitted(&api, &caller, 10).await, 0);
}

#[tokio::test]
async fn a_metered_request_is_known_at_its_real_cost() {
    let rig = Rig::new();
    let api = rig.instance(monthly(1_000).meter("tokens").cost(900)).await;
    let running = api.reserve(&user(1)).await.unwrap();
    running.meters().add("tokens", 10);
    running.settle().await;

    rig.kill();
    let running = api.reserve(&user(1)).await;
    assert!(running.is_ok() && api.reserve(&user(1)).await.is_err());
}

#[tokio::test]
async fn a_lockout_climbs_on_from_the_failures_that_redis_counted() {
    let rig = Rig::new();
    let login = rig.instance(lockout().forget_after(2 * DAY)).await;
    for _ in 0..5 {
        guesses(&login, &user(1), 9).await;
        rig.clock.advance(HOUR);
    }
    assert_eq!(used(&login, &user(1)).await, Some(9));

    rig.kill();
    assert_eq!(guesses(&login, &user(1), 9).await, 1);
    let refusal = login.check(&user(1)).await.unwrap_err();
    assert_eq!(refusal.retry_after(), Some(DAY));
}

#[tokio::test]
async fn a_count_of_different_values_goes_on_too() {
    let rig = Rig::new();
    let rule = || quota(Rate::per_day(4)).distinct(key::ip());
    let (here, elsewhere) = (rig.instance(rule()).await, rig.instance(rule()).await);
    let from = |host| user(1).ip([198, 51, 100, host]);
    assert_eq!(admitted(&elsewhere, &from(1), 1).await, 1);
    assert_eq!(admitted(&elsewhere, &from(2), 1).await, 1);
    assert_eq!(admitted(&here, &from(3), 1).await, 1);

    rig.kill();
    for (host, expected) in [(4, 1), (5, 0), (3, 1), (4, 1)] {
        assert_eq!(admitted(&here, &from(host), 1).await, expected, "{host}");
    }
}

/// The timeout is the default, so on most machines the flood sends checks to the fallback.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_flood_on_another_policy_refills_no_quota() {
    let redis = Redis::start();
    let store = RedisStore::builder(&redis.url()).connect_lazily().unwrap();
    let limiter = Limiter::builder().store(store).build().unwrap();
    let rate = Rate::new(10, 300 * DAY).algorithm(Algorithm::SlidingLog);
    let api = policy(&limiter, "api", quota(rate));
    let other = policy(&limiter, "other", monthly(100));
    let callers = [1, 2, 3, 4, 5].map(user);
    let ask = async |tries| join_all(callers.iter().map(|it| admitted(&api, it, tries))).await;
    let mut totals = ask(10).await;

    let flood = (0..4_000).map(|number| {
        let other = other.clone();
        tokio::spawn(async move { admitted(&other, &user(number), 2).await })
    });
    let flood = Vec::from_iter(flood);
    while !flood.iter().all(|task| task.is_finished()) {
        for (total, more) in totals.iter_mut().zip(ask(1).await) {
            *total += more;
        }
        tokio::time::sleep(SECOND / 100).await;
    }
    assert!(
        totals.iter().all(|total| (1..=10).contains(total)),
        "{totals:?}"
    );
}

#[tokio::test]
async fn what_was_spent_from_leases_is_known() {
    let rig = Rig::new();
    let api = rig.instance(quota(Rate::per_day(1_000)).lease()).await;
    assert_eq!(admitted(&api, &user(1), 900).await, 900);

    rig.kill();
    let in_outage = admitted(&api, &user(1), 1_000).await;
    assert!(in_outage <= 100, "{in_outage}");
}

/// The instance has never seen the caller, so only Redis can refuse.
#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the stall is the subject")]
async fn a_busy_runtime_is_no_outage() {
    let rig = Rig::new();
    let timeout = 2 * SECOND;
    let busy = policy(
        &limiter(rig.store().timeout(timeout)).await,
        "api",
        monthly(3),
    );
    let caller = user(1);
    assert_eq!(
        admitted(&rig.instance(monthly(3)).await, &caller, 3).await,
        3
    );

    let other_work = async { std::thread::sleep(timeout + timeout / 4) };
    let (admitted, ()) = tokio::join!(biased; admitted(&busy, &caller, 1), other_work);
    assert_eq!(admitted, 0);
}

#[tokio::test]
async fn a_look_without_the_tier_does_not_lower_what_the_instance_knows() {
    for algorithm in [Algorithm::TokenBucket, Algorithm::FixedWindow] {
        let rig = Rig::new();
        let rule = quota(Rate::per_hour(10).algorithm(algorithm));
        let rule = rule.tier("pro", Rate::per_day(100));
        let once = Rule::new("once", key::named("job"), Rate::per_month(100));
        let api = rig.instance_with([rule, once.skip_if_missing()]).await;
        let pro = user(1).tier(Tier::new("pro"));
        api.check(&pro.clone().key("job", "a").cost(100))
            .await
            .unwrap();
        rig.clock.advance(2 * HOUR);
        api.inspect(&user(1)).await.unwrap();
        let _ = api.peek(&user(1)).await;
        api.check(&user(1).key("job", "a")).await.unwrap_err();

        rig.kill();
        let refilled = if algorithm == Algorithm::TokenBucket {
            8
        } else {
            0
        };
        assert_eq!(admitted(&api, &pro, 100).await, refilled, "{algorithm}");
    }
}
