//! The async hook that gives a request's user and tier.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::{Extension, Router};
use futures_util::future::join_all;
use http::{StatusCode, Version, request::Parts};
use tokio::time::Instant;
use tower_weir::{
    Caller, Identifier, Identity, Limiter, LimiterBuilder, ManualClock, MemoryStore, PolicyBuilder,
    Rate, RateLimitLayer, Reason, RedisStore, Responder, Rule, Tier, User, key,
};
use weir_tests::redis::Redis;
use weir_tests::rig::used;

use crate::http::body_probe::BodyProbe;
use crate::http::call::{CLIENT, Call, get, post, quota, quota_fields, send};
use crate::http::rig::{PATIENT, app, app_of, layer, ok, per_ip, policy};

/// Stands in for a database, and counts how often it is asked.
#[derive(Clone, Default)]
struct Database(Arc<AtomicUsize>);

impl Database {
    /// Reads `x-token`: `broken`, `stalled`, `guest`, or a user's name. `pro` is on that tier.
    fn identifier(&self) -> Identifier {
        let queries = self.0.clone();
        Identifier::new(move |parts: Parts| {
            queries.fetch_add(1, SeqCst);
            async move {
                tokio::task::yield_now().await;
                match parts.headers.get("x-token").map(|it| it.to_str().unwrap()) {
                    None => Ok(None),
                    Some("broken") => Err(io::Error::other("the password is hunter2")),
                    Some("stalled") => pending().await,
                    Some("guest") => Ok(Some(Identity::anonymous().tier(Tier::new("pro")))),
                    Some("pro") => Ok(Some(Identity::user("pro").tier(Tier::new("pro")))),
                    Some(name) => Ok(Some(Identity::user(name))),
                }
            }
        })
    }

    fn queries(&self) -> usize {
        self.0.load(SeqCst)
    }

    fn limiter(&self) -> Limiter {
        in_memory().identify(self.identifier()).build().unwrap()
    }
}

fn in_memory() -> LimiterBuilder {
    Limiter::builder().store(MemoryStore::new().clock(&ManualClock::new()))
}

/// Returns a limiter's builder for each store.
async fn each_store(redis: &Redis) -> [LimiterBuilder; 2] {
    let store = RedisStore::builder(&redis.url()).timeout(PATIENT);
    let store = store.test_clock(&ManualClock::new()).connect().await;
    [in_memory(), Limiter::builder().store(store.unwrap())]
}

/// Ten requests a minute for an address, and two for a caller, or five on the tier `pro`.
fn api(limiter: &Limiter) -> PolicyBuilder<Limiter> {
    let plan = Rule::new("plan", key::user().or(key::ip()), Rate::per_minute(2));
    let plan = plan.tier("pro", Rate::per_minute(5));
    limiter.policy("api").rule(per_ip(10)).rule(plan)
}

fn token(token: &str) -> Call {
    get("/").header("x-token", token)
}

#[tokio::test]
async fn the_user_and_the_tier_choose_the_counter_and_the_rate() {
    let redis = Redis::start();
    for limiter in each_store(&redis).await {
        let limiter = limiter.identify(Database::default().identifier());
        let app = app(api(&limiter.build().unwrap()));
        for (call, peer, admitted) in [
            (token("ann"), "192.0.2.1", 2),
            (token("ann"), "192.0.2.2", 0),
            (token("pro"), "192.0.2.3", 5),
            (token("guest"), "192.0.2.4", 5),
            (get("/"), "192.0.2.5", 2),
        ] {
            assert_eq!(call.peer(peer).admitted(&app, 7).await, admitted, "{peer}");
        }
    }
}

