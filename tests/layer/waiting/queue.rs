//! The order of waiting calls, their deadlines and their cancellation.

use std::time::Duration;

use futures_util::future::{FutureExt, select_all, try_join_all};
use http::{Method, Request};
use tower_weir::{Caller, Limiter, OnStoreError, Rate, Reason, RedisStore, Rule, key};
use weir_tests::redis::Redis;

use crate::waiting::rig::{
    LONG, Rig, assert_waits, at_once, builder, calls, in_time, ms, round_trip, start_waiting,
};

on_each_store!(
    calls_are_admitted_in_order_of_arrival,
    a_cheap_call_does_not_overtake_a_dear_one,
    a_tenant_that_waits_holds_up_no_other,
    tenants_take_turns_at_a_shared_limit,
    a_rule_for_writes_holds_up_no_read,
    a_cancelled_call_takes_nothing_and_makes_way,
    a_call_that_cannot_be_in_time_is_refused_at_once,
    a_call_in_line_is_refused_at_its_deadline,
    a_slot_that_is_freed_goes_to_the_next_call,
    a_replaced_policy_applies_to_calls_that_are_waiting,
);

async fn calls_are_admitted_in_order_of_arrival(rig: &Rig) {
    let policy = rig.policy([calls(1, 25)]);
    at_once(&policy, &Caller::new()).await.unwrap();
    let mut waiting = Vec::new();
    for _ in 0..8 {
        waiting.push(start_waiting(&policy, Caller::new()).await);
    }
    // The latest call is polled first, so it would win any race.
    waiting.reverse();
    while !waiting.is_empty() {
        rig.advance(26);
        let (result, place, _) = select_all(waiting.iter_mut()).await;
        assert_eq!((result.is_ok(), place), (true, waiting.len() - 1));
        waiting.pop();
    }
}

async fn a_cheap_call_does_not_overtake_a_dear_one(rig: &Rig) {
    let policy = rig.policy([calls(10, 25)]);
    at_once(&policy, &Caller::new().cost(5)).await.unwrap();
    let dear = start_waiting(&policy, Caller::new().cost(9)).await;
    let cheap = start_waiting(&policy, Caller::new()).await;
    rig.advance(26);
    assert_eq!(dear.await.unwrap().quota().unwrap().remaining(), 1);
    assert_eq!(cheap.await.unwrap().quota().unwrap().remaining(), 0);
}

async fn a_tenant_that_waits_holds_up_no_other(rig: &Rig) {
    let policy = rig.policy([per_tenant(1), calls(100, 25)]);
    at_once(&policy, &tenant("a")).await.unwrap();
    let _waiting = start_waiting(&policy, tenant("a")).await;
    at_once(&policy, &tenant("b")).await.unwrap();
}

async fn tenants_take_turns_at_a_shared_limit(rig: &Rig) {
    let policy = rig.policy([per_tenant(100), calls(1, 25)]);
    at_once(&policy, &tenant("a")).await.unwrap();
    let first = start_waiting(&policy, tenant("b")).await;
    let mut second = start_waiting(&policy, tenant("c")).await;
    rig.advance(26);
    assert!(at_once(&policy, &tenant("d")).await.is_err());
    assert_waits(&policy, &mut second).await;
    first.await.unwrap();
    rig.advance(26);
    second.await.unwrap();
}

async fn a_rule_for_writes_holds_up_no_read(rig: &Rig) {
    let writes = Rule::new("writes", key::global(), Rate::per_minute(1));
    let policy = rig.policy([writes.methods([Method::POST]), calls(100, 25)]);
    let caller = |method| {
        let request = Request::builder().method(method).body(()).unwrap();
        Caller::from(&request.into_parts().0)
    };
    at_once(&policy, &caller(Method::POST)).await.unwrap();
    let _waiting = start_waiting(&policy, caller(Method::POST)).await;
    at_once(&policy, &caller(Method::GET)).await.unwrap();
}

