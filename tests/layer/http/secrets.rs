//! No password or key's value shows in `Debug`, an error, a log or Redis.

use std::fmt::Debug;

use tower::{Layer, Service};
use tower_weir::{Caller, Limiter, Rate, RateLimitLayer, RedisStore, Rule, User, key};
use weir_tests::Logs;
use weir_tests::redis::Redis;

use crate::http::call::{CLIENT, get};
use crate::http::rig::{PATIENT, app_of, per_ip, policy};

const PASSWORD: &str = "hunter2-password";
const API_KEY: &str = "hunter2-api-key";

#[track_caller]
fn assert_discreet(shown: impl Debug) {
    let text = format!("{shown:?}");
    // The last is the start of the first, as a list of bytes.
    for secret in ["hunter2", "203.0.113.7", "104, 117, 110"] {
        assert!(!text.contains(secret), "{text}");
    }
}

#[tokio::test]
async fn a_working_limiter_shows_none() {
    let logs = Logs::capture();
    let redis = Redis::builder().password(PASSWORD).start();
    let builder = RedisStore::builder(&redis.url()).timeout(PATIENT);
    let store = builder.clone().connect().await.unwrap();
    let limiter = Limiter::builder().store(store.clone()).secret(PASSWORD);
    assert_discreet((builder, store, &limiter));

    let by_key = Rule::new("key", key::api_key(), Rate::per_hour(2));
    let builder = policy([by_key, per_ip(9)]).limiter(&limiter.build().unwrap());
    let policy = builder.clone().build().unwrap();
    let call = get("/").header("x-api-key", API_KEY);
    let mut service = RateLimitLayer::new(policy.clone()).layer(axum::Router::new());
    assert_discreet((builder, &policy, service.call(call.request()), service));

    let from_request = Caller::from(&call.request().into_parts().0);
    let given = Caller::new().ip(CLIENT).key("api-key", API_KEY);
    assert_discreet((&from_request, &given, User::new(API_KEY)));
    assert_discreet(policy.check(&given).await.unwrap());
    assert_discreet(policy.begin(&from_request).await.unwrap());
    assert_discreet(policy.check(&from_request).await.unwrap_err());
    assert_discreet(policy.inspect(&given).await.unwrap());
    for wrong in [given.clone().user(API_KEY), given.key("ip", API_KEY)] {
        let error = policy.reset(&wrong).await.unwrap_err();
        assert_discreet((error.to_string(), error));
    }
    assert_discreet(call.send(&app_of(&policy)).await);

    let keys = redis.keys();
    assert!(!keys.is_empty());
    (keys.iter()).for_each(|key| assert_discreet(String::from_utf8_lossy(key)));
    assert_discreet(logs.text());
}

#[tokio::test]
async fn a_failure_to_connect_shows_none() {
    let logs = Logs::capture();
    let redis = Redis::builder().password("another").start();
    let closed = weir_tests::Port::free();
    for url in [
        format!("redis://:{PASSWORD}@{}", redis.addr()),
        format!("redis://user:{PASSWORD}@{}", closed.addr()),
        format!("reddis://:{PASSWORD}@{}", redis.addr()),
        format!(":{PASSWORD}@{}", redis.addr()),
        format!("redis://127.0.0.1:{PASSWORD}"),
        format!("redis://{}/{PASSWORD}", redis.addr()),
    ] {
        let error = RedisStore::connect(&url).await.unwrap_err();
        assert_discreet((error.to_string(), error));
    }
    assert_discreet(logs.text());
}
