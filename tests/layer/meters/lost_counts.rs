//! A quota records all that was used, and no correction takes away usage that it did not charge.

use tower_weir::{Algorithm, Caller, Rate, Rule, Tier, key};
use weir_tests::rig::used;

use crate::meters::rig::{Api, Call, DAY, METERED, Rig, tokens, user};

on_each_store![
    a_refund_from_before_a_reset_erases_no_newer_usage,
    a_refund_from_before_an_upgrade_erases_no_newer_usage,
    a_soft_window_records_all_that_was_used,
    a_large_window_still_weighs_in_the_next,
    a_charge_without_the_tier_is_recorded_in_full,
    a_charge_without_the_tier_lands_in_the_tiers_window,
    a_charge_without_the_tier_keeps_a_longer_period,
    a_charge_without_the_tier_keeps_any_window,
    a_charge_without_the_tier_outlasts_the_rules_window,
    a_charge_that_depends_on_the_tier_asks_for_it,
];

const WINDOWS: [Algorithm; 3] = [
    Algorithm::FixedWindow,
    Algorithm::SlidingWindow,
    Algorithm::Calendar,
];

/// Returns an API with 20 streams open, which have each reserved 250 of 10,000 tokens a week.
async fn twenty_streams(rig: &Rig, algorithm: Algorithm) -> (Api, Vec<Call>) {
    let rate = Rate::per_week(10_000).algorithm(algorithm);
    let rule = Rule::new("tokens", key::user(), rate);
    let api = rig.api(&algorithm.to_string(), [rule.meter("tokens").cost(250)]);
    let mut streams = Vec::new();
    for _ in 0..20 {
        streams.push(api.open().await);
    }
    rig.wait(1);
    (api, streams)
}

async fn settle_at_ten(streams: Vec<Call>) {
    for stream in streams {
        stream.meters().add("tokens", 10);
        assert_eq!(stream.finish().await, 200);
    }
}

#[tokio::test]
async fn a_refund_of_what_redis_lost_erases_no_newer_usage() {
    let rig = Rig::redis().await;
    for algorithm in METERED {
        let (api, streams) = twenty_streams(&rig, algorithm).await;
        rig.server().restart();
        weir_tests::wait_until_async("Redis is back", async || {
            api.policy.inspect(&user()).await.is_ok()
        })
        .await;
        assert_eq!(api.spend(4_000).await, 200);
        settle_at_ten(streams).await;
        assert_eq!(api.used().await, [4_000], "{algorithm}");
    }
}

async fn a_refund_from_before_a_reset_erases_no_newer_usage(rig: &Rig) {
    for algorithm in METERED {
        let (api, streams) = twenty_streams(rig, algorithm).await;
        api.policy.reset(&user()).await.unwrap();
        api.policy.charge(&user().cost(4_000)).await.unwrap();
        settle_at_ten(streams).await;
        assert_eq!(api.used().await, [4_000], "{algorithm}");

        // A reservation that is made afterwards is refunded as usual.
        assert_eq!(api.spend(10).await, 200);
        assert_eq!(api.used().await, [4_010], "{algorithm}");
    }
}

async fn a_soft_window_records_all_that_was_used(rig: &Rig) {
    for algorithm in WINDOWS {
        let rule = Rule::new("plan", key::user(), Rate::per_day(100).algorithm(algorithm));
        let api = rig.api(&algorithm.to_string(), [rule.soft().cost(100)]);
        for _ in 0..50 {
            assert_eq!(api.open().await.status(), 200);
        }
        assert_eq!(api.used().await, [5_000], "{algorithm}");
    }
}

async fn a_large_window_still_weighs_in_the_next(rig: &Rig) {
    let rate = Rate::per_day(4_000_000_000).algorithm(Algorithm::SlidingWindow);
    let api = rig.api("bytes", [Rule::new("bytes", key::user(), rate)]);
    let cost = |cost| user().cost(cost);
    for _ in 0..10 {
        api.policy.charge(&cost(4_000_000_000)).await.unwrap();
    }
    rig.wait(DAY + DAY / 2);
    api.policy.charge(&cost(1)).await.unwrap();
    assert_eq!(api.used().await, [20_000_000_001]);
}