async fn a_cancelled_call_takes_nothing_and_makes_way(rig: &Rig) {
    let policy = rig.policy([calls(10, 60_000)]);
    at_once(&policy, &Caller::new().cost(5)).await.unwrap();
    let first = start_waiting(&policy, Caller::new().cost(9)).await;
    let second = start_waiting(&policy, Caller::new().cost(2)).await;
    let third = start_waiting(&policy, Caller::new()).await;
    drop((second, first));
    assert_eq!(third.await.unwrap().quota().unwrap().remaining(), 4);
}

async fn a_call_that_cannot_be_in_time_is_refused_at_once(rig: &Rig) {
    let policy = rig.policy([calls(2, 3_000_000)]);
    at_once(&policy, &Caller::new().cost(2)).await.unwrap();
    let refusal = policy.wait(&Caller::new(), LONG / 2).await.unwrap_err();
    assert_eq!(refusal.rule(), Some("calls"));
    assert_eq!(refusal.retry_after(), Some(ms(3_002_000)));

    let too_dear = policy.wait(&Caller::new().cost(3), Duration::MAX).await;
    assert_eq!(too_dear.unwrap_err().retry_after(), None);
}

async fn a_call_in_line_is_refused_at_its_deadline(rig: &Rig) {
    let policy = rig.policy([calls(10, 60_000)]);
    at_once(&policy, &Caller::new().cost(5)).await.unwrap();
    let _first = start_waiting(&policy, Caller::new().cost(9)).await;
    let refusal = policy.wait(&Caller::new(), ms(20)).await.unwrap_err();
    assert_eq!(refusal.reason(), Reason::RateLimited);
    assert_eq!(refusal.rule(), Some("calls"));
    assert!(refusal.retry_after() > Some(ms(30_000)), "{refusal:?}");
    let standing = policy.peek(&Caller::new()).await.unwrap();
    assert_eq!(standing.quota().unwrap().remaining(), 5);
}

async fn a_slot_that_is_freed_goes_to_the_next_call(rig: &Rig) {
    let rules = || [Rule::in_flight("slots", key::global(), 1)];
    let (here, elsewhere) = (rig.policy(rules()), rig.elsewhere(rules()).await);
    let caller = Caller::new();
    let mut running = here.wait_to_reserve(&caller, LONG).await.unwrap();
    for policy in [&here, &elsewhere] {
        let mut next = policy.wait_to_reserve(&caller, LONG).boxed();
        assert_waits(policy, &mut next).await;
        running.settle().await;
        running = next.await.unwrap();
    }
}

