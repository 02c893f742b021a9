//! Stored format 1: the key in Redis that a policy, a rule and a caller lead to. A name that
//! changed would hand every client a fresh allowance and lift every lock, so a later version may
//! add to this file but never change it.

use std::net::IpAddr;
use std::time::Duration;

use tower_weir::key::{self, Key};
use tower_weir::{
    Caller, KnownDevices, Limiter, ManualClock, Outcome, Policy, Rate, RedisStore, Rule,
};
use weir_tests::redis::Redis;

const HOUR: Duration = Duration::from_secs(3_600);
const SECRET: &str = "a secret that only this test uses";

#[tokio::test]
async fn each_kind_of_key() {
    let redis = Redis::start();
    let limiter = limiter(&redis, None).await;
    let request = http::Request::post("/items?page=2")
        .header("user-agent", "curl/8")
        .header("x-api-key", "k-123")
        .header("x-tenant", "acme")
        .header("cookie", "session=s-456");
    let (parts, ()) = request.body(()).unwrap().into_parts();
    let caller = (Caller::from(&parts).user(42).account("Ann@Example.com"))
        .key("route", "/items")
        .key("field:plan", "pro")
        .key("queue", "thumbnails");

    let (v4, v6) = ("192.0.2.7", "2001:db8:1:2ff::7");
    for (key, ip, name) in [
        (key::ip(), v4, "weir:1:{LY}:0_UVEfUopmGk1pYplh"),
        (key::ip(), v6, "weir:1:{O1}:aEyZMz1chd-W63rKd5"),
        (key::subnet(), v4, "weir:1:{Xp}:2tU-RU5eZoegbsBLU6"),
        (key::subnet(), v6, "weir:1:{lc}:0DhBJKRM1MfCcT-Aax"),
        (key::user(), v4, "weir:1:{Ld}:ap_RlJ0yVk160AfDb9"),
        (key::api_key(), v4, "weir:1:{ND}:_-6iQqAN58nnoroSxe"),
        (key::fingerprint(), v4, "weir:1:{Ow}:D-AgW12jUD0HLFXlFw"),
        (key::route(), v4, "weir:1:{8y}:3unQjgThWDfUxuqmvt"),
        (key::method(), v4, "weir:1:{ND}:t-QFJUyjkG2n64IY1-"),
        (key::global(), v4, "weir:1:{ik}:VuA7SxFSZ46gdWPhdr"),
        (
            key::header("x-tenant"),
            v4,
            "weir:1:{ms}:M9FxYEfeCyXO7zVTtY",
        ),
        (key::cookie("session"), v4, "weir:1:{xw}:Z14dfBm_ylCdJK0ErP"),
        (key::query("page"), v4, "weir:1:{zW}:SAVRajrzoE1rtLZAzW"),
        (key::field("plan"), v4, "weir:1:{kU}:4R8hQiELh-HiYEnSEu"),
        (key::account("email"), v4, "weir:1:{LG}:GXxUziDWnXcTq7dc2T"),
        (key::named("queue"), v4, "weir:1:{5b}:AIjnNx1Bs8z5qG718-"),
        (
            key::ip().and(key::user()),
            v4,
            "weir:1:{O1}:T7Y93A3PEdFRcQJYeu",
        ),
    ] {
        let caller = caller.clone().ip(ip.parse::<IpAddr>().unwrap());
        let policy = policy(&limiter, rate_rule(key));
        policy.check(&caller).await.unwrap();
        assert_eq!(take_names(&redis), [name]);
    }
}

