//! Reserving, settling and charging through a `Policy`.

use tower_weir::{Algorithm, Error, Rate, Rule, key};

use crate::meters::rig::{DAY, METERED, Rig, tokens, user};

on_each_store![
    a_reservation_is_settled_or_dropped,
    a_callers_cost_is_for_the_meters_alone,
    a_charge_is_recorded_past_the_limit,
    a_charge_names_its_meter,
    a_reservation_holds_its_slots,
];

async fn a_reservation_is_settled_or_dropped(rig: &Rig) {
    let [api, other] = rig.instances("jobs", [tokens(Algorithm::Calendar, 100)]);
    let reservation = api.policy.reserve(&user()).await.unwrap();
    assert_eq!(reservation.decision().quota().unwrap().remaining(), 900);
    reservation.meters().add("tokens", 30);
    reservation.settle().await;
    assert_eq!(other.used().await, [30]);

    api.policy
        .reserve(&user())
        .await
        .unwrap()
        .meters()
        .add("tokens", 170);
    drop(api.policy.reserve(&user()).await.unwrap());
    assert_eq!(api.used().await, [300]);
    api.policy.check(&user()).await.unwrap();
    drop(api.policy.begin(&user()).await.unwrap());
    assert_eq!(api.used().await, [500]);
}

async fn a_callers_cost_is_for_the_meters_alone(rig: &Rig) {
    let requests = Rule::new("requests", key::user(), Rate::per_minute(60));
    let rows = Rule::new("rows", key::user(), Rate::per_minute(900)).meter("rows");
    let api = rig.api("jobs", [requests, tokens(Algorithm::TokenBucket, 1), rows]);
    api.policy.check(&user().cost(500)).await.unwrap();
    assert_eq!(api.used().await, [1, 500, 500]);
    api.policy
        .check(&user().cost(20).meter_cost("Rows", 3))
        .await
        .unwrap();
    assert_eq!(api.used().await, [2, 520, 503]);
}

async fn a_charge_is_recorded_past_the_limit(rig: &Rig) {
    for algorithm in METERED.into_iter().chain([Algorithm::SlidingLog]) {
        let rule = Rule::new(
            "plain",
            key::user(),
            Rate::per_day(1_000).algorithm(algorithm),
        );
        let api = rig.api(&algorithm.to_string(), [rule]);
        let mut served = 0;
        while served < 9 && api.policy.peek(&user()).await.is_ok() {
            api.policy.charge(&user().cost(600)).await.unwrap();
            served += 1;
        }
        assert_eq!(served, 2, "{algorithm}");
        api.policy.charge(&user().cost(5_000)).await.unwrap();
        assert_eq!(api.used().await, [6_200], "{algorithm}");
    }
}

async fn a_charge_names_its_meter(rig: &Rig) {
    let requests = Rule::new("requests", key::user(), Rate::per_minute(60));
    let api = rig.api("jobs", [requests, tokens(Algorithm::TokenBucket, 1)]);
    api.policy
        .charge(&user().meter_cost("tokens", 0))
        .await
        .unwrap();
    api.policy
        .charge(&user().meter_cost("tokens", 2_999))
        .await
        .unwrap();
    assert_eq!(api.used().await, [0, 2_999]);
    let wait = async || {
        api.policy
            .check(&user())
            .await
            .unwrap_err()
            .retry_after()
            .unwrap()
            .as_secs()
    };
    assert_eq!(wait().await, 2 * DAY);
    api.policy.charge(&user().cost(1_000)).await.unwrap();
    assert_eq!(wait().await, 3 * DAY);

    let error = api
        .policy
        .charge(&user().meter_cost("tokns", 5))
        .await
        .unwrap_err();
    assert!(
        matches!(error, Error::Caller(_)) && error.to_string().contains("tokns"),
        "{error}"
    );
}

async fn a_reservation_holds_its_slots(rig: &Rig) {
    let api = rig.api(
        "jobs",
        [
            Rule::in_flight("running", key::user(), 1),
            tokens(Algorithm::TokenBucket, 5),
        ],
    );
    let reservation = api.policy.reserve(&user()).await.unwrap();
    assert!(api.policy.reserve(&user()).await.is_err());
    reservation.settle().await;
    assert_eq!(api.used().await, [0, 5]);
}
