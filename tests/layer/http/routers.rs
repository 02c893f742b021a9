//! Every place in an axum app where the layer can go, and its usual neighbours.

use std::time::Duration;

use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::{Router, routing};
use bytes::Bytes;
use http::StatusCode;
use tower::ServiceBuilder;
use tower_http::cors::CorsLayer;
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::TimeoutLayer;
use tower_http::trace::TraceLayer;
use tower_weir::{Decision, Rate, Rule, User, key};
use weir_tests::http::serve;

use crate::http::call::{JSON, call, get, post};
use crate::http::rig::{Rig, layer, ok, per_ip};

on_each_store!(
    routes_and_connections_share_one_counter,
    route_layer_leaves_unknown_paths_alone,
    a_layer_on_one_method_leaves_the_others_alone,
    it_works_inside_its_usual_neighbours,
    it_works_outside_its_usual_neighbours,
    a_handler_reads_the_tightest_decision,
);

fn two_routes() -> Router {
    Router::new()
        .route("/a", routing::get(ok))
        .route("/b", routing::get(ok))
}

async fn routes_and_connections_share_one_counter(rig: &Rig) {
    let two = |name| layer(rig.policy([per_ip(2)]).name(name));
    let method = routing::get(ok).layer(two("method"));
    let by_method = Router::new()
        .route("/a", method.clone())
        .route("/b", method);
    let nested = Router::new().nest("/in", two_routes().layer(two("nested")));
    for (prefix, app) in [
        ("", two_routes().layer(two("layer"))),
        ("", two_routes().route_layer(two("route-layer"))),
        ("", by_method),
        ("/in", nested),
    ] {
        let server = serve(app);
        for (path, status) in [("/a", 200), ("/b", 200), ("/a", 429), ("/b", 429)] {
            let reply = server.client().get(&format!("{prefix}{path}")).await;
            assert_eq!(reply.status, status);
        }
    }
}

async fn route_layer_leaves_unknown_paths_alone(rig: &Rig) {
    let app = two_routes().route_layer(layer(rig.policy([per_ip(1)])));
    assert_eq!(get("/nowhere").statuses(&app).await, [404, 404]);
    assert_eq!(get("/a").statuses(&app).await, [200, 429]);
}

async fn a_layer_on_one_method_leaves_the_others_alone(rig: &Rig) {
    let limited = routing::post(ok).layer(layer(rig.policy([per_ip(1)])));
    let app = Router::new().route("/", limited.get(ok));
    assert_eq!(post("/").statuses(&app).await, [200, 429]);
    assert_eq!(get("/").statuses(&app).await, [200, 200]);
}

async fn sign_in(mut request: Request, next: Next) -> axum::response::Response {
    request.extensions_mut().insert(User::new(7));
    next.run(request).await
}

fn timeout() -> TimeoutLayer {
    TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_secs(60))
}

fn echo() -> Router {
    Router::new().route("/", routing::post(async |body: Bytes| body))
}

async fn it_works_inside_its_usual_neighbours(rig: &Rig) {
    let key = key::user().and(key::field("name"));
    let rule = Rule::new("name", key, Rate::per_minute(1))
        .trusted_key()
        .reject_if_missing();
    let stack = ServiceBuilder::new()
        .layer(TraceLayer::new_for_http())
        .layer(CorsLayer::permissive())
        .layer(timeout())
        .layer(from_fn(sign_in))
        .layer(RequestBodyLimitLayer::new(32))
        .layer(layer(rig.policy([rule])));
    let app = echo().layer(stack);

    let body = r#"{"name":"ada"}"#;
    let call = (post("/").header("origin", "https://example.com")).body(JSON, body);
    assert_eq!(call.send(&app).await.text(), body);
    let refused = call.send(&app).await;
    assert_eq!(refused.status, 429);
    assert_eq!(refused.header("access-control-allow-origin"), Some("*"));
    let large = post("/").body(JSON, [b' '; 33]).send(&app).await;
    assert_eq!(large.json()["error"], "body_too_large");
}

async fn it_works_outside_its_usual_neighbours(rig: &Rig) {
    let stack = ServiceBuilder::new()
        .layer(layer(rig.policy([per_ip(3)])))
        .layer(from_fn(sign_in))
        .layer(TraceLayer::new_for_http())
        .layer(RequestBodyLimitLayer::new(32))
        .layer(CorsLayer::permissive())
        .layer(timeout());
    let app = echo().layer(stack);
    assert_eq!(call("OPTIONS", "/").status(&app).await, 200);
    assert_eq!(post("/").body(JSON, [b' '; 33]).status(&app).await, 413);
    assert_eq!(post("/").statuses(&app).await, [200, 429]);
}

async fn tell(decision: Decision) -> String {
    let quota = decision.quota().map(|q| (q.limit(), q.remaining()));
    format!("{} {quota:?}", decision.client_ip().unwrap())
}

async fn a_handler_reads_the_tightest_decision(rig: &Rig) {
    let exposed = |name, limit| {
        let policy = rig.policy([per_ip(limit)]).exempt_routes(["/free"]);
        layer(policy.name(name)).expose_decision()
    };
    let app = Router::new()
        .fallback(tell)
        .layer(exposed("inner", 9))
        .layer(exposed("outer", 3));
    assert_eq!(get("/").send(&app).await.text(), "203.0.113.7 Some((3, 2))");
    assert_eq!(get("/free").send(&app).await.text(), "203.0.113.7 None");
}

#[tokio::test]
async fn asking_for_a_decision_that_is_not_exposed_names_the_fix() {
    let layer = layer(Rig::memory().policy([per_ip(1)]));
    let app = Router::new().fallback(tell).layer(layer);
    let reply = get("/").send(&app).await;
    assert_eq!(reply.status, 500);
    assert!(reply.text().contains(".expose_decision()"), "{reply:?}");
}
