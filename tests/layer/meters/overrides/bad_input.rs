//! Each mistake is an error that names its cause, and changes nothing.

use std::time::Duration;

use tower_weir::{Algorithm, Caller, Error, OwnLimit, Rate, Rule, key};
use weir_tests::rig::{DAY, HOUR, On, policy_of};

use super::rig::{RULE, calls, start, user};

#[track_caller]
fn assert_names(result: Result<(), Error>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[tokio::test]
async fn a_limit_or_an_amount_must_suit_its_rule() {
    let (_stores, api) = start(On::Memory, calls(Rate::per_day(1))).await;
    let rule =
        |name, algorithm| Rule::new(name, key::user(), Rate::per_day(5).algorithm(algorithm));
    let rules = [
        rule("bucket", Algorithm::TokenBucket),
        rule("log", Algorithm::SlidingLog),
        rule("queue", Algorithm::LeakyBucket),
        rule("calendar", Algorithm::Calendar),
        Rule::in_flight("streams", key::user(), 2),
        Rule::lockout("lock", key::user(), [(5, HOUR)]),
        Rule::overload("load", key::user()),
        Rule::new("per-org", key::named("org"), Rate::per_day(5)),
        Rule::new("everyone", key::global(), Rate::per_day(5)),
    ];
    api.replace(policy_of("api", rules)).unwrap();

    for (rule, limit, cause) in [
        ("buckets", "9/day", "there is no rule \"buckets\""),
        ("bucket", "9", "this rule has a rate"),
        ("bucket", "9/month", "needs another algorithm"),
        ("bucket", "9/401 days", "out of range"),
        ("log", "10,001/day", "out of range"),
        ("calendar", "9/min", "the calendar counts by"),
        ("calendar", "1,000,000,000,000,001/day", "out of range"),
        ("streams", "9/day", "caps requests in flight"),
        ("streams", "10,001", "out of range"),
        ("lock", "9/day", "only a rate or a cap"),
        ("load", "9", "sheds load"),
        ("per-org", "9/day", "counts by org"),
        ("everyone", "9/day", "counts by global"),
    ] {
        let limit: OwnLimit = limit.parse().unwrap();
        assert_names(api.set_override(&user(1), rule, limit, None).await, cause);
    }
    for duration in [Duration::ZERO, 401 * DAY, Duration::MAX] {
        let set = api
            .set_override(&user(1), "bucket", Rate::per_day(9), Some(duration))
            .await;
        assert_names(set, "out of range");
    }
    for (rule, amount, cause) in [
        ("bucket", 0, "out of range"),
        ("calendar", u64::MAX, "out of range"),
        ("log", 9_996, "use 1 to 9995"),
        ("queue", 1, "no allowance"),
        ("streams", 1, "no allowance"),
        ("lock", 1, "no allowance"),
    ] {
        assert_names(api.grant(&user(1), rule, amount).await, cause);
    }
    assert!(api.overrides().await.unwrap().is_empty());
    api.grant(&Caller::new().key("global", ""), "everyone", 1)
        .await
        .unwrap();
}

#[tokio::test]
async fn their_number_is_bounded() {
    let (stores, api) = start(On::Memory, calls(Rate::per_month(1))).await;
    let set = async |id, duration| {
        api.set_override(&user(id), RULE, Rate::UNLIMITED, duration)
            .await
    };
    for _ in 0..1_000 {
        api.grant(&user(0), RULE, 1).await.unwrap();
    }
    assert_names(api.grant(&user(0), RULE, 1).await, "1,000 grants already");
    for id in 1..=199_000 {
        set(id, None).await.unwrap();
    }
    assert_names(set(0, None).await, "holds 200000 overrides");

    for id in (1..=199_000).step_by(97) {
        assert!(api.peek(&user(id).cost(2)).await.is_ok(), "{id}");
    }

    // One that is replaced, removed or over takes no room.
    set(1, Some(HOUR)).await.unwrap();
    api.clear_override(&user(2), RULE).await.unwrap();
    stores.clock.advance(HOUR);
    set(200_001, None).await.unwrap();
    api.grant(&user(2), RULE, 1).await.unwrap();
    assert_names(api.grant(&user(2), RULE, 1).await, "holds 200000 overrides");
}
