//! Bad reports are loud, and never free a caller from their reservation.

use axum::Router;
use tower_weir::Algorithm;
use weir_tests::Logs;

use crate::meters::rig::{Api, Rig, stream, tokens, user};

fn api() -> Api {
    Rig::memory().api("llm", [tokens(Algorithm::FixedWindow, 250)])
}

#[tokio::test]
async fn a_bad_header_leaves_the_reservation_standing() {
    for report in [
        "tokens=-5",
        "tokens=NaN",
        "tokens=1.5",
        "tokens=",
        "tokens=1e3",
        "tokens=1,000",
        "12",
        "",
        "tokens=99999999999999999999999",
        "tokens=1000000000000001",
        "tokens=1, tokens=x",
        "tokens=0x10",
    ] {
        let api = api();
        let call = api.open_with(&[("weir-meter", report)]).await;
        assert!(!call.response.headers().contains_key("weir-meter"));
        call.finish().await;
        assert_eq!(
            (api.used().await, api.warnings()),
            (vec![250], vec!["bad-meter-report".to_owned()]),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_bad_amount_leaves_the_reservation_as_the_least_cost() {
    let api = api();
    for (good, used) in [(0, 250), (300, 550)] {
        let call = api.open().await;
        call.meters().add("tokens", -5);
        call.meters().add("tokens", -5_i64 as u64);
        call.meters().set("tokens", good);
        call.finish().await;
        assert_eq!(api.used().await, [used]);
    }
    assert_eq!(api.warnings(), ["bad-meter-report"]);
}

#[tokio::test]
async fn a_meter_that_nobody_reports() {
    let api = api();
    for status in ["404", "404", "200", "200", "200", "200", "200"] {
        assert_eq!(api.warnings(), [""; 0]);
        api.open_with(&[("x-status", status)]).await.finish().await;
        api.policy.reset(&user()).await.unwrap();
    }
    assert_eq!(api.warnings(), ["meter-never-reported"]);
    api.spend(1).await;
    assert_eq!(api.warnings(), [""; 0]);
}

#[tokio::test]
async fn a_misspelt_meter_is_named_once() {
    let api = api();
    let call = api.open().await;
    (0..100).for_each(|n| call.meters().add(&format!("tokns\n{n}"), 5));
    call.finish().await;
    let [warning] = &api.policy.warnings()[..] else {
        panic!("{:?}", api.warnings())
    };
    assert!(
        warning.to_string().contains(r#""tokns\n0""#)
            && warning.to_string().contains(r#""tokens""#),
        "{warning}"
    );
    assert_eq!(
        (warning.name(), api.used().await),
        ("unknown-meter", vec![250])
    );

    let api = self::api();
    api.policy
        .check(&user().meter_cost("tokns", 5))
        .await
        .unwrap();
    assert_eq!(api.warnings(), ["unknown-meter"]);
}

#[tokio::test]
async fn a_report_on_a_route_that_no_policy_meters() {
    let logs = Logs::capture();
    let api = Api {
        router: Router::new().fallback(stream),
        ..api()
    };
    assert_eq!(api.spend(5).await, 200);
    assert!(
        logs.contains("no policy with a meter covers its route"),
        "{}",
        logs.text()
    );
}
