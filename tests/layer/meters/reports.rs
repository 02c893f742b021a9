//! Reserving a cost, and reporting the real one.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream;
use http::{HeaderMap, HeaderValue};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower_weir::{Algorithm, Meters, Policy, Rate, RateLimitLayer, Rule, User, key};
use weir_tests::http::serve;
use weir_tests::redis::{Proxy, Redis};

use crate::meters::rig::{Api, METERED, Rig, limiter, tokens};

on_each_store![
    calls_that_turn_out_to_cost_600_pass_twice,
    parallel_streams_cannot_overshoot,
    the_difference_is_settled_when_the_body_ends,
    a_client_that_hangs_up_pays_what_was_reported,
    a_header_reports_and_is_removed,
    several_meters_stand_beside_a_request_count,
    response_bytes_are_counted,
    a_computed_reservation_is_at_least_one,
    stacked_layers_share_the_reports,
    an_inner_layer_charges_each_try_and_an_outer_one_all,
    a_retry_is_charged_after_an_unmetered_layer_refused,
    a_spawned_task_reports_over_a_real_socket,
];

async fn calls_that_turn_out_to_cost_600_pass_twice(rig: &Rig) {
    for algorithm in METERED {
        let instances = rig.instances(&algorithm.to_string(), [tokens(algorithm, 1)]);
        for (call, status) in [200, 200, 429, 429].into_iter().enumerate() {
            assert_eq!(instances[call % 2].spend(600).await, status, "{algorithm}");
        }
        assert_eq!(instances[0].used().await, [1_200]);
        assert_eq!(instances[0].warnings(), [""; 0]);
    }
}

async fn parallel_streams_cannot_overshoot(rig: &Rig) {
    for algorithm in METERED {
        let instances = rig.instances(&algorithm.to_string(), [tokens(algorithm, 250)]);
        let calls = join_all((0..30).map(|call| instances[call % 2].open())).await;
        let admitted = calls.iter().filter(|call| call.status() == 200);
        assert_eq!(admitted.count(), 4, "{algorithm}");
    }
}

async fn the_difference_is_settled_when_the_body_ends(rig: &Rig) {
    for algorithm in METERED {
        let api = rig.api(&algorithm.to_string(), [tokens(algorithm, 250)]);
        let mut call = api.open().await;
        assert_eq!(call.number("ratelimit-remaining"), 750);
        call.meters().set("tokens", 900);
        call.meters().set("TOKENS", 30);
        call.stream(1).await;
        call.meters().clone().add("tokens", 12);
        assert_eq!(api.used().await, [250]);
        call.finish().await;
        assert_eq!(api.used().await, [42]);

        api.spend(0).await;
        assert_eq!(api.used().await, [42]);
        api.open().await.finish().await;
        assert_eq!(
            api.used().await,
            [292],
            "with no report, the reservation stands"
        );
    }
}

async fn a_client_that_hangs_up_pays_what_was_reported(rig: &Rig) {
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 250)]);
    for (reported, used) in [(Some(40), 40), (Some(300), 340), (None, 590)] {
        let mut call = api.open().await;
        let meters = call.meters();
        reported.inspect(|&amount| meters.add("tokens", amount));
        call.stream(1).await;
        drop(call);
        assert_eq!(api.used().await, [used]);
    }
    assert_eq!(api.warnings(), [""; 0]);
}

async fn a_header_reports_and_is_removed(rig: &Rig) {
    let rows = Rule::new("rows", key::user(), Rate::per_day(50))
        .meter("rows")
        .cost(1);
    let api = rig.api("llm", [tokens(Algorithm::TokenBucket, 250), rows]);
    let call = api
        .open_with(&[
            ("weir-meter", "Tokens=80, rows = 3"),
            ("weir-meter", "tokens=1"),
        ])
        .await;
    assert!(!call.response.headers().contains_key("weir-meter"));
    call.finish().await;
    assert_eq!(api.used().await, [81, 3]);
}

async fn several_meters_stand_beside_a_request_count(rig: &Rig) {
    let monthly = Rule::new("monthly", key::user(), Rate::per_month(5_000))
        .meter("tokens")
        .cost(10);
    let rows = Rule::new("rows", key::user(), Rate::per_day(50))
        .meter("rows")
        .cost(5);
    let requests = Rule::new("requests", key::user(), Rate::per_minute(2));
    let api = rig.api(
        "llm",
        [tokens(Algorithm::TokenBucket, 250), monthly, rows, requests],
    );
    for status in [200, 200, 429] {
        assert_eq!(api.spend(100).await, status);
    }
    assert_eq!(
        api.used().await,
        [200, 200, 10, 2],
        "a refused request reserves nothing"
    );
}

