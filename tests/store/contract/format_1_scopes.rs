//! Stored format 1: what limits a success to one spelling and one route. That is the share of
//! failures beside each counter that a success clears, and the scoped device cookie. A later version
//! may add to this file but never change it.

use std::time::Duration;

use tower_weir::{
    AccountFolding, Algorithm, Caller, KnownDevices, Limiter, LimiterBuilder, ManualClock, Outcome,
    Policy, Rate, RateLimitLayer, RedisStore, Rule, key,
};
use weir_tests::http::serve;
use weir_tests::redis::{Redis, Reply};

const HOUR: Duration = Duration::from_secs(3_600);
const SECRET: &str = "a secret that only this test uses";
/// The stopped clock's time in microseconds, and a count of one.
const ONE_FAILURE: &str = "18934560000000001";
const ANN: &str = "Ann@Example.com";

#[tokio::test]
async fn a_share_for_each_spelling_and_route() {
    const COUNTER: &str = "weir:1:{yD}:F9c3gPLH0Hvu3EHOfe";
    let redis = Redis::start();
    let policy = policy(limiter(&redis).await, lockout());
    for (caller, share) in [
        (Caller::new().account(ANN), "weir:1:{yD}:i9oGgAaDjq4xRiK6T4"),
        (
            Caller::new().account("ann@example.com"),
            "weir:1:{yD}:WeLso0ikOhjQr8yIlZ",
        ),
        (
            on_route("POST", "/login").account(ANN),
            "weir:1:{yD}:Zv0tLXoOxZjMw2mABI",
        ),
        (
            on_route("POST", "/login?next=/").account(ANN),
            "weir:1:{yD}:Zv0tLXoOxZjMw2mABI",
        ),
        (
            on_route("PUT", "/login").account(ANN),
            "weir:1:{yD}:Od9xYZeduZpdzK2H7A",
        ),
        (
            on_route("POST", "/forgot").account(ANN),
            "weir:1:{yD}:y8i2VcL9jakrFVefld",
        ),
    ] {
        assert_failure_stores(&redis, &policy, &caller, [COUNTER, share]).await;
    }
}

#[tokio::test]
async fn a_share_under_each_declared_folding() {
    let redis = Redis::start();
    for (folding, names) in [
        (
            AccountFolding::Exact,
            [
                "weir:1:{yD}:0VlQrYxlyMV22hDsph",
                "weir:1:{yD}:8vKwbuU9aUmCibe4Y-",
            ],
        ),
        (
            AccountFolding::AsciiCase,
            [
                "weir:1:{jE}:iBkXB17qOWHhOk7UpP",
                "weir:1:{jE}:iYKoJ_51Hq5k6uL73D",
            ],
        ),
        (
            AccountFolding::Unicode,
            [
                "weir:1:{XS}:E6fZ46SvoKHm-Z3D1L",
                "weir:1:{XS}:gyfGjXgCxjC0j3vleM",
            ],
        ),
    ] {
        let policy = policy(limiter(&redis).await.fold_accounts(folding), lockout());
        let caller = Caller::new().account(" Zoë Straße");
        assert_failure_stores(&redis, &policy, &caller, names).await;
    }
}

#[tokio::test]
async fn a_share_of_a_rate() {
    let redis = Redis::start();
    let names = [
        "weir:1:{KL}:E_l5fN2cUC8GNKUFMm",
        "weir:1:{KL}:N6GdtjPLOpUEEdkFep",
    ];
    let rule =
        |rate| Rule::new("rule", key::ip().and(key::account("email")), rate).count_failures();
    let bucket = Rate::per_hour(5).algorithm(Algorithm::TokenBucket);
    let stored_by = policy(limiter(&redis).await, rule(bucket));
    let caller = Caller::new().ip([192, 0, 2, 7]).account(ANN);
    assert_failure_stores(&redis, &stored_by, &caller, names).await;

    // A rule that names no algorithm keeps a log, and still counts the failure that was stored.
    let policy = policy(limiter(&redis).await, rule(Rate::per_hour(5)));
    for _ in 0..4 {
        let attempt = policy.begin(&caller).await.unwrap();
        attempt.settle(Outcome::Failure).await;
    }
    assert!(policy.begin(&caller).await.is_err());
}

