//! One layer that applies policies by route, and replacing them while it runs.

use axum::{Router, routing};
use http::StatusCode;
use tower::Layer;
use tower_http::normalize_path::NormalizePathLayer;
use tower_weir::{
    BuildErrorKind, Caller, Policies, PoliciesBuilder, PolicyBuilder, Rate, RateLimitLayer, Rule,
    key,
};

use crate::http::call::{App, CLIENT, call, get, post, quota, quota_fields};
use crate::http::rig::{Rig, app_of, ok, per_ip, policy};

on_each_store!(
    every_matching_policy_applies_in_order,
    replacing_keeps_the_counters_of_rules_that_stay,
);

fn named(name: &str, limit: u64) -> PolicyBuilder {
    policy([per_ip(limit)]).name(name)
}

fn by_route(policies: PoliciesBuilder) -> RateLimitLayer {
    let policies = policies.limiter(&Rig::memory().limiter);
    RateLimitLayer::by_route(policies.build().unwrap())
}

fn under(policies: &Policies) -> Router {
    let layer = RateLimitLayer::by_route(policies.clone());
    Router::new().fallback(ok).layer(layer)
}

async fn every_matching_policy_applies_in_order(rig: &Rig) {
    let policies = Policies::builder()
        .limiter(&rig.limiter)
        .routes(["/api/{*rest}"], named("api", 5))
        .routes(["POST /api/export"], named("export", 1));
    let app = under(&policies.build().unwrap());

    let elsewhere = get("/about").send(&app).await;
    assert!(elsewhere.status == 200 && quota_fields(&elsewhere).is_empty());
    assert_eq!(quota(&post("/api/export").send(&app).await), [1, 0, 60]);
    assert_eq!(post("/api/export").status(&app).await, 429);
    // As with stacked layers, the first policy has counted the request that the second refused.
    assert_eq!(get("/api/export").admitted(&app, 9).await, 3);
}

#[tokio::test]
async fn routes_name_whole_paths_inside_a_nested_router() {
    let layer = || by_route(Policies::builder().routes(["/api/login"], named("login", 1)));
    let api = || Router::new().route("/login", routing::post(ok));
    for app in [
        Router::new().nest("/api", api().layer(layer())),
        Router::new().nest("/api", api().route_layer(layer())),
        Router::new().nest_service("/api", api().layer(layer())),
        Router::new().nest("/api", api()).layer(layer()),
    ] {
        assert_eq!(post("/api/login").statuses(&app).await, [200, 429]);
    }
}

#[tokio::test]
async fn outside_a_router_the_route_key_is_the_pattern() {
    let by_route_key = policy([Rule::new("route", key::route(), Rate::per_hour(1))]);
    let layer = by_route(Policies::builder().routes(["/a/{id}", "/b/{id}"], by_route_key));
    let app = layer.layer(Router::new().fallback(ok));
    for (path, status) in [("/a/1", 200), ("/a/2", 429), ("/b/1", 200)] {
        assert_eq!(get(path).status(&app).await, status, "{path}");
    }
}

/// Spellings that `app` sends to a limited handler, which must each have been counted.
async fn spellings_that_arrive(app: impl App) -> usize {
    let mut arrived = 0;
    for path in ["/api/login", "/api/items/7"] {
        let spellings = [
            path.to_owned(),
            format!("{path}/"),
            format!("{path}//"),
            format!("/{path}"),
            format!("//{path}//"),
            format!("{path}?x=/health"),
            format!("{path};x"),
            format!("{path}%2F"),
            format!("{path}%20"),
            format!("/health/..{path}"),
            format!("/.{path}"),
            format!("http://example.com{path}"),
            path.replace("/api/", "/api//"),
            path.replace("api", "%61pi"),
            path.replace('7', "%2e%2e"),
            path.replace('7', ".."),
            path.to_uppercase(),
        ];
        for (method, spelling) in spellings.iter().flat_map(|s| [("GET", s), ("HEAD", s)]) {
            let reply = call(method, spelling).send(&app).await;
            if reply.status == StatusCode::IM_A_TEAPOT {
                assert!(!quota_fields(&reply).is_empty(), "{method} {spelling}");
                arrived += 1;
            }
        }
    }
    arrived
}

#[tokio::test]
async fn no_spelling_of_a_path_reaches_its_handler_uncounted() {
    let limited = routing::get(StatusCode::IM_A_TEAPOT);
    let api = Router::new().route("/login", limited.clone());
    let router = Router::new().nest("/api", api.route("/items/{id}", limited));
    let normalise = NormalizePathLayer::trim_trailing_slash();
    let policy = named("api", 10_000).exempt_routes(["/health/{*rest}"]);
    let weir = by_route(Policies::builder().routes(["GET /api/login", "/api/items/{n}"], policy));
    let inside = router.clone().layer(weir.clone());

    let plain = spellings_that_arrive(inside.clone()).await;
    assert_eq!(
        spellings_that_arrive(weir.layer(router.clone())).await,
        plain
    );
    let normalised = spellings_that_arrive(normalise.layer(inside)).await;
    assert!(plain > 0 && normalised > plain);
    let before = weir.layer(normalise.layer(router));
    assert_eq!(spellings_that_arrive(before).await, normalised);
}

async fn replacing_keeps_the_counters_of_rules_that_stay(rig: &Rig) {
    let first = Policies::builder()
        .routes(["/kept"], named("kept", 3))
        .routes(["/gone"], named("gone", 1));
    let policies = first.limiter(&rig.limiter).build().unwrap();
    let (app, kept) = (under(&policies), policies.get("kept").unwrap());
    assert_eq!(get("/kept").admitted(&app, 2).await, 2);
    assert_eq!(get("/gone").admitted(&app, 2).await, 1);

    let added = Rule::new("added", key::global(), Rate::per_hour(50));
    let second = Policies::builder()
        .routes(["/new"], named("new", 1))
        .routes(["/moved"], policy([added, per_ip(4)]).name("kept"));
    policies.replace(second).unwrap();
    assert_eq!(get("/moved").admitted(&app, 1).await, 1);
    assert_eq!(get("/gone").admitted(&app, 2).await, 2);
    assert_eq!(get("/new").admitted(&app, 2).await, 1);

    // A policy that was taken by name has followed.
    let decision = kept.check(&Caller::new().ip(CLIENT)).await.unwrap();
    let quota = decision.quota().unwrap();
    assert_eq!((quota.limit(), quota.remaining()), (4, 0));
}

#[tokio::test]
async fn a_bad_replacement_changes_nothing() {
    let policies = Rig::memory().limiter.policies().everywhere(named("a", 1));
    let policies = policies.build().unwrap();
    let half_good = Policies::builder()
        .everywhere(named("a", 100))
        .everywhere(named("b", 0));
    assert_eq!(policies.replace(half_good).unwrap_err().policy(), Some("b"));

    let policy = policies.get("a").unwrap();
    assert!(policy.replace(named("a", 0)).is_err());
    let renamed = policy.replace(named("b", 100)).unwrap_err();
    assert_eq!(renamed.kind(), BuildErrorKind::Contradictory);
    assert_eq!(get("/").status(&under(&policies)).await, 200);
    assert_eq!(get("/").status(&app_of(&policy)).await, 429);
}
