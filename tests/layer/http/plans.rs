//! What a price list says: organisations, budgets, and costs that depend on the body.

use std::convert::Infallible;

use axum::Router;
use http::Response;
use http::request::Parts;
use tower_weir::{
    Algorithm, Caller, Identifier, Identity, Limiter, Rate, RateLimitLayer, Responder, Rule, Tier,
    key,
};
use weir_tests::rig::HOUR;

use crate::http::call::{Call, JSON, get, post, quota, quota_fields, retry_after};
use crate::http::rig::{Rig, app, app_of, layer, ok, per_ip};

on_each_store!(
    an_identitys_keys_feed_named_rules,
    a_reservation_follows_the_bodys_fields,
    the_headers_keep_to_requests,
    a_reset_can_name_one_rule,
);

fn member(org: &str, user: &str) -> Call {
    get("/").with(Identity::user(user).key("org", org))
}

fn hourly(limit: u64) -> Rate {
    Rate::per_hour(limit).algorithm(Algorithm::FixedWindow)
}

/// Allows a user this many micro-dollars an hour, of which each request reserves 40.
fn budget(limit: u64) -> Rule {
    let budget = Rule::new("budget", key::user(), hourly(limit));
    budget.meter("micro-dollars").cost(40)
}

async fn an_identitys_keys_feed_named_rules(rig: &Rig) {
    let org = Rule::new("org", key::named("org"), hourly(3)).tier("pro", hourly(4));
    let policy = rig.policy([org, Rule::new("user", key::user(), hourly(2))]);
    let policy = policy.build().unwrap();
    let app = app_of(&policy);
    assert_eq!(member("acme", "ann").statuses(&app).await, [200, 200, 429]);
    assert_eq!(member("acme", "bob").statuses(&app).await, [200, 429]);
    assert_eq!(member("other", "cy").status(&app).await, 200);

    let upgraded = Identity::user("bob").key("org", "acme");
    let upgraded = get("/").with(upgraded.tier(Tier::new("pro")));
    assert_eq!(upgraded.status(&app).await, 200);
    let acme = Caller::new().key("named:org", "acme");
    assert_eq!(policy.inspect(&acme).await.unwrap().rules()[0].used(), 4);
}

