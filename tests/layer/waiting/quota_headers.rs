//! Pausing for the headers in which an upstream says that its quota is spent.

use std::time::Duration;

use axum::Router;
use http::{Request, StatusCode};
use tower_weir::{HeaderStyle, Rate, RateLimitLayer, Rule, key};
use weir_tests::http::serve;
use weir_tests::rig::policy_of;

use crate::waiting::rig::{Rig, calls, ms};
use crate::waiting::upstream::{Upstream, refusal, send_now};

/// The upstream's own clock, which is 1,700,000,000 in Unix time.
const DATE: &str = "date=Tue,+14+Nov+2023+22:13:20+GMT";

/// Sends a request, and returns how long the next one to its host is held back.
async fn pause_after(request: impl Fn() -> Request<String>) -> Option<Duration> {
    let policy = Rig::memory().policy([calls(100, 1_000)]);
    send_now(&policy, request()).await.unwrap();
    let next = send_now(&policy, request()).await;
    next.is_err().then(|| refusal(next).retry_after().unwrap())
}

/// Each case is a status, headers as a query, and the pause in milliseconds.
async fn assert_pauses(cases: &[(u16, &str, Option<u64>)]) {
    let upstream = Upstream::start();
    for &(status, headers, millis) in cases {
        let headers = headers.replace(' ', "+").replace('"', "%22");
        let query = format!("status={status}&{DATE}&{headers}");
        let pause = pause_after(|| upstream.get(&query)).await;
        assert_eq!(pause, millis.map(ms), "{status} {headers}");
    }
}