async fn response_bytes_are_counted(rig: &Rig) {
    let bytes = Rule::new("bytes", key::user(), Rate::per_day(1_000)).meter("response-bytes");
    let api = rig.api("files", [bytes.cost(100)]);
    for _ in 0..6 {
        api.open().await.finish().await;
    }
    assert_eq!((api.used().await, api.warnings()), (vec![0], vec![]));

    let mut call = api.open().await;
    call.stream(300).await;
    drop(call);
    let mut call = api.open().await;
    call.stream(500).await;
    call.stream(500).await;
    call.finish().await;
    assert_eq!(api.used().await, [1_300]);
    assert_eq!(api.open().await.status(), 429);
}

async fn a_computed_reservation_is_at_least_one(rig: &Rig) {
    let asked = |request: &http::request::Parts| {
        request
            .headers
            .get("x-most")
            .map_or(0, |most| most.to_str().unwrap().parse().unwrap())
    };
    let api = rig.api("llm", [tokens(Algorithm::FixedWindow, 1).cost_with(asked)]);
    assert_eq!(
        api.open_with(&[("x-most", "400")])
            .await
            .number("ratelimit-remaining"),
        600
    );
    assert_eq!(api.spend(700).await, 200);
    assert_eq!(api.open().await.status(), 429);
}

async fn stacked_layers_share_the_reports(rig: &Rig) {
    let requests = Rule::new("requests", key::user(), Rate::per_minute(1));
    let mut inner = rig.api("inner", [tokens(Algorithm::TokenBucket, 10), requests]);
    let outer = rig.api("outer", [tokens(Algorithm::FixedWindow, 250)]);
    inner.router = inner
        .router
        .layer(RateLimitLayer::new(outer.policy.clone()));
    inner
        .open_with(&[("weir-meter", "tokens=70")])
        .await
        .finish()
        .await;
    assert_eq!(
        (inner.used().await, outer.used().await),
        (vec![70, 1], vec![70])
    );

    assert_eq!(inner.open().await.finish().await, 429);
    assert_eq!(outer.used().await, [70], "the refused request did no work");
}

async fn an_inner_layer_charges_each_try_and_an_outer_one_all(rig: &Rig) {
    let handler = async |meters: Meters| {
        meters.add("tokens", 70);
        "an answer"
    };
    // The last try is refused. A hedged try begins before the earlier one has ended.
    for is_hedged in [false, true] {
        let three_tries = move |request: Request, next: Next| async move {
            let (head, mut open) = (request.into_parts().0, Vec::new());
            for _ in 0..2 {
                let request = Request::from_parts(head.clone(), Body::empty());
                let response = next.clone().run(request).await;
                open.extend(is_hedged.then_some(response));
            }
            drop(open);
            next.run(Request::from_parts(head, Body::empty())).await
        };
        let requests = Rule::new("requests", key::user(), Rate::per_minute(2));
        let rules = [tokens(Algorithm::TokenBucket, 10), requests];
        let inner = rig.api(&format!("inner-{is_hedged}"), rules);
        let rules = [tokens(Algorithm::FixedWindow, 250)];
        let mut outer = rig.api(&format!("outer-{is_hedged}"), rules);
        outer.router = Router::new()
            .fallback(handler)
            .layer(RateLimitLayer::new(inner.policy.clone()))
            .layer(from_fn(three_tries))
            .layer(RateLimitLayer::new(outer.policy.clone()));
        assert_eq!(outer.open().await.finish().await, 429);
        assert_eq!(
            (inner.used().await, outer.used().await),
            (vec![140, 2], vec![140])
        );
    }
}

async fn a_retry_is_charged_after_an_unmetered_layer_refused(rig: &Rig) {
    let handler = async |meters: Meters| meters.add("tokens", 70);
    let retry_with_a_key = async |request: Request, next: Next| {
        let mut head = request.into_parts().0;
        let first = Request::from_parts(head.clone(), Body::empty());
        assert_eq!(next.clone().run(first).await.status(), 400);
        head.headers.insert("x-tenant", 1.into());
        next.run(Request::from_parts(head, Body::empty())).await
    };
    let by_tenant = Rule::new("tenant", key::header("x-tenant"), Rate::per_minute(2));
    let inner = rig.api("inner", [by_tenant.trusted_key().reject_if_missing()]);
    let mut outer = rig.api("outer", [tokens(Algorithm::FixedWindow, 250)]);
    outer.router = Router::new()
        .fallback(handler)
        .layer(RateLimitLayer::new(inner.policy.clone()))
        .layer(from_fn(retry_with_a_key))
        .layer(RateLimitLayer::new(outer.policy.clone()));
    assert_eq!(outer.open().await.finish().await, 200);
    assert_eq!(outer.used().await, [70]);
}

