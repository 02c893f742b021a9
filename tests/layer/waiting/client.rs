//! The layer for clients, around hyper's, and the mistakes that are likely with it.

use axum::Router;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Caller, ClientRateLimitLayer, Policy, Rate, RateLimitLayer, Reason, Rule, key};
use weir_tests::http::serve;

use crate::waiting::rig::{LONG, Rig, assert_waits, calls, ms};
use crate::waiting::upstream::{Upstream, hyper, limited, refusal, send_now};

on_each_store!(
    a_request_is_held_back_until_there_is_quota,
    the_upstreams_response_is_left_alone,
    a_slot_is_held_until_the_body_has_been_read,
    a_failed_request_frees_its_slot,
    keys_and_costs_come_from_the_request,
    a_call_that_may_have_to_connect_is_paced_from_its_response,
);

async fn a_request_is_held_back_until_there_is_quota(rig: &Rig) {
    let (upstream, policy) = (Upstream::start(), rig.policy([calls(1, 25)]));
    send_now(&policy, upstream.get("")).await.unwrap();
    let refused = refusal(send_now(&policy, upstream.get("")).await);
    assert_eq!(refused.rule(), Some("calls"));

    let mut second = limited(&policy, LONG).oneshot(upstream.get("")).boxed();
    assert_waits(&policy, &mut second).await;
    assert_eq!(upstream.arrivals().len(), 1);
    rig.advance(26);
    assert_eq!(second.await.unwrap().status(), 200);
    assert_eq!(policy.warnings(), []);
}

async fn the_upstreams_response_is_left_alone(rig: &Rig) {
    let (upstream, policy) = (Upstream::start(), rig.policy([calls(5, 1_000)]));
    for query in [
        "date=x",
        "date=x&status=429&retry-after=3&ratelimit-limit=77",
    ] {
        let direct = hyper().oneshot(upstream.get(query)).await.unwrap();
        let limited = send_now(&policy, upstream.get(query)).await.unwrap();
        assert_eq!(limited.status(), direct.status());
        assert_eq!(limited.headers(), direct.headers());
        assert_eq!(limited.collect().await.unwrap().to_bytes(), "from upstream");
    }
}

async fn a_slot_is_held_until_the_body_has_been_read(rig: &Rig) {
    let upstream = Upstream::start();
    let policy = rig.policy([Rule::in_flight("slots", key::global(), 1)]);
    let mut body = send_now(&policy, upstream.get(""))
        .await
        .unwrap()
        .into_body();
    let mut second = limited(&policy, LONG).oneshot(upstream.get("")).boxed();
    assert_waits(&policy, &mut second).await;
    while body.frame().await.is_some() {}
    second.await.unwrap();
}

async fn a_failed_request_frees_its_slot(rig: &Rig) {
    let policy = rig.policy([Rule::in_flight("slots", key::global(), 1)]);
    for _ in 0..2 {
        // hyper's client cannot send a request that names no host.
        let error = send_now(&policy, http::Request::default())
            .await
            .unwrap_err();
        assert!(error.is::<hyper_util::client::legacy::Error>(), "{error}");
    }
}

async fn keys_and_costs_come_from_the_request(rig: &Rig) {
    let (one, other) = (Upstream::start(), Upstream::start());
    let policy = rig.policy([Rule::new("host", key::host(), Rate::per_minute(3))]);
    let mut dear = one.get("");
    dear.extensions_mut().insert(Caller::new().cost(3));
    send_now(&policy, dear).await.unwrap();
    assert_eq!(
        refusal(send_now(&policy, one.get("")).await).rule(),
        Some("host")
    );
    send_now(&policy, other.get("")).await.unwrap();
}

async fn a_call_that_may_have_to_connect_is_paced_from_its_response(rig: &Rig) {
    let clock = rig.clock.clone();
    let slow = service_fn(move |_: http::Request<()>| {
        clock.advance(ms(300));
        std::future::ready(http::Response::builder().body(()))
    });
    let by_host = Rule::new("host", key::host(), Rate::per_minute(1));
    let client = ClientRateLimitLayer::new(rig.policy([by_host]), ms(0)).layer(slow);
    let request = |url| http::Request::get(url).body(()).unwrap();
    let send = |url| client.clone().oneshot(request(url));
    // Only the first call to each host finds the client cold.
    for (url, wait) in [
        ("http://a.test/", 62_000),
        ("http://a.test/", 61_700),
        ("http://b.test/", 62_000),
    ] {
        send(url).await.unwrap();
        assert_eq!(refusal(send(url).await).retry_after(), Some(ms(wait)));
        rig.advance(wait);
    }
}

#[tokio::test]
async fn the_servers_layer_around_a_client_says_so() {
    let upstream = Upstream::start();
    let layer = |policy: &Policy| RateLimitLayer::new(policy.clone());
    let policies = [(); 3].map(|()| Rig::memory().policy([calls(5, 1_000)]));

    let direct = layer(&policies[0]).layer(hyper());
    direct.oneshot(upstream.get("")).await.unwrap();

    let boxed = hyper().map_err(tower::BoxError::from).boxed_clone();
    let boxed = layer(&policies[1]).layer(boxed);
    boxed.oneshot(upstream.get("")).await.unwrap();

    let adapted = service_fn(async |request: http::Request<String>| {
        let response = crate::waiting::upstream::reqwest()
            .execute(request.try_into()?)
            .await?;
        Ok::<_, reqwest::Error>(http::Response::from(response))
    });
    let adapted = layer(&policies[2]).layer(adapted);
    adapted.oneshot(upstream.get("")).await.unwrap();

    for policy in policies {
        assert_warns(&policy, "server-layer-on-client", "ClientRateLimitLayer");
    }
}

#[tokio::test]
async fn a_reverse_proxy_is_not_taken_for_a_client() {
    let (upstream, policy) = (Upstream::start(), Rig::memory().policy([calls(5, 1_000)]));
    let url = upstream.url("");
    let forward = hyper().map_request(move |_: axum::extract::Request| {
        http::Request::get(&url).body(String::new()).unwrap()
    });
    let forward = RateLimitLayer::new(policy.clone()).layer(forward);
    let forward = forward.map_err(|error| -> std::convert::Infallible { panic!("{error}") });
    let proxy = serve(Router::new().fallback_service(forward));
    assert_eq!(proxy.client().get("/").await.text(), "from upstream");
    assert_eq!(policy.warnings(), []);
}

#[tokio::test]
async fn a_rule_by_address_says_that_a_client_has_none() {
    let upstream = Upstream::start();
    let policy = Rig::memory().policy([Rule::new("ip", key::ip(), Rate::per_second(5))]);
    let refused = refusal(send_now(&policy, upstream.get("")).await);
    assert_eq!(refused.reason(), Reason::Misconfigured);
    let fix = "Count outgoing requests by";
    assert!(refused.to_string().contains(fix), "{refused}");
    assert_eq!(upstream.arrivals(), []);
}

#[track_caller]
pub(crate) fn assert_warns(policy: &Policy, name: &str, text: &str) {
    let mut warnings = policy.warnings();
    warnings.retain(|warning| warning.name() == name);
    assert!(
        matches!(&warnings[..], [only] if only.to_string().contains(text)),
        "{:?}",
        policy.warnings()
    );
}