#[tokio::test]
#[rustfmt::skip]
async fn calls_wait_as_the_well_known_apis_ask() {
    assert_pauses(&[
        // GitHub, GitLab, X and Okta give a Unix time, and some others give it in milliseconds.
        (403, "x-ratelimit-remaining=0&x-ratelimit-reset=1700000090", Some(90_000)),
        (200, "x-ratelimit-remaining=0&x-ratelimit-reset=1700000090", Some(90_000)),
        (429, "ratelimit-remaining=0&ratelimit-reset=1700000090", Some(90_000)),
        (429, "x-rate-limit-remaining=0&x-rate-limit-reset=1700000090", Some(90_000)),
        (429, "x-ratelimit-remaining=0&x-ratelimit-reset=1700000001500", Some(1_500)),
        // Reddit and Discord.
        (429, "x-ratelimit-remaining=0.0&x-ratelimit-reset=42", Some(42_000)),
        (200, "x-ratelimit-remaining=0&x-ratelimit-reset=1700000003.2&x-ratelimit-reset-after=2.5", Some(2_500)),
        // OpenAI and Azure.
        (429, "retry-after-ms=1500&retry-after=2", Some(1_500)),
        (429, "x-ms-retry-after-ms=20", Some(20)),
        (429, "x-ratelimit-remaining-requests=7&x-ratelimit-reset-requests=4m0s\
            &x-ratelimit-remaining-tokens=0&x-ratelimit-reset-tokens=1m2.5s", Some(62_500)),
        (200, "x-ratelimit-remaining-requests=0&x-ratelimit-reset-requests=900ms\
            &x-ratelimit-remaining-tokens=0&x-ratelimit-reset-tokens=20ms", Some(900)),
        // Anthropic and Atlassian.
        (200, "anthropic-ratelimit-input-tokens-remaining=0\
            &anthropic-ratelimit-input-tokens-reset=2023-11-14T22:13:50Z", Some(30_000)),
        (529, "retry-after=3", Some(3_000)),
        (429, "x-ratelimit-remaining=0&x-ratelimit-reset=2023-11-14T22:14Z", Some(40_000)),
        // The IETF's drafts.
        (429, "ratelimit-remaining=0&ratelimit-reset=12", Some(12_000)),
        (429, "ratelimit=limit=100, remaining=0, reset=5", Some(5_000)),
        (200, r#"ratelimit="day";r=9;t=99, "a,b;r=0";r=0;t=7;pk=:YQ==:, "c";t=3;r=0"#, Some(7_000)),
        (429, r#"ratelimit="a";r=1;t=9&ratelimit="b";r=0;t=4"#, Some(4_000)),
        (429, r#"ratelimit="a";r=0;t=9&retry-after=2"#, Some(2_000)),
        (403, "x-ratelimit-remaining=0&x-ratelimit-reset=1700003600", Some(300_000)),
    ])
    .await;
}

#[tokio::test]
#[rustfmt::skip]
async fn calls_go_on_unless_a_quota_is_plainly_spent() {
    assert_pauses(&[
        (403, "x-ratelimit-remaining=1&x-ratelimit-reset=1700000090", None),
        (429, "x-ratelimit-remaining=0", None),
        (429, "x-ratelimit-remaining=0&x-ratelimit-reset=1699999990", None),
        (429, "x-ratelimit-remaining=0&x-ratelimit-reset=soon", None),
        (429, "x-ratelimit-remaining=0&x-ratelimit-reset=-5s", None),
        (200, "x-ratelimit-remaining-tokens=-1&x-ratelimit-reset-tokens=5", None),
        (200, "x-trial-remaining=0&x-trial-reset=5", None),
        (200, r#"ratelimit="a;r=0;t=5;";r=3;t=5"#, None),
        (429, r#"ratelimit="a";r=0"#, None),
        (429, "retry-after=0&x-ratelimit-remaining=0&x-ratelimit-reset=5", None),
        // This may be a soft limit, which admits every call for the rest of the month.
        (200, "ratelimit-remaining=0&ratelimit-reset=900000", None),
    ])
    .await;
}

#[tokio::test]
#[rustfmt::skip]
async fn only_a_refusal_names_a_wait_and_only_one_that_lies_ahead() {
    assert_pauses(&[
        (429, "retry-after=007", Some(7_000)),
        (429, "retry-after=1.5", Some(1_500)),
        (429, "retry-after=Tuesday, 14-Nov-23 22:13:50 GMT", Some(30_000)),
        (429, "retry-after=Tue Nov 14 22:13:50 2023", Some(30_000)),
        (429, "retry-after=Tue, 14 Nov 2023 22:13:19 GMT", None),
        (200, "grpc-status=8&grpc-retry-pushback-ms=250", Some(250)),
        (200, "grpc-status=8&grpc-retry-pushback-ms=-1", None),
        (200, "grpc-status=5&grpc-retry-pushback-ms=250", None),
    ])
    .await;
    assert_pauses(&[200, 202, 301, 413, 500].map(|status| (status, "retry-after=5", None))).await;
    for value in ["", "0", "-1", ".", "1e9", "inf", "NaN", "soon", "1, 2"] {
        assert_pauses(&[(429, &format!("retry-after={value}"), None)]).await;
    }
}

#[tokio::test]
async fn calls_wait_for_each_family_that_weir_sends() {
    use HeaderStyle::{Draft10, RateLimit, XRateLimit};
    let families = [
        &[RateLimit][..],
        &[Draft10],
        &[RateLimit, XRateLimit],
        &[RateLimit, XRateLimit, Draft10],
    ];
    for styles in families {
        let rule = Rule::new("all", key::global(), Rate::per_minute(1));
        let policy = policy_of("upstream", [rule.status(StatusCode::CONFLICT)]);
        let policy = policy.headers(styles.iter().copied());
        let policy = policy.limiter(&Rig::memory().policy([calls(1, 1)]).limiter());
        let layer = RateLimitLayer::new(policy.build().unwrap());
        let server = serve(Router::new().fallback(async || "ok").layer(layer));
        let url = format!("http://{}/", server.addr());
        // The first response admits the last call, and the second refuses with the rule's status.
        for _ in 0..2 {
            let pause = pause_after(|| Request::get(&url).body(String::new()).unwrap());
            assert_eq!(pause.await, Some(ms(60_000)), "{styles:?}");
        }
    }
}
