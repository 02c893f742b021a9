//! The rule in a file, in the policy's description, and beside Redis.

use tower_weir::{Caller, Config, OnStoreError, Policies, RateLimitLayer, RedisStore};
use weir_tests::call;
use weir_tests::redis::Redis;
use weir_tests::rig::{PATIENT, limiter, policy_of};

use crate::overload::rig::{backend, overload};

async fn load(settings: &str) -> Result<Policies, String> {
    let file = format!("[[policy]]\nname = 'api'\n[[policy.rule]]\nname = 'shed'\n{settings}");
    let config = file.parse::<Config>().map_err(|it| it.to_string())?;
    config.build().await.map_err(|it| it.to_string())
}

#[tokio::test]
async fn the_description_says_what_the_rule_does() {
    let policies = load("key = 'ip'\noverload = true\npriority = ['enterprise', 'pro']").await;
    let described = policies.unwrap().to_string();
    for expected in [
        "shed: for each ip, a fair share of this instance while it is overloaded",
        "these tiers are shed last, the first of them last of all: \"enterprise\", \"pro\"",
        "it refuses with status 503",
    ] {
        assert!(described.contains(expected), "{expected}\n{described}");
    }
}

#[tokio::test]
async fn each_mistake_is_named() {
    let second = "[[policy.rule]]\nname = 'more'\nkey = 'ip'\noverload = true";
    for (settings, expected) in [
        (
            "key = 'ip'\noverload = true\nlimit = '5/s'",
            "a rule of its own",
        ),
        (
            "key = 'ip'\noverload = true\ncost = 2",
            "it is only for a rate",
        ),
        (
            "key = 'ip'\noverload = true\ntiers = { pro = '5/s' }",
            "it is only for",
        ),
        (
            "key = 'ip'\nlimit = '5/s'\npriority = ['pro']",
            "only for an overload rule",
        ),
        (
            "key = 'ip'\noverload = true\npriority = ['pro', 'PRO']",
            "given twice",
        ),
        (
            "key = 'ip'\noverload = true\npriority = ['']",
            "give each tier a name",
        ),
        ("key = 'api-key'\noverload = true", "Add a rule by `ip`"),
        (
            &format!("key = 'ip'\noverload = true\n{second}"),
            "only one overload rule",
        ),
        (
            &format!("key = 'api-key'\nlimit = '5/s'\n{second}"),
            "Add a rule by `ip`",
        ),
    ] {
        let error = load(settings).await.unwrap_err();
        assert!(error.contains(expected), "{settings}\n{error}");
    }
}

#[tokio::test]
async fn a_missing_address_fails_the_first_request_and_not_the_first_overload() {
    let policies = load("key = 'ip'\noverload = true").await.unwrap();
    let app = backend().layer(RateLimitLayer::by_route(policies));
    assert_eq!(call::get("/health").without_peer().status(&app).await, 500);
}

#[tokio::test]
async fn the_rule_keeps_nothing_in_redis() {
    let redis = Redis::start();
    let store = RedisStore::builder(&redis.url())
        .timeout(PATIENT)
        .connect()
        .await;
    let policy = policy_of("api", [overload()]).on_store_error(OnStoreError::Deny);
    let policy = policy.limiter(&limiter(store.unwrap())).build().unwrap();
    let app = backend().layer(RateLimitLayer::new(policy.clone()));
    assert_eq!(call::get("/health").admitted(&app, 50).await, 50);
    let inspection = policy
        .inspect(&Caller::new().ip(call::CLIENT))
        .await
        .unwrap();
    assert!(inspection.rules().is_empty());
    assert!(redis.keys().is_empty());
}