#[tokio::test]
async fn a_cookie_for_one_spelling_and_a_cookie_for_one_route() {
    const FOR_SPELLING: &str =
        "weir_device=AQAAAABxySaAd2VpcpPUY1AkGT4VwG00OYfkaXbot1CrzoB7dsvvz98_7ktDUM8OXDwq0pYEIBoK";
    const FOR_ROUTE: &str =
        "weir_device=AQAAAABxySaAd2VpcgO8hVHkaIPfp0UC2YknVgyQKS4k71DGLEyfJCJwV3_Tmjo7prG2r3nBsUYZ";
    let redis = Redis::start();
    let policy = policy(limiter(&redis).await, lockout());
    for (cookie, name, path, is_known) in [
        (FOR_SPELLING, ANN, "/login", true),
        (FOR_SPELLING, ANN, "/other", true),
        (FOR_SPELLING, "ann@example.com", "/login", false),
        (FOR_ROUTE, ANN, "/login", true),
        (FOR_ROUTE, ANN, "/other", false),
        (FOR_ROUTE, "ann@example.com", "/login", false),
    ] {
        let caller = Caller::from(&request("POST", path, cookie).into_parts().0);
        let attempt = policy.begin(&caller.account(name)).await.unwrap();
        let known = attempt.decision().known_device();
        assert_eq!(known, is_known, "{cookie} for {name} on {path}");
        attempt.settle(Outcome::Ignored).await;
    }

    // With the clock stopped, a success renews each to the same value.
    let router = axum::Router::new().fallback(async || ());
    let server = serve(router.layer(RateLimitLayer::new(policy)));
    for cookie in [FOR_SPELLING, FOR_ROUTE] {
        let reply = server
            .client()
            .send(request("POST", "/login", cookie))
            .await;
        let renewed = reply.header("set-cookie").unwrap().split(';').next();
        assert_eq!(renewed, Some(&*format!("__Host-{cookie}")));
    }
}

/// Asserts that one failure leaves just these keys in an empty Redis, and that each counts it.
async fn assert_failure_stores(
    redis: &Redis,
    policy: &Policy,
    caller: &Caller,
    mut names: [&str; 2],
) {
    redis.command(&["FLUSHALL"]);
    let attempt = policy.begin(caller).await.unwrap();
    attempt.settle(Outcome::Failure).await;
    names.sort_unstable();
    assert_eq!(redis.keys(), names.map(str::as_bytes), "{caller:?}");
    for name in names {
        assert_eq!(
            redis.command(&["GET", name]),
            Reply::Bulk(ONE_FAILURE.into())
        );
    }
    redis.assert_every_key_expires();
}

fn request(method: &str, uri: &str, cookie: &str) -> http::Request<String> {
    let request = http::Request::builder().method(method).uri(uri);
    (request.header("content-type", "application/json"))
        .header("cookie", cookie)
        .body(format!(r#"{{"email":"{ANN}"}}"#))
        .unwrap()
}

fn on_route(method: &str, uri: &str) -> Caller {
    Caller::from(&request(method, uri, "").into_parts().0)
}

async fn limiter(redis: &Redis) -> LimiterBuilder {
    let store = RedisStore::builder(&redis.url()).timeout(Duration::from_secs(20));
    let store = store.test_clock(&ManualClock::new()).connect().await;
    Limiter::builder().store(store.unwrap()).secret(SECRET)
}

fn lockout() -> Rule {
    Rule::lockout("rule", key::account("email"), [(3, HOUR)])
}

fn policy(limiter: LimiterBuilder, rule: Rule) -> Policy {
    (limiter.build().unwrap().policy("policy"))
        .rule(rule.clear_on_success())
        .outcome_for(http::StatusCode::OK, Outcome::Success)
        .known_devices(KnownDevices::new(key::account("email")))
        .build()
        .unwrap()
}
