//! One server that dies, freezes, goes silent or hangs up.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tower_weir_core::Verdict;
use tower_weir_redis::Cause;
use weir_tests::redis::{Proxy, Redis};
use weir_tests::{Logs, wait_until_async};

use crate::faults::load::Load;
use crate::faults::support::*;

#[tokio::test]
async fn a_crash_is_survived_and_each_change_is_told_once() {
    let logs = Logs::capture();
    let redis = Redis::start();
    let store = connect(redis.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, GENEROUS).await;

    redis.kill();
    load.fails().await;
    load.fails().await;
    redis.restart();
    assert_recovers(&store, &Load::steps()[0]).await;
    load.finish().await;

    assert_eq!(changes.nodes_down(), [1, 0]);
    let down = changes.all().remove(0);
    assert_eq!(down.node, redis.addr().to_string());
    assert_eq!(down.error.unwrap().cause(), Cause::Unreachable);
    assert_eq!(logs.count("Redis is down"), 1, "{}", logs.text());
    assert_eq!(logs.count("Redis is back"), 1, "{}", logs.text());
    redis.assert_every_key_expires();
}

#[tokio::test]
async fn a_freeze_costs_the_deadline_and_then_nothing() {
    let redis = Redis::start();
    let store = connect(redis.url(), SHORT).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, SHORT).await;

    redis.freeze();
    let step = charge(id(0, 1), 5);
    let asked = Instant::now();
    assert_eq!(error_of(&store, step.clone()).await.cause(), Cause::Timeout);
    assert!(asked.elapsed() >= SHORT);

    changes.wait_for(1).await;
    let at_once = error_of(&store, step.clone()).now_or_never().unwrap();
    assert_eq!(at_once.cause(), Cause::BreakerOpen);
    assert!(at_once.to_string().contains("did not answer"), "{at_once}");

    redis.thaw();
    assert_recovers(&store, &step).await;
    assert_eq!(used(&store, &step).await, 0);
    assert_eq!(load.finish().await, 0);
    assert_eq!(changes.nodes_down(), [1, 0]);
}

#[tokio::test]
async fn one_slow_reply_charges_nothing_and_leaves_the_breaker_closed() {
    let redis = Redis::start();
    let store = connect(redis.url(), Duration::from_secs(1)).await;
    let (changes, step) = (Changes::of(&store), charge(id(0, 1), 5));
    let calls = redis.script_calls();

    redis.freeze();
    assert_eq!(error_of(&store, step.clone()).await.cause(), Cause::Timeout);
    redis.thaw();
    assert_eq!(used(&store, &step).await, 0);
    // The late call did reach the script.
    assert_eq!(redis.script_calls() - calls, 2);
    assert!(changes.all().is_empty());
}

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the stall is the subject")]
async fn a_stalled_runtime_leaves_the_breaker_closed() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), SHORT).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, SHORT).await;

    // Frozen at first, so that calls are sure to be out when the stall begins.
    redis.freeze();
    tokio::time::sleep(SHORT / 10).await;
    std::thread::sleep(5 * SHORT);
    wait_until_async("the deadline is noticed", async || load.failed() > 0).await;
    redis.thaw();
    assert_eq!(load.finish().await, 0);
    assert!(changes.all().is_empty());
}

