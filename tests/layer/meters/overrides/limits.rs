//! What an override does to a caller's requests.

use axum::Router;
use tower_weir::{Algorithm, Caller, OwnLimit, Rate, RateLimitLayer, Rule, Tier, key};
use weir_tests::call::{get, quota, retry_after};
use weir_tests::rig::{DAY, HOUR, On, policy_of, used};

use super::rig::{RULE, admitted, calls, limit, start, user};

weir_tests::on_both_stores!(
    it_wins_over_the_tier_and_keeps_what_was_used,
    it_ends_by_itself_or_is_cleared,
    the_layer_tells_the_callers_own_limit,
    every_way_of_deciding_applies_it,
    it_sets_a_cap_on_requests_in_flight,
    it_sets_a_count_of_different_values,
    it_can_be_zero_or_unlimited,
    the_list_has_those_of_its_policy_and_removes_them_without_a_key,
    a_name_with_two_counters_is_inspected_under_its_override,
    one_that_its_edited_rule_cannot_take_is_shown_to_have_no_effect,
    it_outlasts_a_change_of_algorithm_only_if_it_could_be_set_again,
    a_policy_removes_only_its_own,
);

async fn it_wins_over_the_tier_and_keeps_what_was_used(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_day(1))).await;
    for (algorithm, id) in [
        Algorithm::TokenBucket,
        Algorithm::SlidingWindow,
        Algorithm::SlidingLog,
        Algorithm::FixedWindow,
        Algorithm::Calendar,
    ]
    .into_iter()
    .zip(0..)
    {
        let rule = calls(Rate::per_day(2).algorithm(algorithm)).tier("pro", Rate::per_day(4));
        api.replace(policy_of("api", [rule])).unwrap();
        let pro = user(id).tier(Tier::new("pro"));
        assert_eq!(admitted(&api, &pro).await, 4, "{algorithm}");
        api.set_override(&user(id), RULE, Rate::per_day(7), None)
            .await
            .unwrap();
        assert_eq!(admitted(&api, &pro).await, 3, "{algorithm}");
        assert_eq!(admitted(&api, &user(id + 100)).await, 2, "{algorithm}");
    }
}

async fn it_ends_by_itself_or_is_cleared(on: On) {
    let (stores, api) = start(on, calls(Rate::per_month(2))).await;
    let set = async |count, duration| {
        let limit = Rate::per_month(count);
        api.set_override(&user(1), RULE, limit, duration)
            .await
            .unwrap();
    };
    set(9, None).await;
    set(5, Some(HOUR)).await;
    assert_eq!(limit(&api, &user(1)).await, 5);
    stores.clock.advance(HOUR);
    assert_eq!(limit(&api, &user(1)).await, 2);
    assert!(!api.clear_override(&user(1), RULE).await.unwrap());

    set(9, None).await;
    stores.clock.advance(1_000 * DAY);
    assert_eq!(limit(&api, &user(1)).await, 9);
    assert!(api.clear_override(&user(1), RULE).await.unwrap());
    assert_eq!(limit(&api, &user(1)).await, 2);
    set(3, None).await;
    assert_eq!(limit(&api, &user(1)).await, 3);
}

async fn the_layer_tells_the_callers_own_limit(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_month(100))).await;
    let app = Router::new()
        .fallback(async || "ok")
        .layer(RateLimitLayer::new(api.clone()));
    api.set_override(&user(1), RULE, Rate::per_month(1), None)
        .await
        .unwrap();
    // The clock stands at the start of January, and this customer's months begin on the 11th.
    let call = get("/")
        .user(1)
        .with(Tier::new("").with_billing_day(11).unwrap());
    assert_eq!(quota(&call.send(&app).await), [1, 0, 10 * DAY.as_secs()]);
    assert_eq!(call.status(&app).await, 429);
    assert_eq!(quota(&get("/").user(2).send(&app).await)[0], 100);
}

async fn every_way_of_deciding_applies_it(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_day(10)).meter("tokens").cost(1)).await;
    api.set_override(&user(1), RULE, Rate::per_day(1_000), None)
        .await
        .unwrap();
    let large = user(1).cost(200);
    api.check(&large).await.unwrap();
    api.wait(&large, HOUR).await.unwrap();
    let reservation = api.reserve(&large).await.unwrap();
    reservation.meters().add("tokens", 150);
    reservation.settle().await;
    api.charge(&user(1).cost(400)).await.unwrap();
    api.refund(&user(1).cost(50)).await.unwrap();

    let inspection = api.inspect(&user(1)).await.unwrap();
    let usage = &inspection.rules()[0];
    assert_eq!((usage.used(), usage.quota().limit()), (900, 1_000));
    assert_eq!(
        usage.overrides()[0].limit(),
        Some(Rate::per_day(1_000).into())
    );
    assert!(api.check(&large).await.is_err());
}

async fn it_sets_a_cap_on_requests_in_flight(on: On) {
    let rule = Rule::in_flight(RULE, key::user(), 1).tier("internal", Rate::UNLIMITED);
    let (_stores, api) = start(on, rule).await;
    for (id, tier, own, expected) in [
        (1, "free", "3", 3),
        (2, "internal", "2", 2),
        (3, "free", "unlimited", 5),
        (4, "free", "0", 0),
    ] {
        let own: OwnLimit = own.parse().unwrap();
        api.set_override(&user(id), RULE, own, None).await.unwrap();
        let mut running = Vec::new();
        for _ in 0..5 {
            running.extend(api.reserve(&user(id).tier(Tier::new(tier))).await.ok());
        }
        assert_eq!(running.len(), expected, "{own}");
    }
}

