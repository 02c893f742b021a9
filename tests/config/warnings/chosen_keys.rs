//! Policies that a client escapes by inventing a new value for each request.

use std::convert::Infallible;
use std::time::Duration;

use http::{Method, Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::{self, Key};
use tower_weir::{Caller, ClientRateLimitLayer, Policy, PolicyBuilder, Rate, Rule, presets};
use weir_tests::Logs;
use weir_tests::call::get;

use super::rig::{
    BY_IP, api, app, assert_failed, assert_file_rejected, assert_quiet, assert_rejected, build,
    file, limiter, load, on_route,
};

fn chosen_keys() -> [Key; 10] {
    [
        key::api_key(),
        key::header("x-tenant"),
        key::cookie("id"),
        key::query("id"),
        key::field("id"),
        key::fingerprint(),
        key::host(),
        key::ip().and(key::api_key()),
        key::api_key().or(key::ip()),
        key::user().or(key::cookie("id")),
    ]
}

fn rule(key: Key) -> Rule {
    Rule::new("chosen", key, Rate::per_hour(10))
}

fn only(rule: Rule) -> PolicyBuilder {
    Policy::builder("api").rule(rule)
}

#[test]
fn alone_they_do_not_build_with_routes_or_everywhere() {
    let policies = || limiter().build().unwrap().policies();
    for key in chosen_keys() {
        let policy = || only(rule(key.clone()));
        let fixes = ["`ip`", "trusted_key"];
        assert_rejected(on_route("/api/{*rest}", policy()), &fixes);
        assert_rejected(policies().everywhere(policy()).build(), &fixes);
    }
}

#[test]
fn a_rule_by_address_or_a_trusted_key_mends_it() {
    for key in chosen_keys() {
        for policy in [api().rule(rule(key.clone())), only(rule(key).trusted_key())] {
            assert_quiet(&on_route("/api", policy).unwrap().warnings());
        }
    }
}

#[test]
fn a_rule_that_lets_the_client_through_does_not_mend_it() {
    let by_ip = || Rule::new("other", key::ip(), Rate::per_hour(100));
    for other in [
        by_ip().shadow(),
        by_ip().soft(),
        by_ip().methods([Method::POST]),
        by_ip().count_failures(),
        Rule::in_flight("other", key::ip(), 5),
        Rule::new("other", key::cookie("id"), Rate::per_hour(100)),
        Rule::new("other", key::global(), Rate::per_hour(100)),
        Rule::new(
            "other",
            key::route().and(key::method()),
            Rate::per_hour(100),
        ),
        Rule::new("other", key::user(), Rate::per_hour(100)).skip_if_missing(),
    ] {
        let policy = only(rule(key::api_key())).rule(other.clone());
        let error = on_route("/api", policy).expect_err(&format!("{other:?}"));
        assert_eq!(error.rule(), Some("chosen"), "{error}");
    }
}

#[test]
fn the_rule_by_address_needs_to_cover_only_the_same_methods() {
    let by_ip = Rule::new("ip", key::ip(), Rate::per_hour(100));
    let policy = only(rule(key::api_key()).methods([Method::POST]))
        .rule(by_ip.methods([Method::POST, Method::PUT]));
    on_route("/api", policy).unwrap();
}

#[test]
fn a_key_that_names_the_account_being_protected_is_fine() {
    for policy in [
        only(rule(key::account("email"))),
        only(rule(key::basic_user()).count_failures()),
        only(rule(key::query("user")).count_failures()),
        presets::verification(key::query("u")),
        presets::mfa(key::cookie("pending")),
    ] {
        assert_quiet(&on_route("POST /verify", policy).unwrap().warnings());
    }
}

#[tokio::test]
async fn in_the_file() {
    for key in ["'api-key'", "'fingerprint'", "['ip', 'query:id']"] {
        for routes in ["", "routes = '/api/{*rest}'"] {
            let chosen = format!("key = {key} #!\nlimit = '10/h'");
            assert_file_rejected(&file(routes, &chosen), &["`ip`", "trusted_key"]).await;

            load(&file(routes, &format!("{chosen}\ntrusted_key = true"))).await;
            let backed = format!("{chosen}\n[[policy.rule]]\nname = 'ip'\n{BY_IP}");
            load(&file(routes, &backed)).await;
        }
    }
    load(&file("routes = []", "key = 'api-key'\nlimit = '10/h'")).await;
}

#[test]
fn a_replacement_cannot_take_the_rule_by_address_away() {
    let policies = on_route("/api", api().rule(rule(key::api_key()))).unwrap();
    let unbacked = tower_weir::Policies::builder().routes(["/api"], only(rule(key::api_key())));
    assert_rejected(policies.replace(unbacked), &["trusted_key"]);
}

#[tokio::test]
async fn in_a_servers_layer_their_requests_fail() {
    for key in chosen_keys() {
        let (logs, policy) = (Logs::capture(), build(only(rule(key))));
        for number in 0..3 {
            let call = get("/").header("x-api-key", number.to_string());
            let reply = call.send(&app(&policy)).await;
            assert_failed(&reply, &logs, "client-chosen-keys", "trusted_key");
        }
        assert_quiet(&policy.warnings());
    }
}

#[tokio::test]
async fn a_layer_follows_a_replacement_in_both_directions() {
    let policy = build(only(rule(key::api_key()).trusted_key()));
    let (app, call) = (app(&policy), get("/").header("x-api-key", "a"));
    assert_eq!(call.admitted(&app, 11).await, 10);

    policy.replace(only(rule(key::api_key()))).unwrap();
    assert_eq!(call.status(&app).await, 500);
    policy.replace(api().rule(rule(key::api_key()))).unwrap();
    assert_eq!(call.status(&app).await, 429);
}

#[tokio::test]
async fn the_apps_own_checks_and_outgoing_calls_are_limited() {
    let policy = build(only(rule(key::host())));
    let caller = Caller::new().key("host", "a.example");
    for _ in 0..4 {
        policy.check(&caller).await.unwrap();
        policy.wait(&caller, Duration::ZERO).await.unwrap();
    }
    let upstream = service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new())));
    let client = ClientRateLimitLayer::new(policy.clone(), Duration::ZERO).layer(upstream);
    for is_sent in [true, true, false] {
        let request = Request::get("http://a.example/").body(()).unwrap();
        assert_eq!(client.clone().oneshot(request).await.is_ok(), is_sent);
    }
    assert_quiet(&policy.warnings());
}