fn monthly_tokens() -> Rule {
    let rule = Rule::new("tokens", key::user(), Rate::per_month(100));
    rule.meter("tokens").cost(1)
}

async fn used_by(api: &Api, caller: &Caller) -> u64 {
    api.policy.inspect(caller).await.unwrap().rules()[0].used()
}

async fn a_charge_without_the_tier_is_recorded_in_full(rig: &Rig) {
    let rule = monthly_tokens().tier("pro", Rate::per_month(1_000_000));
    let (api, pro) = (rig.api("llm", [rule]), user().tier(Tier::new("pro")));
    api.policy.charge(&pro.clone().cost(5_000)).await.unwrap();
    api.policy.charge(&user().cost(700)).await.unwrap();
    assert_eq!(used_by(&api, &pro).await, 5_700);
}

async fn a_charge_without_the_tier_lands_in_the_tiers_window(rig: &Rig) {
    let requests = Rule::new("requests", key::user(), Rate::per_month(100));
    let apis = [
        rig.api("llm", [monthly_tokens()]),
        rig.api("plain", [requests]),
    ];
    let billed = user().tier(Tier::default().with_billing_day(15).unwrap());
    // The clock starts on 1 January, so these are 28 January, 4 February and 16 February.
    for (days, caller, cost, used) in [
        (27, &billed, 40, 40),
        (7, &user(), 7, 47),
        (12, &user(), 5, 5),
    ] {
        rig.wait(days * DAY);
        for api in &apis {
            api.policy.charge(&caller.clone().cost(cost)).await.unwrap();
            assert_eq!(used_by(api, &billed).await, used, "{}", api.policy.name());
        }
    }
}

async fn a_charge_without_the_tier_keeps_a_longer_period(rig: &Rig) {
    let daily = Rate::per_day(10).algorithm(Algorithm::Calendar);
    let rule = Rule::new("plan", key::user(), daily).tier("pro", Rate::per_month(1_000));
    let api = rig.api("api", [rule]);
    let on = |tier| user().tier(Tier::new(tier));
    api.policy.check(&on("pro").cost(400)).await.unwrap();
    rig.wait(DAY);
    api.policy.charge(&user().cost(7)).await.unwrap();
    assert_eq!(used_by(&api, &on("pro")).await, 407);

    // After a change of plan, the month's end no longer holds.
    rig.wait(DAY);
    api.policy.check(&on("free").cost(3)).await.unwrap();
    rig.wait(DAY);
    api.policy.charge(&user().cost(2)).await.unwrap();
    assert_eq!(used_by(&api, &on("free")).await, 2);
}

async fn a_charge_without_the_tier_keeps_any_window(rig: &Rig) {
    let hourly = |algorithm| Rate::per_hour(10).algorithm(algorithm);
    let rule = |algorithm| Rule::new("plan", key::user(), hourly(algorithm));
    let daily = |algorithm| Rate::per_day(1_000).algorithm(algorithm);
    let sliding = daily(Algorithm::SlidingWindow);
    let named = rule(Algorithm::SlidingWindow).tier("pro", sliding);
    let mut cases = vec![(named, Tier::new("pro"))];
    for algorithm in METERED.into_iter().chain([Algorithm::SlidingLog]) {
        for own in [sliding, daily(Algorithm::Calendar)] {
            let tier = Tier::default().with_rate("plan", own).unwrap();
            cases.extend((algorithm != Algorithm::Calendar).then(|| (rule(algorithm), tier)));
        }
    }
    for (number, (rule, tier)) in cases.into_iter().enumerate() {
        let api = rig.api(&format!("api-{number}"), [rule]);
        let caller = user().tier(tier);
        api.policy.check(&caller.clone().cost(400)).await.unwrap();
        for _ in 0..2 {
            rig.wait(DAY / 4);
            api.policy.charge(&user().cost(7)).await.unwrap();
        }
        rig.wait(DAY / 4);
        assert_eq!(used_by(&api, &caller).await, 414, "case {number}");
        rig.wait(DAY / 4);
    }
}