async fn it_sets_a_count_of_different_values(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_day(2)).distinct(key::named("page"))).await;
    for (id, own, expected) in [(1, Rate::per_day(4), 4), (2, Rate::UNLIMITED, 6)] {
        api.set_override(&user(id), RULE, own, None).await.unwrap();
        let mut seen = 0;
        for page in 0..6 {
            seen += u32::from(api.check(&user(id).key("page", page)).await.is_ok());
        }
        assert_eq!(seen, expected, "{own}");
    }
}

async fn it_can_be_zero_or_unlimited(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_day(2)).lease()).await;
    api.set_override(&user(1), RULE, Rate::UNLIMITED, None)
        .await
        .unwrap();
    assert_eq!(admitted(&api, &user(1)).await, 30);
    assert_eq!(used(&api, &user(1), RULE).await, 30);

    api.set_override(&user(1), RULE, Rate::per_day(0), None)
        .await
        .unwrap();
    let app = Router::new()
        .fallback(async || "ok")
        .layer(RateLimitLayer::new(api));
    let refusal = get("/").user(1).send(&app).await;
    assert_eq!(
        (refusal.status.as_u16(), retry_after(&refusal)),
        (429, None)
    );
}

async fn the_list_has_those_of_its_policy_and_removes_them_without_a_key(on: On) {
    let (stores, api) = start(on, calls(Rate::per_month(2))).await;
    let other = policy_of("other", [calls(Rate::per_month(2))]);
    let other = other.limiter(&api.limiter()).build().unwrap();
    let customer = Caller::new().user("hunter2");
    api.set_override(&customer, RULE, Rate::per_month(5), Some(DAY))
        .await
        .unwrap();
    stores.clock.advance(HOUR);
    api.grant(&customer, RULE, 10).await.unwrap();
    other.grant(&customer, RULE, 20).await.unwrap();

    let listed = api.overrides().await.unwrap();
    let facts: Vec<_> = listed
        .iter()
        .map(|it| (it.rule(), it.limit(), it.granted(), it.ends_in()))
        .collect();
    assert_eq!(
        facts,
        [
            (
                Some(RULE),
                Some(Rate::per_month(5).into()),
                None,
                Some(DAY - HOUR)
            ),
            (Some(RULE), None, Some(10), Some(31 * DAY - HOUR)),
        ]
    );
    assert_eq!(listed[0].key(), listed[1].key());
    assert_ne!(listed[0].id(), listed[1].id());
    assert!(!format!("{listed:?}").contains("hunter2"));

    assert!(api.remove_override(&listed[0]).await.unwrap());
    assert_eq!(
        [limit(&api, &customer).await, limit(&other, &customer).await],
        [12, 22]
    );
    // What a former rule has left behind can still be found.
    let renamed = Rule::new("renamed", key::user(), Rate::per_month(2));
    api.replace(policy_of("api", [renamed])).unwrap();
    let left = api.overrides().await.unwrap().remove(0);
    assert_eq!((left.rule(), limit(&api, &customer).await), (None, 2));
    assert!(api.remove_override(&left).await.unwrap());
    assert!(api.overrides().await.unwrap().is_empty());
}

/// On Redis, a name with an accent is also counted as stored format 1 counted it.
async fn a_name_with_two_counters_is_inspected_under_its_override(on: On) {
    let rule = Rule::new(RULE, key::account("name"), Rate::per_month(2));
    let (_stores, api) = start(on, rule).await;
    let caller = Caller::new().account("Renée");
    api.set_override(&caller, RULE, Rate::per_month(50), None)
        .await
        .unwrap();
    assert_eq!(admitted(&api, &caller).await, 30);
    let inspection = api.inspect(&caller).await.unwrap();
    let usage = &inspection.rules()[0];
    assert_eq!((usage.quota().limit(), usage.retry_after()), (50, None));
    assert_eq!(usage.overrides().len(), 1);
}

async fn one_that_its_edited_rule_cannot_take_is_shown_to_have_no_effect(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_minute(2))).await;
    api.set_override(&user(1), RULE, Rate::per_minute(9), None)
        .await
        .unwrap();
    api.replace(policy_of("api", [calls(Rate::per_month(100))]))
        .unwrap();
    assert_eq!(limit(&api, &user(1)).await, 100);
    let inspection = api.inspect(&user(1)).await.unwrap();
    assert!(inspection.rules()[0].overrides().is_empty());
    assert_eq!(api.overrides().await.unwrap()[0].rule(), None);
}

async fn a_policy_removes_only_its_own(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_month(2))).await;
    let other = policy_of("other", [calls(Rate::per_month(2))]);
    let other = other.limiter(&api.limiter()).build().unwrap();
    api.grant(&user(1), RULE, 1).await.unwrap();
    let listed = api.overrides().await.unwrap();
    assert!(!other.remove_override(&listed[0]).await.unwrap());
    assert_eq!(limit(&api, &user(1)).await, 3);
}

async fn it_outlasts_a_change_of_algorithm_only_if_it_could_be_set_again(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_month(2))).await;
    for (id, own) in [(1, Rate::per_month(9)), (2, Rate::per_day(9))] {
        api.set_override(&user(id), RULE, own, None).await.unwrap();
    }
    api.replace(policy_of("api", [calls(Rate::per_minute(5))]))
        .unwrap();
    assert_eq!(limit(&api, &user(1)).await, 5);
    assert_eq!(limit(&api, &user(2)).await, 9);
    let listed = api.overrides().await.unwrap();
    assert_eq!(listed.iter().filter_map(|it| it.rule()).count(), 1);
}