async fn a_replaced_policy_applies_to_calls_that_are_waiting(rig: &Rig) {
    let policy = rig.policy([calls(1, 60_000)]);
    at_once(&policy, &Caller::new()).await.unwrap();
    let waiting = start_waiting(&policy, Caller::new()).await;
    policy
        .replace(builder(&policy.limiter(), [calls(5, 60_000)]))
        .unwrap();
    assert_eq!(waiting.await.unwrap().quota().unwrap().limit(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_slot_on_this_instance_is_handed_over_with_no_delay() {
    let policy = Rig::memory().policy([Rule::in_flight("slots", key::global(), 1)]);
    let caller = Caller::new();
    let running = policy.wait_to_reserve(&caller, LONG).await.unwrap();
    let mut next = policy.wait_to_reserve(&caller, LONG).boxed();
    assert_waits(&policy, &mut next).await;
    drop(running);
    assert!(matches!(next.now_or_never(), Some(Ok(_))));
}

#[tokio::test(start_paused = true)]
async fn a_full_line_refuses_at_once() {
    let policy = Rig::memory().policy([calls(1, 60_000)]);
    let caller = Caller::new();
    at_once(&policy, &caller).await.unwrap();
    let mut waiting: Vec<_> = (0..10_001)
        .map(|_| policy.wait(&caller, LONG).boxed())
        .collect();
    let results: Vec<_> = waiting.iter_mut().map(FutureExt::now_or_never).collect();
    assert!(results[..10_000].iter().all(Option::is_none));
    assert!(matches!(&results[10_000], Some(Err(it)) if it.rule() == Some("calls")));
}

#[tokio::test]
async fn only_the_first_in_line_asks_redis() {
    let rig = Rig::redis().await;
    let policy = rig.policy([calls(1, 60_000)]);
    let caller = Caller::new();
    at_once(&policy, &caller).await.unwrap();
    let _first = start_waiting(&policy, Caller::new()).await;
    // Each has a cost of its own, so that no cached refusal could answer for it.
    let (before, mut waiting) = (rig.server().script_calls(), Vec::new());
    for cost in 2..50 {
        let (policy, caller) = (policy.clone(), Caller::new().cost(cost));
        let mut call = async move { policy.wait(&caller, LONG).await }.boxed();
        assert!((&mut call).now_or_never().is_none());
        waiting.push(call);
    }
    assert_eq!(rig.server().script_calls(), before);
    round_trip(&policy).await;
    // A call that asked would be refused for its cost by now.
    assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));
}

/// A flood of questions would time out.
#[tokio::test]
async fn few_of_a_crowd_that_starts_together_ask_redis() {
    let rig = Rig::redis().await;
    let policy = rig.policy([calls(10_000, 60_000)]);
    let caller = Caller::new();
    let mut crowd: Vec<_> = (0..1_000)
        .map(|_| policy.wait(&caller, LONG).boxed())
        .collect();
    // Redis's own thread may answer a call before its first poll ends, and the next one then asks.
    crowd.retain_mut(|call| call.now_or_never().map(Result::unwrap).is_none());
    let answered = 1_000 - crowd.len() as u64;
    assert!(answered < 500, "{answered} calls did not have to wait");
    let used = async || policy.inspect(&caller).await.unwrap().rules()[0].used();
    assert_eq!(used().await, 64 + answered);
    in_time(try_join_all(crowd)).await.unwrap();
    assert_eq!(used().await, 1_000);
}

#[tokio::test]
async fn a_policy_that_denies_in_an_outage_waits_for_redis_to_return() {
    let redis = Redis::start();
    let store = RedisStore::connect(&redis.url()).await.unwrap();
    let limiter = Limiter::builder().store(store).build().unwrap();
    let policy = builder(&limiter, [calls(100, 1_000)]).on_store_error(OnStoreError::Deny);
    let (policy, caller) = (policy.build().unwrap(), Caller::new());
    redis.kill();
    let refusal = policy.wait(&caller, ms(50)).await.unwrap_err();
    assert_eq!(refusal.reason(), Reason::StoreUnavailable);

    let waiting = start_waiting(&policy, caller).await;
    redis.restart();
    in_time(waiting).await.unwrap();
}

/// The fallback only estimates what the other instances have used.
#[tokio::test]
async fn calls_sit_out_a_short_outage_and_fall_back_in_a_long_one() {
    let redis = Redis::start();
    let store = RedisStore::connect(&redis.url()).await.unwrap();
    let limiter = Limiter::builder().store(store).build().unwrap();
    let policy = builder(&limiter, [calls(10, 3_000_000)]).build().unwrap();
    let caller = Caller::new();
    redis.kill();
    let waiting = start_waiting(&policy, Caller::new().cost(3)).await;
    redis.restart();
    in_time(waiting).await.unwrap();
    assert!(redis.keys().len() >= 2, "Redis did not count the call");

    redis.kill();
    at_once(&policy, &caller).await.unwrap();
    policy.wait(&caller, ms(2_000)).await.unwrap();
}

fn per_tenant(limit: u64) -> Rule {
    Rule::new("tenant", key::named("tenant"), Rate::per_minute(limit))
}

fn tenant(name: &str) -> Caller {
    Caller::new().key("tenant", name)
}
