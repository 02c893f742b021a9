//! Limits, costs and reports of up to 10^15.

use tower_weir::{Algorithm, Rate, Rule, key};

use crate::meters::rig::{Rig, user};

on_each_store![a_large_quota_is_exact_to_its_last_unit];

async fn a_large_quota_is_exact_to_its_last_unit(rig: &Rig) {
    let largest: u64 = 10_u64.pow(15);
    for (name, text, algorithm, limit) in [
        (
            "money",
            "5,000,000,000/month",
            Algorithm::Calendar,
            5_000_000_000,
        ),
        ("bytes", "10GB/month", Algorithm::Calendar, 10_000_000_000),
        ("calendar", "1PB/year", Algorithm::Calendar, largest),
        (
            "fixed",
            "1000 trillion/day",
            Algorithm::FixedWindow,
            largest,
        ),
        ("sliding", "1,000TB/week", Algorithm::SlidingWindow, largest),
        ("bucket", "100TB/day", Algorithm::TokenBucket, largest / 10),
    ] {
        let rate = text.parse::<Rate>().unwrap().algorithm(algorithm);
        let rule = Rule::new(name, key::user(), rate).meter("tokens");
        let api = rig.api(name, [rule.cost(limit / 2)]);

        let report = format!("tokens={}", limit / 2 - 1);
        let call = api.open_with(&[("weir-meter", &report)]).await;
        assert_eq!(call.number("ratelimit-limit"), limit, "{name}");
        assert_eq!(call.number("ratelimit-remaining"), limit / 2, "{name}");
        call.finish().await;
        assert_eq!(api.spend(limit / 2).await, 200, "{name}");
        assert_eq!(api.used().await, [limit - 1], "{name}");

        assert!(api.policy.check(&user().cost(2)).await.is_err(), "{name}");
        assert!(api.policy.check(&user().cost(1)).await.is_ok(), "{name}");
        assert!(api.policy.check(&user().cost(1)).await.is_err(), "{name}");
    }
}
