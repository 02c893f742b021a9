//! Refunds never leave a caller better off than if they had not been charged.

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Algorithm, BuildErrorKind, MemoryStore, Rate, RateLimitLayer, Rule, User, key};

use crate::meters::rig::{DAY, METERED, Rig, limiter, tokens};

on_each_store![
    a_refund_never_credits_a_later_window,
    a_further_cost_lands_in_the_window_in_which_it_is_settled,
    a_bucket_is_not_refunded_what_has_refilled,
    listed_statuses_cost_nothing,
    a_listed_status_outranks_a_report,
    an_inner_error_is_a_500,
];

async fn a_refund_never_credits_a_later_window(rig: &Rig) {
    for algorithm in [Algorithm::FixedWindow, Algorithm::Calendar] {
        let api = rig.api(&algorithm.to_string(), [tokens(algorithm, 500)]);
        let old = api.open().await;
        rig.wait(DAY);
        api.spend(800).await;
        old.meters().add("tokens", 1);
        old.finish().await;
        assert_eq!(api.used().await, [800], "{algorithm}");
    }
}

async fn a_further_cost_lands_in_the_window_in_which_it_is_settled(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::Calendar, 500)]);
    let old = api.open().await;
    rig.wait(DAY);
    old.meters().add("tokens", 700);
    old.finish().await;
    assert_eq!(api.used().await, [200]);
}

async fn a_bucket_is_not_refunded_what_has_refilled(rig: &Rig) {
    // In a quarter of a day, 250 tokens come back.
    for (real, still_used) in [(400, 150), (250, 0), (100, 0)] {
        let api = rig.api(
            &format!("costs-{real}"),
            [tokens(Algorithm::TokenBucket, 500)],
        );
        let old = api.open().await;
        rig.wait(DAY / 4);
        api.spend(600).await;
        old.meters().add("tokens", real);
        old.finish().await;
        let used = api.used().await[0];
        assert!(
            (0..=1).contains(&(used - 600 - still_used)),
            "{used} for {real}"
        );
    }
}

async fn listed_statuses_cost_nothing(rig: &Rig) {
    for algorithm in METERED.into_iter().chain([Algorithm::SlidingLog]) {
        let rule = |name| Rule::new(name, key::user(), Rate::per_day(9).algorithm(algorithm));
        let paid = rule("paid").cost(2).refund_on([304]).refund_on(500..600);
        let [api, other] = rig.instances(&algorithm.to_string(), [paid, rule("all")]);
        for (status, used) in [
            ("200", [2, 1]),
            ("304", [2, 2]),
            ("503", [2, 3]),
            ("404", [4, 4]),
        ] {
            let call = api.open_with(&[("x-status", status)]).await;
            assert_eq!(other.used().await, used, "{algorithm}, {status}");
            call.finish().await;
            assert_eq!(other.used().await, used, "{algorithm}, {status}");
        }
    }
}

async fn a_listed_status_outranks_a_report(rig: &Rig) {
    let api = rig.api(
        "llm",
        [tokens(Algorithm::TokenBucket, 250).refund_on([502])],
    );
    api.spend(300).await;
    let call = api
        .open_with(&[("x-status", "502"), ("weir-meter", "tokens=900")])
        .await;
    call.finish().await;
    assert_eq!(api.used().await, [300]);
}

async fn an_inner_error_is_a_500(rig: &Rig) {
    let api = rig.api(
        "llm",
        [tokens(Algorithm::TokenBucket, 250).refund_on([500])],
    );
    let failing = service_fn(async |_| Err::<Response<Body>, _>("broken"));
    let request = Request::get("/")
        .extension(User::new(7))
        .body(Body::empty())
        .unwrap();
    let result = RateLimitLayer::new(api.policy.clone())
        .layer(failing)
        .oneshot(request)
        .await;
    assert_eq!((result.err(), api.used().await), (Some("broken"), vec![0]));
}

#[test]
fn what_is_not_a_status_fails_the_build() {
    let rule = || Rule::new("paid", key::user(), Rate::per_day(9));
    for rule in [
        rule().refund_on([5]),
        rule().refund_on([-304]),
        rule().refund_on(500..),
    ] {
        let error = limiter(MemoryStore::new())
            .policy("api")
            .rule(rule)
            .build()
            .unwrap_err();
        assert_eq!(
            (error.kind(), error.setting()),
            (BuildErrorKind::OutOfRange, "refund_on")
        );
    }
}
