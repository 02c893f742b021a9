//! What the memory store and the layer ask of the allocator. It is counted for each thread.

use std::convert::Infallible;
use std::future::ready;
use std::net::Ipv4Addr;
use std::time::Duration;

use allocation_counter::measure;
use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_weir::{
    Algorithm, Caller, ManualClock, MemoryStore, Rate, RateLimitLayer, Rule, Tier, key,
};

use crate::http::call::get;
use crate::http::rig::{Rig, layer, limiter, per_ip, policy};

/// The allocations of a hundred admissions of one known caller.
fn allocations(layer: RateLimitLayer) -> u64 {
    let answer = |_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(())));
    let mut service = layer.layer(service_fn(answer));
    let mut admit = |request| {
        let response = service.call(request).now_or_never().unwrap().unwrap();
        assert_eq!(response.status(), 200);
    };
    let call = get("/api/items").user(7).with(Tier::new("pro"));
    let call = call.header("x-api-key", "k".repeat(64));
    admit(call.request());
    let requests: Vec<_> = (0..100).map(|_| call.request()).collect();
    measure(|| requests.into_iter().for_each(admit)).count_total
}

#[test]
fn an_admission_with_no_quota_fields_allocates_nothing() {
    let rate = Rate::per_minute(1_000);
    let window = rate.algorithm(Algorithm::SlidingWindow);
    let policy = || {
        let rules = [
            per_ip(1_000),
            Rule::new("plan", key::user().and(key::route()), rate).tier("pro", rate),
            Rule::new("key", key::api_key(), window),
            Rule::new("everyone", key::global(), rate),
        ];
        Rig::memory().policy(rules).exempt_routes(["/health"])
    };
    assert_eq!(allocations(layer(policy().headers([]))), 0);
    let policies = Rig::memory()
        .limiter
        .policies()
        .routes(["/api/items"], policy().headers([]));
    let by_route = RateLimitLayer::by_route(policies.build().unwrap());
    assert_eq!(allocations(by_route), 0);
    assert!(allocations(layer(policy())) > 0, "the counter counts");
}

#[test]
fn a_million_one_time_keys_stay_under_the_cap_and_are_reclaimed() {
    const CAP: usize = 20_000;
    let clock = ManualClock::new();
    let limiter = limiter(MemoryStore::new().max_keys(CAP).clock(&clock));
    let policy = policy([per_ip(5)]).limiter(&limiter).build().unwrap();
    let admit = |address: u32| {
        let caller = Caller::new().ip(Ipv4Addr::from(address));
        policy.check(&caller).now_or_never().unwrap().unwrap();
    };

    let flood = measure(|| (0..1_000_000).for_each(admit));
    assert!(flood.bytes_max < 128 * CAP as u64, "{flood:?}");

    let calm = measure(|| {
        for _ in 0..20 {
            clock.advance(Duration::from_secs(15));
            admit(0);
        }
    });
    let left = flood.bytes_current + calm.bytes_current;
    assert!(left < flood.bytes_current / 100, "{flood:?}, {calm:?}");
}