async fn a_spawned_task_reports_over_a_real_socket(rig: &Rig) {
    let generate = async |meters: Meters| {
        let (sender, mut words) = tokio::sync::mpsc::channel(1);
        tokio::spawn(async move {
            for word in ["one ", "two ", "three"] {
                meters.add("tokens", 200);
                sender.send(Ok::<_, Infallible>(word)).await.unwrap();
            }
        });
        Body::from_stream(stream::poll_fn(move |cx| words.poll_recv(cx)))
    };
    let at_once = async |meters: Meters| {
        meters.add("tokens", 600);
        "one two three"
    };
    for (name, router) in [
        ("streamed", Router::new().fallback(generate)),
        ("whole", Router::new().fallback(at_once)),
    ] {
        let servers = rig
            .instances(name, [tokens(Algorithm::TokenBucket, 1)])
            .map(|api| {
                serve(
                    router
                        .clone()
                        .layer(RateLimitLayer::new(api.policy))
                        .layer(Extension(User::new(7))),
                )
            });
        for server in &servers {
            assert_eq!(server.client().get("/").await.text(), "one two three");
        }
        assert_eq!(servers[0].client().get("/").await.status, 429, "{name}");
    }
}

#[tokio::test]
async fn a_trailer_reports_and_is_removed() {
    let mut api = Rig::memory().api("llm", [tokens(Algorithm::TokenBucket, 250)]);
    let answer = async || {
        let trailers = HeaderMap::from_iter([(
            "weir-meter".parse().unwrap(),
            HeaderValue::from_static("tokens=9"),
        )]);
        let frames = [Frame::data(Bytes::from("text")), Frame::trailers(trailers)];
        Body::new(StreamBody::new(stream::iter(
            frames.map(Ok::<_, Infallible>),
        )))
    };
    api.router = Router::new()
        .fallback(answer)
        .layer(RateLimitLayer::new(api.policy.clone()));
    let body = api
        .open()
        .await
        .response
        .into_body()
        .collect()
        .await
        .unwrap();
    assert_eq!(body.trailers(), Some(&HeaderMap::new()));
    assert_eq!(
        (body.to_bytes(), api.used().await),
        ("text".into(), vec![9])
    );
}

#[tokio::test]
async fn a_reservation_is_refunded_when_a_later_policy_refuses() {
    let once = Rule::new("once", key::user(), Rate::per_day(1));
    let policies = limiter(tower_weir::MemoryStore::new())
        .policies()
        .everywhere(Policy::builder("llm").rule(tokens(Algorithm::FixedWindow, 250)))
        .everywhere(Policy::builder("once").rule(once))
        .build()
        .unwrap();
    let api = Api {
        policy: policies.get("llm").unwrap(),
        router: Router::new()
            .fallback(crate::meters::rig::stream)
            .layer(RateLimitLayer::by_route(policies)),
    };
    assert_eq!((api.spend(5).await, api.spend(5).await), (200, 429));
    assert_eq!(api.used().await, [5]);
}

#[tokio::test]
async fn an_exempt_request_reports_to_nothing() {
    let limiter = limiter(tower_weir::MemoryStore::new());
    let policy = limiter
        .policy("llm")
        .rule(tokens(Algorithm::TokenBucket, 250));
    let api = Api::new(policy.exempt_when(|request| request.headers.contains_key("x-staff")));
    let call = api
        .open_with(&[("x-staff", "1"), ("weir-meter", "tokens=5")])
        .await;
    assert!(!call.response.headers().contains_key("weir-meter"));
    call.meters().add("tokens", 5);
    call.finish().await;
    assert_eq!((api.used().await, api.warnings()), (vec![0], vec![]));
}

#[tokio::test]
async fn it_takes_one_round_trip_before_the_handler() {
    let redis = Redis::start();
    let proxy = Proxy::start(&redis);
    let store =
        tower_weir::RedisStore::builder(&proxy.url()).timeout(std::time::Duration::from_secs(20));
    let limiter = limiter(store.connect().await.unwrap());
    let requests = Rule::new("requests", key::user(), Rate::per_day(100));
    let api = Api::new(
        limiter
            .policy("llm")
            .rule(tokens(Algorithm::Calendar, 5))
            .rule(requests),
    );
    // The instance also looks for blocks now and then, so the cheapest of several calls is taken.
    let mut trips = Vec::new();
    for _ in 0..8 {
        let start = proxy.round_trips();
        let call = api.open().await;
        let before_handler = proxy.round_trips() - start;
        call.meters().add("tokens", 9);
        call.finish().await;
        trips.push((before_handler, proxy.round_trips() - start));
    }
    assert_eq!(trips.iter().min(), Some(&(1, 2)), "{trips:?}");
}