#[tokio::test]
async fn each_kind_of_rule_under_a_secret() {
    let redis = Redis::start();
    let limiter = limiter(&redis, Some(SECRET)).await;
    let caller = Caller::new().ip([192, 0, 2, 7]);

    for (rule, name) in [
        (rate_rule(key::ip()), "weir:1:{Kq}:a8hTt8l23tAUWmO3Gw"),
        (
            rate_rule(key::ip()).count_failures(),
            "weir:1:{Kq}:PZj3IvlcSLaY1bPrQO",
        ),
        (
            Rule::lockout("rule", key::ip(), [(3, HOUR)]),
            "weir:1:{Kq}:wGqcDYyOfyq5USVj9z",
        ),
        (
            Rule::in_flight("rule", key::ip(), 3),
            "weir:1:{Kq}:IlyO5yJ0XoI5tj9Qr0",
        ),
    ] {
        let attempt = policy(&limiter, rule).begin(&caller).await.unwrap();
        assert_eq!(take_names(&redis), [name]);
        attempt.settle(Outcome::Success).await;
    }

    let policy = policy(&limiter, rate_rule(key::ip()));
    policy.block(&caller, HOUR).await.unwrap();
    assert_eq!(
        take_names(&redis),
        [
            "weir:1:{Kq}:AAAAAAAAAAAAAAAAAA",
            "weir:1:{Kq}:ubkQ65E0Kabux1n-N_",
            "weir:1:{Oi}:AAAAAAAAAAAAAAAAAA",
            "weir:1:{mm}:AAAAAAAAAAAAAAAAAA"
        ]
    );
}

#[tokio::test]
async fn a_device_token() {
    let redis = Redis::start();
    let policy = policy(&limiter(&redis, None).await, rate_rule(key::fingerprint()));
    let caller = with_header("x-device-token", "t-789");
    policy.check(&caller).await.unwrap();
    assert_eq!(take_names(&redis), ["weir:1:{i3}:9CfWed49cC7FrcOTsK"]);
}

/// Browsers keep the cookie across releases.
#[tokio::test]
async fn a_known_devices_cookie_and_its_budgets() {
    const COOKIE: &str =
        "weir_device=AQAAAABxySaACAZlXnSryxXJWukhJ0DQDVxgUSmcJM0WsZBxybkf8PREKU9MQDwlp3rIBQ4lXnk7";
    let redis = Redis::start();
    let policy = Policy::builder("policy")
        .limiter(&limiter(&redis, Some(SECRET)).await)
        .rule(Rule::lockout("rule", key::account("email"), [(3, HOUR)]))
        .known_devices(KnownDevices::new(key::account("email")));
    let caller = with_header("cookie", COOKIE).account("Ann@Example.com");
    let attempt = policy.build().unwrap().begin(&caller).await.unwrap();
    let known = attempt.decision().known_device();
    let names = take_names(&redis);
    // With the clock stopped, a success renews it to the same value.
    let mut headers = http::HeaderMap::new();
    (attempt.settle(Outcome::Success).await).append_to(&mut headers);
    let renewed = headers["set-cookie"].to_str().unwrap().split(';').next();
    let prefixed = format!("__Host-{COOKIE}");
    assert_eq!((known, renewed), (true, Some(&*prefixed)));
    assert_eq!(
        names,
        [
            "weir:1:{Xp}:hYX60EW8YanaQ6ynXI",
            "weir:1:{yD}:c5YsPm_ely1ngoD8Er"
        ]
    );
}

fn with_header(name: &str, value: &str) -> Caller {
    let request = http::Request::post("/").header(name, value);
    Caller::from(&request.body(()).unwrap().into_parts().0).ip([192, 0, 2, 7])
}

async fn limiter(redis: &Redis, secret: Option<&str>) -> Limiter {
    let store = RedisStore::builder(&redis.url()).timeout(Duration::from_secs(20));
    let store = store.test_clock(&ManualClock::new());
    let limiter = Limiter::builder().store(store.connect().await.unwrap());
    match secret {
        Some(secret) => limiter.secret(secret).build().unwrap(),
        None => limiter.build().unwrap(),
    }
}

fn policy(limiter: &Limiter, rule: Rule) -> Policy {
    let policy = Policy::builder("policy").limiter(limiter).rule(rule);
    policy.build().unwrap()
}

fn rate_rule(key: Key) -> Rule {
    Rule::new("rule", key, Rate::per_hour(5))
}

/// Empties Redis, and returns the names of the keys that it had.
fn take_names(redis: &Redis) -> Vec<String> {
    let names = redis.keys().into_iter().map(String::from_utf8);
    redis.command(&["FLUSHALL"]);
    names.map(Result::unwrap).collect()
}