/// The store's own task stands still too, as in a process that is throttled.
#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the stall is the subject")]
async fn a_stalled_process_fails_no_request() {
    let (redis, timeout) = (Redis::start(), Duration::from_secs(3));
    let proxy = Proxy::start(&redis);
    let store = connect_in_step(proxy.url(), timeout).await;
    let step = charge(id(0, 1), 5);
    proxy.delay_replies(SHORT);
    for wait_before_stall in [None, Some(SHORT / 10)] {
        let mut request = store.run(one(step.clone()));
        assert!((&mut request).now_or_never().is_none());
        if let Some(until_it_is_sent) = wait_before_stall {
            tokio::time::sleep(until_it_is_sent).await;
        }
        std::thread::sleep(timeout);
        request.await.unwrap();
    }
    assert_eq!(used(&store, &step).await, 2);
}

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the stall is the subject")]
async fn a_stall_while_there_is_no_connection_fails_no_request() {
    let (redis, timeout) = (Redis::start(), Duration::from_secs(2));
    let mut settings = settings(redis.url(), timeout);
    settings.test_without_thread = true;
    let (store, step) = (open(settings).unwrap(), charge(id(0, 1), 5));
    // The first request comes before any connection, and the second after Redis has closed it.
    for _ in 0..2 {
        let mut request = store.run(one(step.clone()));
        assert!((&mut request).now_or_never().is_none());
        std::thread::sleep(timeout);
        request.await.unwrap();
        redis.command(&["CLIENT", "KILL", "USER", "default"]);
        tokio::time::sleep(SHORT).await;
    }
    assert_eq!(used(&store, &step).await, 2);
}

#[tokio::test]
async fn a_silent_connection_is_replaced_by_one_probe_at_a_time() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store = connect(proxy.url(), SHORT).await;
    let changes = Changes::of(&store);
    let load = Load::start(&store, SHORT).await;

    proxy.go_silent();
    changes.wait_for(1).await;
    wait_until_async("a second probe", async || proxy.connections() >= 3).await;
    wait_until_async("the rest close", async || proxy.open_connections() <= 1).await;
    assert!(proxy.connections() <= 4);

    proxy.pass_through();
    assert_recovers(&store, &Load::steps()[0]).await;
    assert_eq!(load.finish().await, 0);
}

#[tokio::test]
async fn a_charge_whose_reply_is_lost_is_not_sent_again() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store = connect(proxy.url(), GENEROUS).await;
    let changes = Changes::of(&store);
    let (charge, hold) = (charge(id(0, 1), 5), reserve(id(0, 2), 7));

    proxy.cut_after_next_script();
    let steps = [charge.clone(), hold.clone()];
    let failure = store.run(steps).await.unwrap_err();
    assert_eq!(failure.error.cause(), Cause::Unreachable);
    assert_eq!(used(&store, &charge).await, 1);
    assert_eq!(used(&store, &hold).await, 0, "nobody got the hold");
    assert!(changes.all().is_empty(), "one lost connection is no outage");
}

#[tokio::test]
async fn connections_cut_under_load_charge_nothing_twice() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store = connect(proxy.url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;
    for cut in 1..=5 {
        proxy.cut_after_next_script();
        wait_until_async("the cut", async || proxy.cuts() == cut).await;
        load.flows().await;
    }
    assert!(load.failed() >= 5);
    assert_eq!(load.finish().await, 0);
}

#[tokio::test]
async fn a_forgotten_script_is_loaded_again_and_charges_once() {
    let redis = Redis::start();
    let store = connect(redis.url(), GENEROUS).await;
    let load = Load::start(&store, GENEROUS).await;
    for _ in 0..5 {
        redis.command(&["SCRIPT", "FLUSH"]);
        load.flows().await;
    }
    assert_eq!(load.failed(), 0);
    assert_eq!(load.finish().await, 0);
}

#[tokio::test]
async fn a_hold_that_ends_during_an_outage_is_released_after_it() {
    let redis = Redis::start();
    let store = connect(redis.url(), GENEROUS).await;
    let (changes, hold) = (Changes::of(&store), reserve(id(0, 1), 7));
    let taken: Verdict = store.run(one(hold.clone())).await.unwrap().verdicts[0];

    redis.command(&["SAVE"]);
    redis.kill();
    changes.wait_until_down(&store, &hold).await;
    store.send(one(hold.undo(&taken).unwrap()));
    redis.restart();
    assert_eq!(redis.keys().len(), 1);
    assert_recovers(&store, &hold).await;
    assert_eq!(used(&store, &hold).await, 0);
}
