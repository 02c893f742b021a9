//! Costs past the limit, and soft limits.

use axum::Router;
use tower_weir::{Algorithm, Decision, Rate, RateLimitLayer, Rule, key};

use crate::meters::rig::{DAY, METERED, Rig, tokens, user};

on_each_store![
    a_bucket_refuses_until_it_has_refilled_past_the_debt,
    a_window_refuses_until_it_turns,
    retry_after_is_true_under_each_algorithm,
    a_buckets_debt_is_at_most_ten_times_the_limit,
    the_largest_debt_is_stored,
    a_reservation_above_a_buckets_capacity_is_refunded_in_full,
    a_soft_rule_admits_counts_and_tells,
    a_soft_rule_is_not_charged_when_a_hard_one_refuses,
];

async fn a_bucket_refuses_until_it_has_refilled_past_the_debt(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 250)]);
    assert_eq!(api.spend(5_750).await, 200);
    for days_left in (1..=5).rev() {
        assert_eq!(api.open().await.number("retry-after"), days_left * DAY);
        rig.wait(DAY);
    }
    assert_eq!(api.open().await.number("ratelimit-remaining"), 0);
}

async fn a_window_refuses_until_it_turns(rig: &Rig) {
    for algorithm in [Algorithm::FixedWindow, Algorithm::Calendar] {
        let api = rig.api(&algorithm.to_string(), [tokens(algorithm, 250)]);
        rig.wait(3_600);
        api.spend(5_750).await;
        assert_eq!(api.open().await.number("retry-after"), DAY - 3_600);
        rig.wait(DAY - 3_600);
        assert_eq!(api.open().await.number("ratelimit-remaining"), 750);
    }
}

async fn retry_after_is_true_under_each_algorithm(rig: &Rig) {
    for algorithm in METERED {
        let api = rig.api(&algorithm.to_string(), [tokens(algorithm, 77)]);
        api.spend(3_333).await;
        rig.wait(api.open().await.number("retry-after") - 1);
        assert_eq!(api.spend(0).await, 429, "{algorithm}");
        rig.wait(1);
        assert_eq!(api.spend(0).await, 200, "{algorithm}");
    }
}

async fn a_buckets_debt_is_at_most_ten_times_the_limit(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 250)]);
    let calls = [api.open().await, api.open().await];
    for call in calls {
        call.meters().add("tokens", 999_999_999_999_u64);
        call.finish().await;
        assert_eq!(api.used().await, [11_000]);
    }
    api.policy.reset(&user()).await.unwrap();
    assert_eq!(api.spend(1).await, 200);
}

async fn the_largest_debt_is_stored(rig: &Rig) {
    let largest = 10_u64.pow(15);
    for (algorithm, limit, most) in [
        (Algorithm::TokenBucket, largest / 10, largest / 10 * 11),
        (Algorithm::SlidingWindow, largest, 4 * largest),
        (Algorithm::Calendar, 1, 4 * largest),
    ] {
        let rule = Rule::new(
            "tokens",
            key::user(),
            Rate::per_day(limit).algorithm(algorithm),
        );
        let api = rig.api(&algorithm.to_string(), [rule.meter("tokens").cost(1)]);
        api.spend(u64::MAX).await;
        rig.wait(DAY - DAY / 100);
        for _ in 0..4 {
            api.policy.charge(&user().cost(u64::MAX)).await.unwrap();
        }
        assert_eq!(api.used().await, [most], "{algorithm}");
    }
}

async fn a_soft_rule_admits_counts_and_tells(rig: &Rig) {
    for algorithm in METERED.into_iter().chain([Algorithm::SlidingLog]) {
        let rule = Rule::new("plan", key::user(), Rate::per_day(2).algorithm(algorithm)).soft();
        let mut api = rig.api(&algorithm.to_string(), [rule]);
        let tell =
            async |decision: Decision| [("x-over", u8::from(decision.over_limit()).to_string())];
        api.router = Router::new()
            .fallback(tell)
            .layer(RateLimitLayer::new(api.policy.clone()));
        for (over, remaining) in [(0, 1), (0, 0), (1, 0), (1, 0), (1, 0)] {
            let call = api.open().await;
            assert_eq!(
                (
                    call.status(),
                    call.number("x-over"),
                    call.number("ratelimit-remaining")
                ),
                (200, over, remaining)
            );
            assert!(!call.response.headers().contains_key("retry-after"));
        }
        assert_eq!(api.used().await, [5], "{algorithm}");
        assert!(api.policy.peek(&user()).await.unwrap().over_limit());
        assert_eq!(
            api.policy.inspect(&user()).await.unwrap().rules()[0].retry_after(),
            None
        );
    }
}

async fn a_soft_rule_is_not_charged_when_a_hard_one_refuses(rig: &Rig) {
    let hard = Rule::new("hard", key::user(), Rate::per_day(3));
    let api = rig.api("llm", [tokens(Algorithm::Calendar, 250).soft(), hard]);
    for status in [200, 200, 200, 429] {
        assert_eq!(api.spend(900).await, status);
    }
    assert_eq!(api.used().await, [2_700, 3]);
}

async fn a_reservation_above_a_buckets_capacity_is_refunded_in_full(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 500).soft()]);
    let held = api.policy.reserve(&user().cost(8_000)).await.unwrap();
    held.meters().add("tokens", 100);
    held.settle().await;
    assert_eq!(api.used().await, [100]);
}