fn hourly_or_daily(algorithm: Algorithm) -> Rule {
    let rule = Rule::new("plan", key::user(), Rate::per_hour(10).algorithm(algorithm));
    rule.tier("pro", Rate::per_day(1_000))
}

async fn a_charge_without_the_tier_outlasts_the_rules_window(rig: &Rig) {
    let api = rig.api("api", [hourly_or_daily(Algorithm::SlidingWindow)]);
    api.policy.charge(&user().cost(7)).await.unwrap();
    rig.wait(DAY / 2);
    assert_eq!(used_by(&api, &user().tier(Tier::new("pro"))).await, 7);

    // A caller who is known to have the rule's own rate is held to no longer one.
    api.policy.check(&user().cost(3)).await.unwrap();
    rig.wait(DAY / 4);
    api.policy.charge(&user().cost(2)).await.unwrap();
    assert_eq!(used_by(&api, &user()).await, 2);

    let api = rig.api("llm", [monthly_tokens()]);
    rig.wait(27 * DAY);
    api.policy.charge(&user().cost(7)).await.unwrap();
    rig.wait(7 * DAY);
    let billed = user().tier(Tier::default().with_billing_day(15).unwrap());
    assert_eq!(used_by(&api, &billed).await, 7);
}

async fn a_charge_that_depends_on_the_tier_asks_for_it(rig: &Rig) {
    let pro = user().tier(Tier::new("pro"));
    let asks_for_the_tier = async |api: &Api| {
        let before = used_by(api, &pro).await;
        let error = api.policy.charge(&user().cost(5)).await.unwrap_err();
        assert!(error.to_string().contains("`Caller::tier`"), "{error}");
        api.policy.charge(&pro.clone().cost(5)).await.unwrap();
        assert_eq!(used_by(api, &pro).await, before + 5);
    };
    for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingLog] {
        let api = rig.api(&algorithm.to_string(), [hourly_or_daily(algorithm)]);
        api.policy.check(&pro.clone().cost(400)).await.unwrap();
        asks_for_the_tier(&api).await;
    }
    // No request has shown whether the first charge still counts.
    for algorithm in [Algorithm::SlidingWindow, Algorithm::FixedWindow] {
        let api = rig.api(&algorithm.to_string(), [hourly_or_daily(algorithm)]);
        api.policy.charge(&user().cost(7)).await.unwrap();
        rig.wait(DAY / 4);
        asks_for_the_tier(&api).await;
    }
}

#[tokio::test]
async fn a_charge_without_the_tier_is_stored_for_as_long_as_any_tier_counts_it() {
    let rig = Rig::redis().await;
    rig.wait(27 * DAY);
    let daily = hourly_or_daily(Algorithm::SlidingWindow);
    for (rule, days) in [(daily, 2), (monthly_tokens(), 31)] {
        let (api, redis) = (rig.api("api", [rule]), rig.server());
        api.policy.charge(&user().cost(7)).await.unwrap();
        let key = String::from_utf8(redis.keys().remove(0)).unwrap();
        assert!(redis.command(&["TTL", &key]).integer() >= days * 86_400);
        redis.command(&["FLUSHALL"]);
    }
}

async fn a_refund_from_before_an_upgrade_erases_no_newer_usage(rig: &Rig) {
    let rule = tokens(Algorithm::TokenBucket, 500).tier("pro", Rate::per_day(50_000));
    let (api, pro) = (rig.api("llm", [rule]), user().tier(Tier::new("pro")));
    let old = api.open().await;
    api.policy.check(&pro.clone().cost(30_000)).await.unwrap();
    old.meters().add("tokens", 100);
    old.finish().await;
    assert_eq!(used(&api.policy, &pro, "tokens").await, 30_100);
}
