//! Batching, deadlines, overload, order, and callers that leave.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::unconstrained;
use tower_weir_core::{Op, Step};
use tower_weir_redis::Cause;
use weir_tests::redis::Redis;
use weir_tests::wait_until_async;

use crate::faults::support::*;

#[tokio::test]
async fn waiting_requests_share_calls_of_a_bounded_size() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), GENEROUS).await;
    let before = redis.script_calls();
    let steps = [1, 2, 3].map(|number| charge(id(0, number), 5000));
    assert_eq!(admitted_of(&store, &steps, 2000).await, 2000);
    let calls = redis.script_calls() - before;
    assert!((10..=100).contains(&calls), "{calls} calls");
}

#[tokio::test]
async fn a_request_whose_deadline_has_passed_is_not_sent() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), Duration::from_secs(1)).await;
    let (before, step) = (redis.script_calls(), charge(id(0, 1), 100));

    redis.freeze();
    let mut requests = Vec::new();
    for _ in 0..20 {
        let (store, step) = (store.clone(), step.clone());
        requests.push(tokio::spawn(async move { error_of(&store, step).await }));
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    for request in requests {
        assert_eq!(request.await.unwrap().cause(), Cause::Timeout);
    }
    redis.thaw();
    assert_eq!(used(&store, &step).await, 0);
    // The two that were out, and the look.
    assert_eq!(redis.script_calls() - before, 3);
}

#[tokio::test]
async fn a_full_queue_turns_requests_away() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), GENEROUS).await;
    let step = charge(id(0, 1), 100_000);

    redis.freeze();
    let (mut waiting, mut turned_away) = (Vec::new(), 0);
    for _ in 0..20_000 {
        let mut request = Box::pin(unconstrained(store.run(one(step.clone()))));
        match (&mut request).now_or_never() {
            Some(outcome) => {
                assert_eq!(outcome.unwrap_err().error.cause(), Cause::Overloaded);
                turned_away += 1;
            }
            None => waiting.push(request),
        }
    }
    assert_eq!(waiting.len(), 8192);

    redis.thaw();
    for request in waiting {
        request.await.unwrap();
    }
    assert_eq!(used(&store, &step).await, 20_000 - turned_away);
}

#[tokio::test]
async fn a_backlog_sheds_its_stale_end_and_serves_the_rest() {
    let redis = Redis::start();
    let timeout = Duration::from_secs(4);
    let store = connect(redis.url(), timeout).await;
    let steps = [charge(id(0, 1), 100_000)];

    redis.freeze();
    let fresh = async {
        // Tasks run in order, so after this one the stale requests are all queued.
        tokio::spawn(async {}).await.unwrap();
        tokio::time::sleep(timeout * 3 / 4 + Duration::from_millis(100)).await;
        let thaw = async { redis.thaw() };
        tokio::join!(admitted_of(&store, &steps, 300), thaw).0
    };
    let (stale, fresh) = tokio::join!(burst(&store, &steps, 5000), fresh);
    assert_eq!(fresh, 300);
    let causes = stale.iter().filter_map(|outcome| outcome.as_ref().err());
    let shed = causes.filter(|failure| failure.error.cause() == Cause::Overloaded);
    assert!(shed.count() >= 3000);
}

#[tokio::test]
async fn what_is_sent_goes_before_what_is_asked_next() {
    let redis = Redis::start();
    let store = connect(redis.url(), GENEROUS).await;
    let step = charge(id(0, 1), 1);
    for round in 0..200 {
        if round % 10 == 0 {
            redis.command(&["SCRIPT", "FLUSH"]);
        }
        store.send(one(Step::new(step.id, bucket(1), Op::Reset)));
        tokio::task::yield_now().await;
        assert!(admits(&store, std::slice::from_ref(&step)).await, "{round}");
    }
}

#[tokio::test]
async fn a_hold_goes_back_when_its_caller_has_gone() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), GENEROUS).await;
    for answered_first in [false, true] {
        let hold = reserve(id(0, answered_first.into()), 7);
        let charge = charge(id(0, 2 + u64::from(answered_first)), 5);
        let steps = [hold.clone(), charge.clone()];
        let mut request = Box::pin(store.run(steps));
        assert!((&mut request).now_or_never().is_none());
        if answered_first {
            assert_eq!(used(&store, &hold).await, 1);
        }
        drop(request);
        assert_eq!(used(&store, &charge).await, 1, "the request did run");
        wait_until_async("it is released", async || used(&store, &hold).await == 0).await;
    }
}

#[tokio::test]
async fn all_goes_back_when_the_reply_comes_too_late() {
    let redis = Redis::start();
    // Under a test clock a late call still runs, as does one whose reply alone is slow.
    let mut settings = settings(redis.url(), Duration::from_secs(1));
    settings.test_clock = Some(Default::default());
    let store = open(settings).unwrap();
    store.remote().ready().await.unwrap();
    let (hold, charge) = (reserve(id(0, 1), 7), charge(id(0, 2), 5));

    redis.freeze();
    let steps = [hold.clone(), charge.clone()];
    store.run(steps).await.unwrap_err();
    redis.thaw();
    assert!(admits(&store, std::slice::from_ref(&charge)).await);
    // The fallback has counted the first request, and will write it back.
    assert_eq!(used(&store, &charge).await, 1);
    assert_eq!(used(&store, &hold).await, 0);
}

#[tokio::test]
async fn a_reservation_leaves_the_buckets_beside_it_on_the_fast_path() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), GENEROUS).await;
    let (bucket, before) = (charge(id(0, 1), 100), redis.script_calls());
    let requests = (0..20).map(|number| match number % 5 {
        0 => vec![bucket.clone(), reserve(id(0, 2), number)],
        _ => vec![bucket.clone()],
    });
    let requests: Vec<_> = requests.collect();
    let admitted = futures_util::future::join_all(requests.iter().map(|it| admits(&store, it)));
    assert_eq!(admitted.await, [true; 20]);
    assert_eq!(redis.script_calls() - before, 2);
    assert_eq!(used(&store, &bucket).await, 20);
}

#[tokio::test]
async fn a_refund_joins_the_buckets_beside_it_only_if_it_shares_a_key() {
    let redis = Redis::start();
    let store = connect_in_step(redis.url(), GENEROUS).await;
    let (single, other) = (charge(id(0, 1), 1), charge(id(0, 2), 100));
    let refund = |step: &Step| Step {
        op: Op::Refund {
            cost: 1,
            mark: None,
        },
        ..step.clone()
    };
    for (requests, calls) in [
        ([other.clone(), refund(&single), other.clone()], 2),
        ([single.clone(), refund(&single), single.clone()], 1),
        ([refund(&single), single.clone(), other.clone()], 2),
    ] {
        let (requests, before) = (requests.map(|step| [step]), redis.script_calls());
        let admitted = futures_util::future::join_all(requests.iter().map(|it| admits(&store, it)));
        assert_eq!(admitted.await, [true; 3]);
        assert_eq!(redis.script_calls() - before, calls);
    }
}
