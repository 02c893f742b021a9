//! Refusals as the IETF draft's problem types.

use serde_json::json;
use tower_weir::{Limiter, PolicyBuilder, Rate, Responder, Rule, key};
use weir_tests::http::Reply;

use crate::http::call::get;
use crate::http::rig::{Rig, app, per_ip};

const TYPES: &str = "https://iana.org/assignments/http-problem-types";

async fn second_reply(policy: PolicyBuilder<Limiter>) -> Reply {
    let app = app(policy.responder(Responder::ietf_problem_details()));
    get("/").send(&app).await;
    let reply = get("/").send(&app).await;
    assert_eq!(
        reply.header("content-type"),
        Some("application/problem+json")
    );
    assert_eq!(reply.json()["status"], reply.status.as_u16());
    reply
}

#[tokio::test]
async fn a_429_names_each_rule_that_refused() {
    let rule = |name, limit| Rule::new(name, key::ip(), Rate::per_day(limit));
    let rules = [per_ip(1), rule("roomy", 9), rule("daily", 1)];
    let policy = Rig::memory().policy(rules).rule(rule("trial", 1).shadow());
    let problem = second_reply(policy).await.json();
    assert_eq!(problem["type"], format!("{TYPES}#quota-exceeded"));
    assert_eq!(problem["violated-policies"], json!(["ip", "daily"]));
}

#[tokio::test]
async fn a_503_of_a_rule_is_reduced_capacity() {
    let cap = per_ip(1).status(http::StatusCode::SERVICE_UNAVAILABLE);
    let problem = second_reply(Rig::memory().policy([cap])).await.json();
    assert_eq!(
        problem["type"],
        format!("{TYPES}#temporary-reduced-capacity")
    );
}

#[tokio::test]
async fn a_generic_policy_names_no_rule() {
    let rule = Rule::new("secret-rule", key::ip(), Rate::per_day(1));
    let reply = second_reply(Rig::memory().policy([rule]).generic(true)).await;
    assert_eq!(reply.status, 429);
    assert!(!reply.text().contains("secret-rule"), "{reply:?}");
}

#[tokio::test]
async fn a_refusal_that_is_not_about_quota_has_no_quota_type() {
    let rule = Rule::new("tenant", key::header("x-tenant"), Rate::per_day(1)).trusted_key();
    let reply = second_reply(Rig::memory().policy([rule.reject_if_missing()])).await;
    assert_eq!(reply.status, 400);
    assert_eq!(reply.json()["type"], "about:blank");
}
