//! A Redis that is alive, but slow or with a clock that steps.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir_core::{Op, Step};
use tower_weir_redis::{Cause, RedisStore};
use weir_tests::redis::{Proxy, Redis};
use weir_tests::{Logs, wait_until_async};

use crate::faults::support::*;

#[tokio::test]
async fn a_redis_that_takes_over_half_the_timeout_still_decides() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let timeout = Duration::from_secs(3);
    let store = connect(proxy.url(), timeout).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 1000));

    proxy.delay_replies(timeout * 11 / 20);
    let decided = join_all((0..100).map(async |number| {
        sleep(timeout * number / 50).await;
        // Steps that nobody waits for share the calls, and must not hold the requests up.
        store.send(one(Step::new(id(0, 2), bucket(1), Op::Reset)));
        store.run(one(step.clone())).await.is_ok()
    }));
    // Those that came before the first slow reply may have waited too long.
    assert_eq!(decided.await[40..], [true; 60]);
    assert!(changes.all().is_empty());
}

#[tokio::test]
async fn a_redis_that_is_always_too_slow_opens_the_breaker_once() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let timeout = Duration::from_millis(150);
    let store = connect(proxy.url(), timeout).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 1000));

    // Quick enough for a probe to get to its end.
    proxy.delay_replies(timeout * 3 / 2);
    wait_until_async("the breaker opens", async || {
        let outcome = store.run(one(step.clone())).await;
        outcome.is_err_and(|failure| failure.error.cause() == Cause::BreakerOpen)
    })
    .await;
    wait_until_async("two probes have failed", async || proxy.connections() > 3).await;
    assert_eq!(changes.nodes_down(), [1]);

    proxy.delay_replies(Duration::ZERO);
    assert_recovers(&store, &step).await;
}

#[tokio::test]
async fn a_redis_that_is_just_slower_than_a_tight_timeout_is_reported_as_down() {
    let logs = Logs::capture();
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    proxy.delay_replies(Duration::from_millis(70));
    let store = connect(proxy.url(), Duration::from_millis(50)).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 1000));
    wait_until_async("the breaker opens", async || {
        error_of(&store, step.clone()).await.cause() == Cause::BreakerOpen
    })
    .await;
    wait_until_async("two attempts have failed", async || proxy.connections() > 3).await;
    assert_eq!(changes.nodes_down(), [1]);
    let names_the_timeout = async || logs.contains("`timeout` is 50ms");
    wait_until_async("the log says why", names_the_timeout).await;

    proxy.delay_replies(Duration::ZERO);
    assert_recovers(&store, &step).await;
}

#[tokio::test]
async fn a_redis_that_hangs_and_comes_back_too_slow_is_logged_with_its_speed() {
    let logs = Logs::capture();
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    proxy.delay_replies(Duration::from_millis(70));
    let store = connect(proxy.url(), Duration::from_millis(50)).await;
    redis.freeze();
    let step = charge(id(0, 1), 1000);
    Changes::of(&store).wait_until_down(&store, &step).await;

    redis.thaw();
    let names_the_timeout = async || logs.contains("`timeout` is 50ms");
    wait_until_async("the log says why it stays down", names_the_timeout).await;
}

#[tokio::test]
async fn a_step_of_the_clock_fails_no_request_and_charges_none_twice() {
    let (redis, _proxy, store) = with_a_clock_that_steps(GENEROUS).await;
    let changes = Changes::of(&store);
    let start = store.now();
    for (number, seconds) in (1..).zip([3600, -3600, 0]) {
        set_clock(&redis, seconds);
        let step = charge(id(0, number), 1000);
        assert_eq!(
            admitted_of(&store, std::slice::from_ref(&step), 300).await,
            300
        );
        assert_eq!(used(&store, &step).await, 300);
        let moved = (store.now() as i64 - start as i64) / 1_000_000;
        assert!((moved - seconds).abs() < 600, "{moved} s");
    }
    assert!(changes.all().is_empty());
}

#[tokio::test]
async fn after_the_clock_steps_back_a_late_call_still_does_nothing() {
    let timeout = Duration::from_secs(1);
    let (redis, _proxy, store) = with_a_clock_that_steps(timeout).await;
    let step = charge(id(0, 1), 5);
    set_clock(&redis, -3600);
    assert_eq!(used(&store, &step).await, 0);

    redis.freeze();
    let asked = Instant::now();
    assert_eq!(error_of(&store, step.clone()).await.cause(), Cause::Timeout);
    assert!(asked.elapsed() >= timeout);
    redis.thaw();
    assert_eq!(used(&store, &step).await, 0);
}

/// Redis's clock cannot be set, so the script is made to add a key's value to it.
async fn with_a_clock_that_steps(timeout: Duration) -> (Redis, Proxy, RedisStore) {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    proxy.edit_scripts("time[1]", "(time[1] + (call('GET', 'clock') or 0))");
    let store = connect(proxy.url(), timeout).await;
    (redis, proxy, store)
}

fn set_clock(redis: &Redis, seconds_ahead: i64) {
    redis.command(&["SET", "clock", &seconds_ahead.to_string()]);
}