#[tokio::test]
async fn every_method_of_a_policy_means_the_same_user_by_a_request() {
    let policy = api(&Database::default().limiter()).build().unwrap();
    let caller = |name| Caller::from(&token(name).request().into_parts().0);
    let (request, user) = (caller("pro"), Caller::new().user("pro"));
    let user = user.tier(Tier::new("pro"));

    policy.check(&request).await.unwrap();
    policy.charge(&request.clone().cost(3)).await.unwrap();
    assert_eq!(used(&policy, &user, "plan").await, 4);
    policy.refund(&request).await.unwrap();
    assert_eq!(used(&policy, &user, "plan").await, 3);
    assert_eq!(used(&policy, &request, "plan").await, 3);
    policy.grant(&request, "plan", 4).await.unwrap();
    let inspection = policy.inspect(&user).await.unwrap();
    assert_eq!(inspection.rules()[0].quota().limit(), 9);
    policy.reset(&request).await.unwrap();
    assert_eq!(used(&policy, &user, "plan").await, 0);

    let error = policy.charge(&caller("broken")).await.unwrap_err();
    assert!(error.to_string().contains("identifier failed"), "{error}");
    assert_eq!(used(&policy, &Caller::new().ip(CLIENT), "plan").await, 0);
}

#[tokio::test]
async fn a_flood_from_one_address_does_not_reach_the_database() {
    let redis = Redis::start();
    for limiter in each_store(&redis).await {
        let database = Database::default();
        let limiter = limiter.identify(database.identifier()).build().unwrap();
        let app = app(api(&limiter));
        // The rule by user refuses most of the first flood, and the hook fails for the second.
        for (call, peer) in [(token("ann"), "192.0.2.1"), (token("broken"), "192.0.2.2")] {
            let (call, before) = (call.peer(peer), database.queries());
            join_all((0..200).map(|_| call.send(&app))).await;
            assert_eq!(database.queries() - before, 10, "{call:?}");
        }
    }
}

#[tokio::test]
async fn a_denied_blocked_or_exempt_request_does_not_reach_it_either() {
    let database = Database::default();
    let policy = api(&database.limiter()).deny_networks(["192.0.2.0/24"]);
    let policy = policy.exempt_routes(["/health"]).build().unwrap();
    let client = Caller::new().ip(CLIENT);
    policy.block(&client, PATIENT).await.unwrap();
    let app = app_of(&policy);
    assert_eq!(token("ann").status(&app).await, 429);
    assert_eq!(token("ann").peer("192.0.2.1").status(&app).await, 403);
    assert_eq!(get("/health").peer("10.0.0.1").status(&app).await, 200);
    assert_eq!(database.queries(), 0);
}

#[tokio::test]
async fn the_rule_by_address_still_shows_in_the_headers() {
    let limiter = Database::default().limiter();
    let by_user = Rule::new("user", key::user(), Rate::per_minute(100));
    let app = app(limiter.policy("api").rule(per_ip(3)).rule(by_user));
    assert_eq!(quota(&token("ann").send(&app).await)[..2], [3, 2]);
}

#[tokio::test]
async fn a_rate_of_the_callers_own_holds_under_a_rule_without_tiers() {
    let identifier = Identifier::new(async |_: Parts| {
        let tier = Tier::new("").with_rate("key", Rate::per_minute(5));
        tier.map(|tier| Some(Identity::user(7).tier(tier)))
    });
    let limiter = in_memory().identify(identifier).build().unwrap();
    let by_key = Rule::new("key", key::api_key(), Rate::per_minute(2));
    let by_user = Rule::new("user", key::user(), Rate::per_minute(100));
    let policy = limiter.policy("api").rule(per_ip(100));
    let app = app(policy.rule(by_key).rule(by_user));
    assert_eq!(get("/").header("x-api-key", "k").admitted(&app, 7).await, 5);
}

/// Returns a limiter whose identifier gives everyone five requests a minute under `rule`.
fn with_own_rate(rule: &'static str) -> Limiter {
    let identifier = Identifier::new(move |_: Parts| async move {
        let tier = Tier::new("").with_rate(rule, Rate::per_minute(5));
        tier.map(|tier| Some(Identity::user(7).tier(tier)))
    });
    in_memory().identify(identifier).build().unwrap()
}

