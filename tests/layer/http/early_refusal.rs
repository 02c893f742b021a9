//! A request that its head already condemns is refused before its body is read for a key.

use std::time::Duration;

use axum::Router;
use tower_weir::{
    Caller, Limiter, Policies, Policy, PolicyBuilder, Rate, RateLimitLayer, Rule, key, presets,
};

use weir_tests::rig::used;
use weir_tests::wait_until_async;

use crate::http::body_probe::BodyProbe;
use crate::http::call::{CLIENT, Call, JSON, post, send};
use crate::http::rig::{Rig, app_of, ok, per_ip};

on_each_store![
    a_denied_address_is_refused_unread,
    a_blocked_address_does_not_wait_for_its_body,
    an_address_over_its_limit_does_not_wait_for_its_body,
    a_known_refusal_does_not_invite_the_body,
    a_later_policy_that_denies_is_heard_before_the_body_is_read,
    a_body_that_is_read_is_charged_to_the_address_once,
    an_upload_that_is_dropped_uses_up_no_account_and_no_meter,
];

const HOUR: Duration = Duration::from_secs(3_600);

/// Two requests a minute for an address, beside a rule that reads the body. Waiting for a stalled
/// body would end in a 408.
fn reading(rig: &Rig) -> PolicyBuilder<Limiter> {
    let by_field = Rule::new("email", key::field("email"), Rate::per_minute(100));
    rig.policy([per_ip(2), by_field])
}

fn with_email() -> Call {
    post("/").body(JSON, r#"{"email":"ann"}"#)
}

async fn use_up_the_address(policy: &Policy) {
    assert_eq!(with_email().statuses(&app_of(policy)).await, [200, 200]);
}

/// Asserts that a request whose body never comes gets `status`, well before the body's time-out.
async fn assert_refused_without_body(app: &Router, status: u16) {
    let request = with_email().request().map(|_| BodyProbe::stalled().1);
    let reply = tokio::time::timeout(HOUR / 360, send(app, request)).await;
    assert_eq!(reply.expect("it waited for the body").status, status);
}

/// Asserts that a body behind `Expect: 100-continue` is not polled, since that would invite it.
async fn assert_body_is_not_invited(app: &Router, status: u16) {
    let (probe, body) = BodyProbe::chunks(1, 10);
    let request = with_email().header("expect", "100-continue").request();
    assert_eq!(send(app, request.map(|_| body)).await.status, status);
    assert!(!probe.was_polled());
}

async fn a_denied_address_is_refused_unread(rig: &Rig) {
    let policy = reading(rig).deny_networks(["203.0.113.0/24"]);
    let app = app_of(&policy.body_timeout(HOUR).build().unwrap());
    assert_refused_without_body(&app, 403).await;
    assert_body_is_not_invited(&app, 403).await;
}

async fn a_blocked_address_does_not_wait_for_its_body(rig: &Rig) {
    let policy = reading(rig).body_timeout(HOUR).build().unwrap();
    policy.block(&Caller::new().ip(CLIENT), HOUR).await.unwrap();
    assert_refused_without_body(&app_of(&policy), 429).await;
}

async fn an_address_over_its_limit_does_not_wait_for_its_body(rig: &Rig) {
    let policy = reading(rig).body_timeout(HOUR).build().unwrap();
    use_up_the_address(&policy).await;
    assert_refused_without_body(&app_of(&policy), 429).await;
}

async fn a_known_refusal_does_not_invite_the_body(rig: &Rig) {
    let policy = reading(rig).build().unwrap();
    use_up_the_address(&policy).await;
    assert_eq!(with_email().status(&app_of(&policy)).await, 429);
    assert_body_is_not_invited(&app_of(&policy), 429).await;
}

async fn a_later_policy_that_denies_is_heard_before_the_body_is_read(rig: &Rig) {
    let denying = rig.policy([per_ip(100)]).name("denying");
    let policies = (Policies::builder().limiter(&rig.limiter))
        .everywhere(reading(rig).body_timeout(HOUR))
        .everywhere(denying.deny_networks(["203.0.113.0/24"]));
    let layer = RateLimitLayer::by_route(policies.build().unwrap());
    assert_refused_without_body(&Router::new().fallback(ok).layer(layer), 403).await;
}

async fn a_body_that_is_read_is_charged_to_the_address_once(rig: &Rig) {
    let app = app_of(&reading(rig).build().unwrap());
    let expecting = with_email().header("expect", "100-continue");
    assert_eq!(expecting.statuses(&app).await, [200, 200, 429]);
}

async fn an_upload_that_is_dropped_uses_up_no_account_and_no_meter(rig: &Rig) {
    let rows = |name| Rule::new(name, key::global(), Rate::per_day(100)).meter("rows");
    let policy = presets::password_reset(key::query("email"))
        .rule(Rule::new("form", key::field("form"), Rate::per_day(100)))
        .rule(rows("rows").cost(10))
        .body_timeout(HOUR);
    let policy = policy.limiter(&rig.limiter).build().unwrap();
    let sender = Caller::new().ip(CLIENT).key("query:email", "ann");

    let (app, call) = (app_of(&policy), post("/?email=ann").body(JSON, ""));
    let mut request = call.request().map(|_| BodyProbe::stalled().1);
    request.headers_mut().remove("content-length");
    let is_charged = async || used(&policy, &sender, "ip").await == 1;
    tokio::select! {
        _ = send(&app, request) => unreachable!("the body never comes"),
        () = wait_until_async("the upload is charged", is_charged) => {}
    }
    for (rule, count) in [("ip", 1), ("account", 0), ("rows", 0)] {
        assert_eq!(used(&policy, &sender, rule).await, count, "{rule}");
    }
}
