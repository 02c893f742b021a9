//! Who shares a counter with whom, under each key.

use axum::{Router, routing};
use tower_weir::key::{self, Key};
use tower_weir::{Limiter, Rate, RouteTemplate, Rule};

use crate::http::call::{Call, FORM, call, get, post};
use crate::http::rig::{Rig, app, layer, ok, per_ip, policy};

on_each_store!(
    values_from_different_sources_never_collide,
    the_parts_of_a_pair_never_run_together,
);

fn once(key: Key) -> Rule {
    Rule::new("once", key, Rate::per_hour(1))
}

/// Does without the rule by address that a key needs if a client can choose its value.
fn trusted(key: Key) -> Rule {
    once(key).trusted_key()
}

/// The calls within a group share a counter, and no two groups do.
async fn assert_groups(app: &Router, groups: &[&[Call]]) {
    for group in groups {
        assert_eq!(group[0].status(app).await, 200, "{:?}", group[0]);
        for call in *group {
            assert_eq!(call.status(app).await, 429, "{call:?}");
        }
    }
}

async fn assert_rule(rule: Rule, groups: &[&[Call]]) {
    assert_groups(&Rig::memory().app([rule]), groups).await;
}

fn with(name: &str, value: &str) -> Call {
    get("/").header(name, value)
}

#[tokio::test]
async fn ip_subnet_and_global() {
    let at = |address| get("/").peer(address);
    let (a, b, far) = (at("192.0.2.1"), at("192.0.2.255"), at("192.0.3.1"));
    let mapped = at("::ffff:192.0.2.1");
    assert_rule(once(key::ip()), &[&[a.clone(), mapped], &[at("192.0.2.2")]]).await;
    assert_rule(once(key::global()), &[&[a.clone(), far.clone()]]).await;
    let site = [at("2001:db8:1::1"), at("2001:db8:1:ffff::1")];
    let groups: [&[Call]; 4] = [&[a, b], &[far], &site, &[at("2001:db8:2::1")]];
    assert_rule(once(key::subnet()), &groups).await;
}

#[tokio::test]
async fn user_is_weirs_extension_or_the_apps_own() {
    #[derive(Clone)]
    struct Claims(u64);

    let limiter = Limiter::builder().user_from(|claims: &Claims| claims.0);
    let app = app(policy([once(key::user())]).limiter(&limiter.build().unwrap()));
    let seven = [get("/").user(7), get("/").peer("192.0.2.1").with(Claims(7))];
    assert_groups(&app, &[&seven, &[get("/").with(Claims(8))]]).await;
}

#[tokio::test]
async fn api_key_is_the_header_or_a_bearer_token() {
    let spellings = [
        with("x-api-key", "k1"),
        with("x-api-key", " k1 "),
        with("authorization", "Bearer k1"),
        with("authorization", "bEARER   k1"),
        with("x-api-key", "").header("authorization", "Bearer k1"),
        with("x-api-key", "k1").header("authorization", "Basic eDp5"),
    ];
    assert_rule(
        trusted(key::api_key()),
        &[&spellings, &[with("x-api-key", "K1")]],
    )
    .await;
}

#[tokio::test]
async fn fingerprint_is_a_token_or_else_the_address_and_browser() {
    let (token, browser) = (with("x-device-token", "t"), with("user-agent", "a"));
    let groups: [&[Call]; 5] = [
        &[token.clone(), token.peer("192.0.2.1")],
        &[browser.clone(), browser.clone().header("accept", "*/*")],
        &[browser.peer("192.0.2.1")],
        &[with("user-agent", "b")],
        &[with("accept-language", "a")],
    ];
    assert_rule(trusted(key::fingerprint()), &groups).await;
}

#[tokio::test]
async fn route_is_the_template_and_never_the_path() {
    let items = Router::new().route("/items/{id}", routing::get(ok));
    let app = (items.clone().nest("/v2", items).fallback(ok))
        .layer(layer(Rig::memory().policy([once(key::route())])));
    let groups: [&[Call]; 3] = [
        &[get("/items/1"), get("/items/2?x=3")],
        &[get("/v2/items/1"), get("/v2/items/2")],
        &[get("/unknown"), get("/invented")],
    ];
    assert_groups(&app, &groups).await;
}

#[tokio::test]
async fn another_router_can_give_the_route() {
    let rule = layer(Rig::memory().policy([once(key::route())]));
    let app = Router::new().fallback(ok).layer(rule);
    let routed = |path, template| get(path).with(RouteTemplate::new(template));
    let groups: [&[Call]; 2] = [
        &[routed("/a/1", "/a/:id"), routed("/a/2", "/a/:id")],
        &[routed("/b", "/b")],
    ];
    assert_groups(&app, &groups).await;
}

#[tokio::test]
async fn method_cannot_be_invented() {
    let groups: [&[Call]; 3] = [
        &[get("/"), call("HEAD", "/")],
        &[post("/")],
        &[call("FOO", "/"), call("BAR", "/")],
    ];
    assert_rule(once(key::method()), &groups).await;
}

