//! Waiting for a cost that is known only from the upstream's answer.

use futures_util::FutureExt;
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt};
use tower_weir::{Caller, ClientRateLimitLayer, Meters, Policy, Rate, Rule, key};

use crate::waiting::client::assert_warns;
use crate::waiting::rig::{LONG, Rig, assert_waits, calls};
use crate::waiting::upstream::{Upstream, refusal, reqwest, send_now};

on_each_store!(
    a_call_waits_for_what_a_running_one_gives_back,
    the_cost_is_reported_after_the_body_has_been_read,
    reqwest_reports_a_cost_too,
    a_report_reaches_each_of_two_layers,
    an_unreported_call_costs_its_reservation,
    a_refunded_status_does_not_slow_the_pace,
);

async fn a_call_waits_for_what_a_running_one_gives_back(rig: &Rig) {
    let (policy, caller) = (rig.policy([tokens().cost(600)]), Caller::new());
    let running = policy.wait_to_reserve(&caller, LONG).await.unwrap();
    // The bucket would take hours to refill, which is longer than the call can wait.
    let mut next = policy.wait_to_reserve(&caller, LONG).boxed();
    assert_waits(&policy, &mut next).await;
    running.meters().set("tokens", 100);
    running.settle().await;
    let _running = next.await.unwrap();
    assert_eq!(used(&policy).await, [700]);
}

async fn the_cost_is_reported_after_the_body_has_been_read(rig: &Rig) {
    let bytes = Rule::new("bytes", key::global(), Rate::per_day(1_000)).meter("response-bytes");
    let (upstream, policy) = (Upstream::start(), rig.policy([tokens(), bytes.cost(1)]));
    let mut request = upstream.get("weir-meter=tokens%3D1");
    request
        .extensions_mut()
        .insert(Caller::new().meter_cost("tokens", 400));
    let response = send_now(&policy, request).await.unwrap();
    // A stranger's header neither sets the cost nor is taken out.
    assert_eq!(response.headers()["weir-meter"], "tokens=1");
    let meters = response.extensions().get::<Meters>().cloned().unwrap();
    let body = response.into_body().collect().await.unwrap().to_bytes();
    assert_eq!(used(&policy).await, [400, body.len() as u64]);

    meters.set("tokens", 1_500);
    drop(meters);
    assert_eq!(used(&policy).await, [1_500, 13]);
    let refused = refusal(send_now(&policy, upstream.get("")).await);
    assert_eq!(refused.rule(), Some("tokens"));
    assert_eq!(policy.warnings(), []);
}

async fn reqwest_reports_a_cost_too(rig: &Rig) {
    let (upstream, policy, http) = (Upstream::start(), rig.policy([tokens()]), reqwest());
    let client = ClientRateLimitLayer::new(policy.clone(), LONG).layer(http.clone());
    let request = http.get(upstream.url("")).build().unwrap();
    let response = client.oneshot(request).await.unwrap();
    let meters = response.extensions().get::<Meters>().cloned().unwrap();
    meters.set("tokens", response.text().await.unwrap().len());
    drop(meters);
    assert_eq!(used(&policy).await, [13]);
}

async fn a_report_reaches_each_of_two_layers(rig: &Rig) {
    let (upstream, http) = (Upstream::start(), reqwest());
    let refunding = calls(100, 60_000).refund_on([304]);
    let policies = [
        ("inner", tokens()),
        ("middle", refunding),
        ("outer", tokens()),
    ]
    .map(|(name, rule)| rig.named(name, rule));
    let [inner, middle, outer] = policies
        .each_ref()
        .map(|policy| ClientRateLimitLayer::new(policy.clone(), LONG));
    let client = outer.layer(middle.layer(inner.layer(http.clone())));
    let request = http.get(upstream.url("")).build().unwrap();
    let response = client.oneshot(request).await.unwrap();
    let meters = response.extensions().get::<Meters>().unwrap();
    meters.set("tokens", 700);
    drop(response);
    for policy in [&policies[0], &policies[2]] {
        assert_eq!(used(policy).await, [700], "{}", policy.name());
    }
}

async fn an_unreported_call_costs_its_reservation(rig: &Rig) {
    let (upstream, policy) = (Upstream::start(), rig.policy([tokens()]));
    // This request names no host, so it fails.
    assert!(send_now(&policy, http::Request::default()).await.is_err());
    for _ in 0..5 {
        send_now(&policy, upstream.get("")).await.unwrap();
    }
    assert_eq!(used(&policy).await, [600]);
    assert_warns(&policy, "meter-never-reported", "the response's extensions");
}

async fn a_refunded_status_does_not_slow_the_pace(rig: &Rig) {
    let upstream = Upstream::start();
    let policy = rig.policy([calls(1, 60_000).refund_on([304])]);
    for query in ["status=304", "status=304", "status=200"] {
        send_now(&policy, upstream.get(query)).await.unwrap();
    }
    let refused = refusal(send_now(&policy, upstream.get("")).await);
    assert_eq!(refused.retry_after(), Some(crate::waiting::rig::ms(62_000)));
}

fn tokens() -> Rule {
    let rule = Rule::new("tokens", key::global(), Rate::per_day(1_000));
    rule.meter("tokens").cost(100)
}

async fn used(policy: &Policy) -> Vec<u64> {
    let inspection = policy.inspect(&Caller::new()).await.unwrap();
    inspection.rules().iter().map(|rule| rule.used()).collect()
}
