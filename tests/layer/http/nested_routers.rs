//! Routes, when the layer is inside a nested router.

use axum::{Router, routing};
use tower_weir::{Policies, PolicyBuilder, RateLimitLayer};

use crate::http::call::post;
use crate::http::rig::{Rig, ok, per_ip, policy};

/// Returns a router in which `policy` covers `route`.
fn inner(route: &str, policy: PolicyBuilder) -> Router {
    let policies = Policies::builder().routes([route], policy);
    let policies = policies.limiter(&Rig::memory().limiter).build().unwrap();
    Router::new()
        .route("/", routing::post(ok))
        .route("/login", routing::post(ok))
        .route("/other", routing::post(ok))
        .fallback(ok)
        .layer(RateLimitLayer::by_route(policies))
}

#[tokio::test]
async fn a_route_is_limited_with_or_without_the_prefix() {
    for (route, path) in [
        ("POST /login", "/api/of/acme/login"),
        ("POST /login", "/api/of/acme/login/"),
        ("POST /login", "/api/of/acme/%6cogin"),
        ("POST /{tenant}/login", "/api/of/acme/login"),
        ("POST /api/of/{tenant}/login", "/api/of/acme/login"),
        ("POST /", "/api/of/acme"),
    ] {
        let inner = || inner(route, policy([per_ip(1)]));
        let tenants = Router::new().nest("/of/{tenant}", inner());
        for app in [
            Router::new().nest("/api", tenants.fallback(ok)),
            Router::new().nest_service("/api/of/{tenant}", inner()),
        ] {
            assert_eq!(post(path).statuses(&app).await, [200, 429], "{route}");
            for other in ["/api/of/acme/other", "/api/of/acme/other/more/login"] {
                assert_eq!(post(other).status(&app).await, 200, "{route}");
            }
        }
    }
}

#[tokio::test]
async fn a_path_that_only_ends_in_the_route_is_left_alone() {
    let app = inner("POST /login", policy([per_ip(1)]));
    assert_eq!(post("/api/login").statuses(&app).await, [200; 2]);
}

#[tokio::test]
async fn an_exemption_needs_the_whole_path() {
    for (exempt, statuses) in [("/other", [200, 429]), ("/api/other", [200, 200])] {
        let policy = policy([per_ip(1)]).exempt_routes([exempt]);
        let app = Router::new().nest("/api", inner("/api/{*rest}", policy));
        assert_eq!(post("/api/other").statuses(&app).await, statuses);
    }
}
