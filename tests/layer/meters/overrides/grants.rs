//! What a grant adds, and for how long.

use tower_weir::{Algorithm, Rate, Tier};
use weir_tests::rig::{DAY, HOUR, On, policy_of};

use super::rig::{RULE, admitted, calls, instance, limit, start, user};

weir_tests::on_both_stores!(
    grants_add_up_under_every_algorithm,
    a_grant_ends_with_its_window,
    a_grant_follows_the_callers_own_tier_and_billing_day,
    a_grant_lasts_through_a_longer_window_of_the_callers_own,
    a_longer_override_keeps_the_grants_in_force_and_revives_none,
    a_grant_that_has_ended_is_not_said_to_be_taken_back,
    grants_are_taken_back_apart_from_the_override,
);

async fn grants_add_up_under_every_algorithm(on: On) {
    let (stores, api) = start(on, calls(Rate::per_day(1))).await;
    for algorithm in [
        Algorithm::TokenBucket,
        Algorithm::SlidingWindow,
        Algorithm::SlidingLog,
        Algorithm::FixedWindow,
        Algorithm::Calendar,
    ] {
        let rule = calls(Rate::per_day(2).algorithm(algorithm));
        api.replace(policy_of("api", [rule])).unwrap();
        assert_eq!(admitted(&api, &user(1)).await, 2, "{algorithm}");
        for amount in [3, 4] {
            api.grant(&user(1), RULE, amount).await.unwrap();
        }
        assert_eq!(admitted(&api, &user(1)).await, 7, "{algorithm}");
        stores.clock.advance(10 * DAY);
    }
}

async fn a_grant_ends_with_its_window(on: On) {
    let (stores, api) = start(on, calls(Rate::per_month(2))).await;
    stores.clock.advance(30 * DAY);
    api.grant(&user(1), RULE, 5).await.unwrap();
    stores.clock.advance(DAY - HOUR);
    assert_eq!(admitted(&api, &user(1)).await, 7);
    stores.clock.advance(HOUR);
    assert_eq!(admitted(&api, &user(1)).await, 2);
    assert!(api.overrides().await.unwrap().is_empty());
}

async fn a_grant_follows_the_callers_own_tier_and_billing_day(on: On) {
    let (stores, api) = start(
        on,
        calls(Rate::per_month(2)).tier("pro", Rate::per_month(10)),
    )
    .await;
    let pro = user(1).tier(Tier::new("pro").with_billing_day(15).unwrap());
    stores.clock.advance(20 * DAY);
    // Whoever grants it knows neither.
    api.grant(&user(1), RULE, 5).await.unwrap();
    stores.clock.advance(20 * DAY);
    assert_eq!(limit(&api, &pro).await, 15);
    let inspection = api.inspect(&pro).await.unwrap();
    assert_eq!(
        inspection.rules()[0].overrides()[0].ends_in(),
        Some(5 * DAY)
    );
    stores.clock.advance(5 * DAY);
    assert_eq!(limit(&api, &pro).await, 10);
}

async fn grants_are_taken_back_apart_from_the_override(on: On) {
    let (_stores, api) = start(on, calls(Rate::per_month(2))).await;
    api.grant(&user(1), RULE, 1).await.unwrap();
    api.set_override(&user(1), RULE, Rate::per_month(10), None)
        .await
        .unwrap();
    api.grant(&user(1), RULE, 2).await.unwrap();
    api.reset(&user(1)).await.unwrap();
    assert_eq!(limit(&api, &user(1)).await, 13);
    assert!(api.clear_grants(&user(1), RULE).await.unwrap());
    assert_eq!(limit(&api, &user(1)).await, 10);
    assert!(!api.clear_grants(&user(1), RULE).await.unwrap());
}

async fn a_grant_lasts_through_a_longer_window_of_the_callers_own(on: On) {
    let (stores, api) = start(on, calls(Rate::per_day(2))).await;
    let own = Tier::default().with_rate(RULE, Rate::per_month(100));
    let customer = user(1).tier(own.unwrap());
    // These make the table sweep. Whoever grants them does not know the customer's rate.
    for _ in 0..10 {
        api.grant(&user(1), RULE, 5).await.unwrap();
        stores.clock.advance(2 * DAY);
    }
    assert_eq!(limit(&api, &customer).await, 150);
    assert_eq!(limit(&api, &user(1)).await, 2);
    if on == On::Redis {
        let new = instance(&stores, calls(Rate::per_day(2))).await;
        assert_eq!(limit(&new, &customer).await, 150);
    }
    let inspection = api.inspect(&customer).await.unwrap();
    let first = &inspection.rules()[0].overrides()[0];
    assert_eq!(first.ends_in(), Some(11 * DAY));

    api.clear_grants(&user(1), RULE).await.unwrap();
    assert_eq!(limit(&api, &customer).await, 100);
    api.grant(&user(1), RULE, 5).await.unwrap();
    stores.clock.advance(11 * DAY);
    assert_eq!(limit(&api, &customer).await, 100);
}

async fn a_longer_override_keeps_the_grants_in_force_and_revives_none(on: On) {
    let rule = calls(Rate::per_day(2).algorithm(Algorithm::Calendar));
    let (stores, api) = start(on, rule.tier("pro", Rate::per_month(50))).await;
    api.grant(&user(1), RULE, 1).await.unwrap();
    stores.clock.advance(2 * DAY);
    api.grant(&user(1), RULE, 5).await.unwrap();
    api.set_override(&user(1), RULE, Rate::per_month(100), None)
        .await
        .unwrap();
    stores.clock.advance(10 * DAY);
    assert_eq!(limit(&api, &user(1)).await, 105);
}

async fn a_grant_that_has_ended_is_not_said_to_be_taken_back(on: On) {
    let (stores, api) = start(on, calls(Rate::per_month(2))).await;
    let billed = |id, day| user(id).tier(Tier::default().with_billing_day(day).unwrap());
    for id in 1..=4 {
        api.grant(&user(id), RULE, 5).await.unwrap();
        stores.clock.advance(HOUR);
    }
    let listed = api.overrides().await.unwrap();
    stores.clock.advance(10 * DAY);
    assert!(!api.clear_grants(&billed(3, 5), RULE).await.unwrap());
    assert!(api.clear_grants(&billed(4, 20), RULE).await.unwrap());
    stores.clock.advance(21 * DAY);
    assert!(!api.clear_grants(&user(1), RULE).await.unwrap());
    assert!(!api.remove_override(&listed[1]).await.unwrap());
}
