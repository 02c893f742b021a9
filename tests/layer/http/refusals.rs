//! What a refused client is sent.

use http::{Response, StatusCode};
use serde_json::json;
use tower_weir::{HeaderStyle, Limiter, PolicyBuilder, Rate, Responder, Rule, key};
use weir_tests::http::Reply;

use crate::http::call::{get, quota, quota_fields, retry_after};
use crate::http::rig::{Rig, app, per_ip};

on_each_store!(
    the_default_is_json_that_names_no_rule,
    a_generic_policy_tells_nothing_of_its_counters,
    each_rule_has_its_own_status,
);

/// The refusal of a second request under a limit of one a minute.
async fn refusal(set_up: impl FnOnce(PolicyBuilder<Limiter>) -> PolicyBuilder<Limiter>) -> Reply {
    let app = app(set_up(Rig::memory().policy([per_ip(1)])));
    assert_eq!(get("/").status(&app).await, 200);
    get("/page").send(&app).await
}

async fn the_default_is_json_that_names_no_rule(rig: &Rig) {
    let app = rig.app([per_ip(1)]);
    let admitted = get("/").send(&app).await;
    assert_eq!(admitted.header("cache-control"), None);

    rig.wait(13);
    let reply = get("/").send(&app).await;
    assert_eq!(reply.status, 429);
    assert_eq!(reply.header("content-type"), Some("application/json"));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert_eq!(retry_after(&reply), Some(47));
    assert_eq!(
        reply.text(),
        r#"{"error":"rate_limit_exceeded","message":"Too many requests. Try again in 47 seconds.","retry_after":47}"#
    );

    rig.wait(46);
    let message = &get("/").send(&app).await.json()["message"];
    assert_eq!(message, "Too many requests. Try again in 1 second.");
}

async fn a_generic_policy_tells_nothing_of_its_counters(rig: &Rig) {
    let by_user = Rule::new("user", key::user(), Rate::per_hour(50).burst(1));
    let app = app(rig.policy([per_ip(1), by_user]).generic(true));
    let admitted = get("/").user(7).send(&app).await;
    assert!(admitted.status == 200 && quota_fields(&admitted).is_empty());

    rig.wait(1);
    for (call, wait) in [(get("/"), 60), (get("/").peer("192.0.2.1").user(7), 120)] {
        let reply = call.send(&app).await;
        let body = r#"{"error":"rate_limit_exceeded","message":"Too many requests."}"#;
        assert_eq!(reply.text(), body);
        assert_eq!(retry_after(&reply), Some(wait));
        assert!(quota_fields(&reply).is_empty());
    }
}

async fn each_rule_has_its_own_status(rig: &Rig) {
    let cap = Rule::new("cap", key::global(), Rate::per_minute(2));
    let app = rig.app([per_ip(1), cap.status(StatusCode::SERVICE_UNAVAILABLE)]);
    assert_eq!(get("/").statuses(&app).await, [200, 429]);
    assert_eq!(get("/").peer("192.0.2.1").status(&app).await, 200);
    let reply = get("/").peer("192.0.2.2").send(&app).await;
    assert_eq!(
        (reply.status.as_u16(), retry_after(&reply)),
        (503, Some(30))
    );
}

#[tokio::test]
async fn problem_details_follow_rfc_9457() {
    let reply = refusal(|policy| policy.responder(Responder::problem_details())).await;
    let content_type = reply.header("content-type");
    assert_eq!(content_type, Some("application/problem+json"));
    let mut body = json!({
        "type": "about:blank",
        "title": "Too Many Requests",
        "status": 429,
        "detail": "Too many requests. Try again in 60 seconds.",
        "error": "rate_limit_exceeded",
        "retry_after": 60,
    });
    assert_eq!(reply.json(), body);

    let generic = refusal(|p| p.responder(Responder::problem_details()).generic(true)).await;
    body["detail"] = "Too many requests.".into();
    body.as_object_mut().unwrap().remove("retry_after");
    assert_eq!(generic.json(), body);
}

#[tokio::test]
async fn a_custom_response_gets_the_fields_that_it_lacks() {
    let responder = Responder::from_fn(|refusal, request| {
        let (rule, reason) = (refusal.rule().unwrap(), refusal.reason());
        (Response::builder().status(418))
            .header("cache-control", "private")
            .body(format!("{} {rule} {reason:?}", request.uri))
            .unwrap()
    });
    let reply = refusal(|policy| policy.responder(responder)).await;
    assert_eq!(reply.status, 418);
    assert_eq!(reply.text(), "/page ip RateLimited");
    assert_eq!(reply.header("cache-control"), Some("private"));
    assert_eq!((quota(&reply), retry_after(&reply)), ([1, 0, 60], Some(60)));
}

#[tokio::test]
async fn a_custom_responder_can_start_from_the_default_response() {
    let styles = [HeaderStyle::RateLimit, HeaderStyle::Draft10];
    let responder = Responder::from_fn(|refusal, _| refusal.to_response());
    let plain = refusal(|policy| policy.headers(styles)).await;
    let custom = refusal(|policy| policy.headers(styles).responder(responder)).await;
    assert_eq!((custom.headers, custom.body), (plain.headers, plain.body));
}