#[tokio::test]
async fn header_cookie_query_and_closure() {
    let twice = with("x-tenant", "a").header("x-tenant", "a");
    let groups: [&[Call]; 2] = [&[with("x-tenant", "a"), twice], &[with("x-tenant", "b")]];
    assert_rule(trusted(key::header("X-Tenant")), &groups).await;

    let jars = ["sid=a", "x=1; sid=a; y=2", "sid=\"a\"", "sid=%61"].map(|jar| with("cookie", jar));
    let other = [with("cookie", "xsid=a; sid=b")];
    assert_rule(trusted(key::cookie("sid")), &[&jars, &other]).await;

    let queries = ["/?q=a+b", "/x?y=1&q=a%20b", "/?%71=a+b"].map(get);
    assert_rule(trusted(key::query("q")), &[&queries, &[get("/?q=a")]]).await;

    let first_letter = key::from_fn("letter", |r| r.uri.path().get(1..2).map(Into::into));
    assert_rule(
        once(first_letter),
        &[&[get("/ab"), get("/ac")], &[get("/b")]],
    )
    .await;
}

async fn values_from_different_sources_never_collide(rig: &Rig) {
    const SAME: &str = "203.0.113.7";
    let closure = key::from_fn("own", |r| (r.uri == "/own").then(|| SAME.into()));
    let sources = [
        (key::user(), get("/").user(SAME)),
        (key::api_key(), with("x-api-key", SAME)),
        (key::header("id"), with("id", SAME)),
        (key::header("id2"), with("id2", SAME)),
        (key::cookie("id"), with("cookie", &format!("id={SAME}"))),
        (key::query("id"), get(&format!("/?id={SAME}"))),
        (key::field("id"), post("/").body(FORM, format!("id={SAME}"))),
        (key::account("a"), post("/").body(FORM, format!("a={SAME}"))),
        (closure, get("/own")),
        (key::ip(), get("/")),
    ];
    let (keys, calls): (Vec<_>, Vec<_>) = sources.into_iter().unzip();
    let app = rig.app([trusted(keys.into_iter().reduce(Key::or).unwrap())]);
    assert_groups(&app, &calls.chunks(1).collect::<Vec<_>>()).await;
}

async fn the_parts_of_a_pair_never_run_together(rig: &Rig) {
    let app = rig.app([trusted(key::header("a").and(key::header("b")))]);
    let pairs = [
        ("x", "yz"),
        ("xy", "z"),
        ("yz", "x"),
        ("x:", "y"),
        ("x", ":y"),
    ];
    let calls = pairs.map(|(a, b)| with("a", a).header("b", b));
    assert_groups(&app, &calls.chunks(1).collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn or_takes_the_first_that_is_whole() {
    let key = (key::user().and(key::header("team"))).or(key::ip());
    let member = with("team", "t").user(7);
    let groups: [&[Call]; 2] = [
        &[member.clone(), member.peer("192.0.2.1")],
        &[get("/"), get("/").user(7), with("team", "t")],
    ];
    assert_rule(trusted(key), &groups).await;
}

#[tokio::test]
async fn clients_without_the_key_never_share_a_counter() {
    let skipping = Rig::memory().app([trusted(key::api_key()).skip_if_missing()]);
    let rejecting = Rig::memory().app([trusted(key::api_key()).reject_if_missing()]);
    let empty = [with("x-api-key", ""), with("authorization", "Bearer ")];
    for call in empty.into_iter().chain([get("/")]) {
        let counting = Rig::memory().app([trusted(key::api_key())]);
        let neighbour = call.clone().peer("192.0.2.1");
        assert_groups(&counting, &[&[call.clone(), get("/")], &[neighbour]]).await;
        assert_eq!(call.statuses(&skipping).await, [200, 200]);
        let reply = call.send(&rejecting).await;
        assert_eq!(reply.status, 400);
        assert_eq!(reply.json()["error"], "missing_key");
    }
}

#[tokio::test]
async fn two_values_for_a_key_are_a_400_that_still_counts_by_address() {
    let both = with("x-api-key", "a").header("authorization", "Bearer b");
    for (key, call) in [
        (key::api_key(), both),
        (key::header("id"), with("id", "a").header("id", "b")),
        (key::cookie("id"), with("cookie", "id=a; id=b")),
        (key::query("id"), get("/?id=a&id=b")),
        (key::query("id").or(key::ip()), get("/?id[]=a")),
    ] {
        let app = Rig::memory().app([once(key), per_ip(2)]);
        assert_eq!(call.statuses(&app).await, [400, 400, 429], "{call:?}");
    }
}

#[tokio::test]
async fn neither_a_fallback_nor_a_shadow_rule_stops_invented_keys() {
    let app = Rig::memory().app([once(key::api_key().or(key::ip())), per_ip(2).shadow()]);
    assert_eq!(with("x-api-key", "invented").status(&app).await, 500);
}
