//! Under several policies, `Retry-After` is the longest wait that the layer knows of.

use std::time::Duration;

use axum::Router;
use tower_weir::{Caller, Limiter, Policies, PolicyBuilder, Rate, RateLimitLayer, Rule, key};

use crate::http::call::{CLIENT, get, retry_after};
use crate::http::rig::{Rig, layer, ok};

on_each_store![
    by_route_with_the_daily_limit_first,
    stacked_layers_with_the_daily_limit_outside,
    a_policy_with_room_does_not_lengthen_the_wait,
    asking_a_later_policy_for_its_wait_charges_it_nothing,
];

const HALF_A_DAY: u64 = 12 * 3_600;

fn policy(rig: &Rig, name: &str, rate: Rate) -> PolicyBuilder<Limiter> {
    rig.policy([Rule::new(name, key::ip(), rate)]).name(name)
}

fn brief(rig: &Rig) -> PolicyBuilder<Limiter> {
    policy(rig, "brief", Rate::new(1, Duration::from_secs(2)))
}

fn daily(rig: &Rig, limit: u64) -> PolicyBuilder<Limiter> {
    policy(rig, "daily", Rate::per_day(limit))
}

fn by_route(rig: &Rig, [first, second]: [PolicyBuilder<Limiter>; 2]) -> (Router, Policies) {
    let policies = Policies::builder().limiter(&rig.limiter);
    let policies = policies.everywhere(first).everywhere(second).build();
    let layer = RateLimitLayer::by_route(policies.clone().unwrap());
    (Router::new().fallback(ok).layer(layer), policies.unwrap())
}

/// Asserts that a client who waits as long as the second response says is then admitted.
async fn assert_the_wait_is_enough(rig: &Rig, app: &Router, peer: &str) {
    let call = get("/").peer(peer);
    assert_eq!(call.status(app).await, 200);
    let wait = retry_after(&call.send(app).await).unwrap();
    assert!(wait >= HALF_A_DAY, "told to wait {wait} s");
    rig.wait(wait);
    assert_eq!(call.status(app).await, 200);
}

async fn by_route_with_the_daily_limit_first(rig: &Rig) {
    // The refused request takes the second of the day's two.
    let (app, _) = by_route(rig, [daily(rig, 2), brief(rig)]);
    assert_the_wait_is_enough(rig, &app, "192.0.2.1").await;
}

/// On Redis the later policy is not asked, since a flood would then cost a round trip a refusal.
#[tokio::test]
async fn in_memory_the_wait_of_a_later_policy_is_known_too() {
    let rig = &Rig::memory();
    let (app, _) = by_route(rig, [brief(rig), daily(rig, 1)]);
    assert_the_wait_is_enough(rig, &app, "192.0.2.2").await;
}

async fn stacked_layers_with_the_daily_limit_outside(rig: &Rig) {
    let app = Router::new().fallback(ok).layer(layer(brief(rig)));
    assert_the_wait_is_enough(rig, &app.layer(layer(daily(rig, 2))), "192.0.2.1").await;
}

async fn a_policy_with_room_does_not_lengthen_the_wait(rig: &Rig) {
    for (peer, order) in [
        ("192.0.2.1", [daily(rig, 3), brief(rig)]),
        ("192.0.2.2", [brief(rig), daily(rig, 2)]),
    ] {
        let (app, call) = (by_route(rig, order).0, get("/").peer(peer));
        assert_eq!(call.status(&app).await, 200);
        assert_eq!(retry_after(&call.send(&app).await), Some(2));
    }
}

async fn asking_a_later_policy_for_its_wait_charges_it_nothing(rig: &Rig) {
    let (app, policies) = by_route(rig, [brief(rig), daily(rig, 10)]);
    assert_eq!(get("/").admitted(&app, 5).await, 1);
    let (daily, client) = (policies.get("daily").unwrap(), Caller::new().ip(CLIENT));
    assert_eq!(daily.inspect(&client).await.unwrap().rules()[0].used(), 1);
}