#[tokio::test]
async fn an_own_rate_for_a_rule_that_is_judged_before_it_runs_is_an_error_with_a_fix() {
    let by_user = || Rule::new("user", key::user(), Rate::per_minute(100));
    let plain = Rule::new("address", key::ip(), Rate::per_minute(2));
    for rule in [plain.clone(), plain.meter("tokens").cost(1)] {
        let policy = |rule| with_own_rate("address").policy("api").rule(rule);
        let reply = get("/")
            .send(&app(policy(rule.clone()).rule(by_user())))
            .await;
        assert_eq!(reply.status, 500);
        assert!(reply.text().contains("Rule::tier"), "{reply:?}");

        let mended = app(policy(rule.tier("pro", Rate::per_minute(3))));
        assert_eq!(get("/").admitted(&mended, 7).await, 5);
    }
}

#[tokio::test]
async fn an_own_rate_holds_in_a_later_policy_while_a_body_is_read() {
    let loose = |key| Rule::new("loose", key, Rate::per_minute(100));
    let call = post("/").header("x-api-key", "k");
    let call = call.body("application/json", r#"{"model":"small"}"#);
    for key in [key::api_key(), key::ip()] {
        for order in [["user", "body", "own"], ["body", "user", "own"]] {
            let limiter = with_own_rate("own");
            let policies = order.iter().fold(limiter.policies(), |policies, &name| {
                let flood = Rule::new("flood", key::ip(), Rate::per_minute(100));
                policies.everywhere(limiter.policy(name).rule(flood).rule(match name {
                    "user" => loose(key::user()),
                    "body" => loose(key::field("model")),
                    _ => Rule::new("own", key.clone(), Rate::per_minute(2)),
                }))
            });
            let layer = RateLimitLayer::by_route(policies.build().unwrap());
            let app = Router::new().fallback(ok).layer(layer);
            assert_eq!(call.admitted(&app, 7).await, 5, "{key} {order:?}");
        }
    }
}

#[tokio::test]
async fn a_meter_that_refuses_before_it_runs_does_not_change_the_unit() {
    let limiter = Database::default().limiter();
    let by_user = Rule::new("user", key::user(), Rate::per_minute(100));
    let tokens = Rule::new("tokens", key::ip(), Rate::per_minute(10));
    let policy = limiter.policy("api").rule(by_user);
    let app = app(policy.rule(tokens.meter("tokens").cost(10)));
    assert_eq!(quota(&token("ann").send(&app).await)[..2], [100, 99]);
    let refused = token("ann").send(&app).await;
    assert_eq!(refused.status, 429);
    assert!(quota_fields(&refused).is_empty(), "{refused:?}");
}

#[tokio::test]
async fn it_runs_once_a_request_and_only_for_policies_that_need_it() {
    let database = Database::default();
    let limiter = database.limiter();
    let by_address = app(limiter.policy("public").rule(per_ip(10)));
    assert_eq!(token("broken").status(&by_address).await, 200);
    assert_eq!(database.queries(), 0);

    let policies = limiter.policies().everywhere(api(&limiter));
    let policies = policies.everywhere(api(&limiter).name("second"));
    let stacked = (Router::new().fallback(ok))
        .layer(RateLimitLayer::by_route(policies.build().unwrap()))
        .layer(layer(api(&limiter).name("outer")));
    for (call, queries) in [(token("ann"), 1), (get("/"), 2)] {
        assert_eq!(call.status(&stacked).await, 200);
        assert_eq!(database.queries(), queries);
    }
}

#[tokio::test]
async fn the_handler_finds_the_user_and_the_tier() {
    let handler = async |Extension(user): Extension<User>, _: Extension<Tier>| {
        (user == User::new("pro")).to_string()
    };
    let layer = layer(api(&Database::default().limiter()));
    let app = Router::new().fallback(handler).layer(layer);
    assert_eq!(token("pro").send(&app).await.text(), "true");
}

#[tokio::test]
async fn an_error_refuses_nobody_where_only_shadow_rules_need_the_user() {
    let database = Database::default();
    let limiter = database.limiter();
    let trial = || {
        let shadow = Rule::new("trial", key::user(), Rate::per_minute(1)).shadow();
        limiter.policy("trial").rule(per_ip(3)).rule(shadow)
    };
    let alone = app(trial());
    for status in [200, 200, 200, 429] {
        assert_eq!(token("broken").status(&alone).await, status);
    }

    // A policy that does need the user must not take the caller to be anonymous.
    let policies = limiter.policies().everywhere(trial().name("first"));
    let policies = policies.everywhere(api(&limiter)).build().unwrap();
    let by_route = Router::new().fallback(ok);
    let by_route = by_route.layer(RateLimitLayer::by_route(policies));
    let before = database.queries();
    assert_eq!(token("broken").status(&by_route).await, 503);
    assert_eq!(database.queries(), before + 1);
    let stacked = app(api(&limiter)).layer(layer(trial().name("outer")));
    assert_eq!(token("broken").status(&stacked).await, 503);
    assert_eq!(database.queries(), before + 2);
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_is_over_a_rate_that_waits_for_it_gets_no_body_read() {
    let once = |key| Rule::new("once", key, Rate::per_minute(1));
    let by_user = || Rule::new("user", key::user(), Rate::per_minute(100));
    for (name, rules) in [
        ("ann", [by_user(), once(key::user())]),
        ("ann", [by_user(), once(key::api_key())]),
        ("broken", [by_user().shadow(), once(key::api_key())]),
    ] {
        let by_model = Rule::new("model", key::field("model"), Rate::per_minute(100));
        let policy = policy(rules).rule(per_ip(100)).rule(by_model);
        let app = app(policy.limiter(&Database::default().limiter()));
        let call = post("/").header("x-token", name).header("x-api-key", "k");
        let call = call.body("application/json", r#"{"model":"small"}"#);
        assert_eq!(call.status(&app).await, 200);

        let (probe, body) = BodyProbe::stalled();
        let mut request = call.request().map(|_| body);
        // On HTTP/1 a refused body is read too, and discarded, to keep its connection open.
        *request.version_mut() = Version::HTTP_2;
        assert_eq!(send(&app, request).await.status, 429, "{name}");
        assert!(!probe.was_polled());
    }
}

#[tokio::test]
async fn an_error_is_a_503_that_does_not_show_it() {
    let limiter = Database::default().limiter();
    let reply = token("broken").send(&app(api(&limiter))).await;
    assert_eq!(reply.status, 503);
    assert!(!reply.text().contains("hunter2"), "{reply:?}");

    let tell = Responder::from_fn(|refusal, _| {
        http::Response::new((refusal.reason() == Reason::IdentityUnavailable).to_string())
    });
    let app = app(api(&limiter).responder(tell));
    assert_eq!(token("broken").send(&app).await.text(), "true");
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_stalls_is_a_503_after_its_time_out() {
    let identifier = || Database::default().identifier();
    let brief = identifier().timeout(Duration::from_millis(300));
    for (identifier, milliseconds) in [(identifier(), 2_000), (brief, 300)] {
        let app = app(api(&in_memory().identify(identifier).build().unwrap()));
        let start = Instant::now();
        assert_eq!(token("stalled").status(&app).await, 503);
        assert_eq!(start.elapsed().as_millis(), milliseconds);
    }
}

/// An extractor that needs state. It rejects a token that is a status with that status.
struct Claims(String);

impl FromRequestParts<&'static str> for Claims {
    type Rejection = StatusCode;

    async fn from_request_parts(
        parts: &mut Parts,
        name: &&'static str,
    ) -> Result<Self, StatusCode> {
        let token = parts.headers.get(*name).ok_or(StatusCode::UNAUTHORIZED)?;
        match StatusCode::from_bytes(token.as_bytes()) {
            Ok(status) => Err(status),
            Err(_) => Ok(Self(token.to_str().unwrap().to_owned())),
        }
    }
}

#[tokio::test]
async fn an_extractor_gives_the_user_and_its_rejection_below_500_is_anonymous() {
    let identifier = Identifier::from_extractor("x-token", |Claims(name)| {
        (name != "nobody").then(|| Identity::user(name))
    });
    let app = app(api(&in_memory().identify(identifier).build().unwrap()));
    assert_eq!(token("ann").statuses(&app).await, [200, 200, 429]);
    for (call, status) in [
        (token("500"), 503),
        (token("403"), 200),
        (token("nobody"), 200),
        (get("/"), 429),
    ] {
        assert_eq!(call.status(&app).await, status, "{call:?}");
    }
}
