//! Requests that a policy or a rule leaves alone, and those that it denies outright.

use http::Method;
use tower_http::cors::CorsLayer;
use tower_weir::{Caller, Limiter, PolicyBuilder, Rate, Rule, key};

use crate::http::call::{CLIENT, Call, call, get, post, quota, quota_fields, retry_after};
use crate::http::rig::{Rig, app, app_of, per_ip};

on_each_store!(a_shadow_rule_counts_and_neither_refuses_nor_shows);

/// Under a global limit of one, the `exempt` pass uncounted and the `counted` do not.
async fn assert_exempts(
    set_up: impl FnOnce(PolicyBuilder<Limiter>) -> PolicyBuilder<Limiter>,
    exempt: &[Call],
    counted: &[Call],
) {
    let everyone = Rule::new("everyone", key::global(), Rate::per_hour(1));
    let app = app(set_up(Rig::memory().policy([everyone])));
    for status in [200, 429] {
        for call in exempt {
            let reply = call.send(&app).await;
            assert_eq!(reply.status, 200, "{call:?}");
            assert!(quota_fields(&reply).is_empty(), "{call:?}");
        }
        assert_eq!(counted[0].status(&app).await, status);
    }
    for call in counted {
        assert_eq!(call.status(&app).await, 429, "{call:?}");
    }
}

fn preflight() -> Call {
    call("OPTIONS", "/")
        .header("origin", "https://example.com")
        .header("access-control-request-method", "POST")
}

#[tokio::test]
async fn by_route() {
    let routes = ["/health", "GET /assets/{*file}"];
    let exempt = [get("/health?full"), post("/health"), get("/assets/a/b.css")];
    let counted = [
        get("/healthy"),
        get("/?/health"),
        post("/assets/a"),
        get("/assets/../api"),
        get("/assets/%2e%2e/api"),
    ];
    assert_exempts(|policy| policy.exempt_routes(routes), &exempt, &counted).await;
}

#[tokio::test]
async fn by_method() {
    let exempt = [get("/"), call("HEAD", "/")];
    assert_exempts(|p| p.exempt_methods([Method::GET]), &exempt, &[post("/")]).await;
}

#[tokio::test]
async fn by_network() {
    let networks = ["10.9.0.0/16", "2001:db8::1"];
    let exempt = ["10.9.255.1", "::ffff:10.9.0.1", "2001:db8::1"].map(|ip| get("/").peer(ip));
    let counted = [
        get("/").peer("10.10.0.1"),
        get("/").peer("2001:db8::2"),
        get("/").header("x-forwarded-for", "10.9.0.1"),
    ];
    assert_exempts(|policy| policy.exempt_networks(networks), &exempt, &counted).await;
}

#[tokio::test]
async fn by_closure() {
    #[derive(Clone)]
    struct Staff;

    let set_up = |p: PolicyBuilder<_>| p.exempt_when(|r| r.extensions.get::<Staff>().is_some());
    assert_exempts(set_up, &[get("/").with(Staff)], &[get("/")]).await;
}

#[tokio::test]
async fn preflights_only_when_asked_and_only_real_ones() {
    let disguised = post("/")
        .header("origin", "https://example.com")
        .header("access-control-request-method", "POST");
    let counted = [call("OPTIONS", "/"), disguised];
    assert_exempts(PolicyBuilder::exempt_preflight, &[preflight()], &counted).await;
    assert_exempts(|policy| policy, &[], &[preflight()]).await;
}

#[tokio::test]
async fn a_browser_can_read_its_refusal() {
    let policy = Rig::memory().policy([per_ip(1)]).exempt_preflight();
    let app = app(policy).layer(CorsLayer::permissive());
    for status in [200, 429] {
        assert_eq!(preflight().status(&app).await, 200);
        let call = post("/").header("origin", "https://example.com");
        let reply = call.send(&app).await;
        assert_eq!(reply.status, status);
        assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
    }
}

#[tokio::test]
async fn a_denial_outranks_every_exemption_and_needs_no_rule() {
    let policy = Rig::memory()
        .policy([])
        .deny_networks(["192.0.2.0/24"])
        .exempt_networks(["192.0.2.1"])
        .exempt_when(|_| true);
    let app = app(policy);
    for peer in ["192.0.2.1", "::ffff:192.0.2.200"] {
        let reply = get("/").peer(peer).send(&app).await;
        assert_eq!((reply.status.as_u16(), retry_after(&reply)), (403, None));
        assert_eq!(reply.json()["error"], "forbidden");
    }
    assert_eq!(get("/").status(&app).await, 200);
}

#[tokio::test]
async fn a_rule_for_some_methods_skips_the_others() {
    let app = Rig::memory().app([per_ip(1).methods([Method::GET, Method::PUT])]);
    for (method, status) in [("HEAD", 200), ("GET", 429), ("PUT", 429), ("POST", 200)] {
        assert_eq!(call(method, "/").status(&app).await, status, "{method}");
    }
    assert!(quota_fields(&post("/").send(&app).await).is_empty());
}

async fn a_shadow_rule_counts_and_neither_refuses_nor_shows(rig: &Rig) {
    let trial = Rule::new("trial", key::ip(), Rate::per_minute(2)).shadow();
    let policy = rig.policy([trial.clone(), per_ip(5)]).build().unwrap();
    let app = app_of(&policy);
    for remaining in [4, 3, 2, 1] {
        let reply = get("/").send(&app).await;
        assert_eq!(reply.status, 200);
        assert_eq!(quota(&reply)[..2], [5, remaining]);
    }
    let usage = policy.inspect(&Caller::new().ip(CLIENT)).await.unwrap();
    assert_eq!(usage.rules()[0].used(), 2);

    let reply = get("/").send(&rig.app([trial])).await;
    assert!(reply.status == 200 && quota_fields(&reply).is_empty());
}