#[tokio::test]
async fn the_identifier_runs_for_a_named_key_and_the_handler_reads_it_back() {
    let identifier = Identifier::new(async |request: Parts| {
        let org = request.uri.path().trim_start_matches('/');
        Ok::<_, Infallible>(Some(
            Identity::user(7).key("org", org).tier(Tier::new("pro")),
        ))
    });
    let limiter = Limiter::builder().identify(identifier).build().unwrap();
    let org = Rule::new("org", key::named("org"), Rate::per_day(1));
    let tell = async |it: Identity| format!("{:?}", [it.user_id(), it.get("org"), it.tier_name()]);
    let unlimited = Router::new().fallback(tell);
    let app = unlimited
        .clone()
        .layer(layer(limiter.policy("api").rule(org)));

    let told = get("/acme").send(&app).await;
    assert_eq!(told.text(), r#"[Some("7"), Some("acme"), Some("pro")]"#);
    assert_eq!(get("/acme").status(&app).await, 429);
    assert_eq!(get("/other").status(&app).await, 200);
    assert_eq!(get("/acme").status(&unlimited).await, 500);
}

#[test]
fn an_identity_shows_no_value_in_its_debug_form() {
    let shown = format!("{:?}", Identity::user("ann").key("org", "acme"));
    assert!(shown.contains("org") && !shown.contains("acme") && !shown.contains("ann"));
}

async fn a_reservation_follows_the_bodys_fields(rig: &Rig) {
    let policy = rig.policy([budget(10_000)]).reserve_from_fields(
        "Micro-Dollars",
        ["model", "max_tokens"],
        |[model, tokens]| {
            let tokens: u64 = tokens.and_then(|it| it.parse().ok()).unwrap_or(100);
            tokens.saturating_mul(if model == Some("small") { 1 } else { 10 })
        },
    );
    let app = app(policy);
    let ask = |body: &str| post("/").user(1).body(JSON, body);
    let remaining = async |body: &str| quota(&ask(body).send(&app).await)[1];
    assert_eq!(
        remaining(r#"{"model":"small","max_tokens":500}"#).await,
        9_500
    );
    assert_eq!(
        remaining(r#"{"model":"large","max_tokens":5e2}"#).await,
        4_500
    );
    assert_eq!(remaining("{}").await, 3_500);

    let prompt = "word ".repeat(100_000);
    let long = format!(r#"{{"prompt":"{prompt}","model":"small"}}"#);
    assert_eq!(remaining(&long).await, 3_400);

    let twice = r#"{"max_tokens":1,"max_tokens":1000000}"#;
    assert_eq!(ask(twice).status(&app).await, 400);
    let huge = ask(r#"{"max_tokens":18446744073709551615}"#)
        .send(&app)
        .await;
    assert_eq!((huge.status.as_u16(), retry_after(&huge)), (429, None));
    assert_eq!(remaining(r#"{"max_tokens":0}"#).await, 3_399);
}

#[test]
fn a_reservation_for_no_meter_or_from_no_field_does_not_build() {
    let policy = || Rig::memory().policy([budget(100)]);
    let misspelt = policy().reserve_from_fields("dollars", ["model"], |_| 1);
    let error = misspelt.build().unwrap_err().to_string();
    assert!(
        error.contains(r#"no rule has the meter "dollars""#),
        "{error}"
    );
    let nameless = policy().reserve_from_fields("micro-dollars", [""], |_| 1);
    assert_eq!(nameless.build().unwrap_err().rule(), Some("budget"));
}

async fn the_headers_keep_to_requests(rig: &Rig) {
    let requests = || Rule::new("requests", key::user(), hourly(500));
    let policy = |name, rule| rig.policy([rule]).name(name);
    let stacked = |inner, outer| {
        let app = Router::new().fallback(ok);
        app.layer(layer(inner)).layer(layer(outer))
    };
    let set = rig.limiter.policies().everywhere(policy("e", budget(100)));
    let set = set.everywhere(policy("f", requests())).build().unwrap();
    for app in [
        rig.app([budget(100), requests()]),
        stacked(policy("a", budget(100)), policy("b", requests())),
        Router::new()
            .fallback(ok)
            .layer(RateLimitLayer::by_route(set.clone())),
        stacked(policy("c", requests()), policy("d", budget(100))),
    ] {
        for remaining in [499, 498] {
            let admitted = get("/").user(1).send(&app).await;
            assert_eq!(quota(&admitted)[..2], [500, remaining]);
        }
    }

    // These know of the rule by requests when the budget refuses.
    for app in [
        rig.app([budget(100), requests()]),
        stacked(policy("a", budget(100)), policy("b", requests())),
    ] {
        let refused = get("/").user(1).send(&app).await;
        assert_eq!(quota(&refused), [500, 0, retry_after(&refused).unwrap()]);
    }
    // Here the budget refuses before the rule by requests is asked.
    let app = Router::new()
        .fallback(ok)
        .layer(RateLimitLayer::by_route(set));
    let refused = get("/").user(1).send(&app).await;
    assert!(quota_fields(&refused).is_empty() && retry_after(&refused).is_some());
}

async fn a_reset_can_name_one_rule(rig: &Rig) {
    let policy = rig.policy([Rule::new("rate", key::user(), hourly(1)), budget(100)]);
    let policy = policy.build().unwrap();
    let caller = Caller::new().user(1);
    let used = async || {
        let inspection = policy.inspect(&caller).await.unwrap();
        [0, 1].map(|rule| inspection.rules()[rule].used())
    };
    policy.check(&caller).await.unwrap();

    let error = policy.reset_rule(&caller, "rat").await.unwrap_err();
    assert!(error.to_string().contains("rate, budget"), "{error}");
    assert_eq!(used().await, [1, 40]);
    policy.reset_rule(&caller, "rate").await.unwrap();
    assert_eq!(used().await, [0, 40]);
}

#[tokio::test]
async fn a_limiters_responder_serves_the_policies_that_have_none() {
    let plain = Responder::from_fn(|_, _| Response::new("slow down"));
    let limiter = Limiter::builder().responder(plain).build().unwrap();
    let policy = |name| limiter.policy(name).rule(per_ip(1));
    let own = policy("own").responder(Responder::json());
    for (app, start) in [(app(policy("usual")), "slow down"), (app(own), "{")] {
        get("/").send(&app).await;
        assert!(get("/").send(&app).await.text().starts_with(start));
    }
}

#[tokio::test]
async fn a_block_shows_under_a_key_that_only_the_overload_rule_has() {
    let policy = Rig::memory().policy([per_ip(1), Rule::overload("load", key::user())]);
    let (policy, caller) = (policy.build().unwrap(), Caller::new().user(1));
    policy.block(&caller, HOUR).await.unwrap();
    let inspection = policy.inspect(&caller).await.unwrap();
    assert_eq!(inspection.blocked_for(), Some(HOUR));
}
