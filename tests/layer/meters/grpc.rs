//! `refund_on` under gRPC, where a call that fails still has the HTTP status 200.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Algorithm, ClientRateLimitLayer, Rate, RateLimitLayer, Rule, User, key};

use crate::meters::rig::{Rig, tokens, user};

on_each_store![
    the_grpc_status_decides_the_refund,
    an_upstreams_grpc_status_decides_it_too,
];

/// Each code, and what the [`rules`] then count.
const CASES: [(&str, [u64; 4]); 7] = [
    ("0", [250, 1, 1, 0]),
    ("13", [0, 0, 1, 1]),
    ("14", [0, 0, 1, 1]),
    ("2", [0, 0, 1, 1]),
    ("5", [250, 1, 0, 1]),
    ("3", [250, 1, 1, 1]),
    // gRPC reads a code that it does not know as `UNKNOWN`.
    ("99", [0, 0, 1, 1]),
];

fn rules() -> [Rule; 4] {
    let calls = |name| Rule::new(name, key::user(), Rate::per_day(9));
    [
        tokens(Algorithm::Calendar, 250).refund_on(500..600),
        calls("served").refund_on(500..600),
        calls("found").refund_on([404]),
        calls("failed").refund_on([200]),
    ]
}

fn answer(code: &'static str, is_in_head: bool) -> Result<Response<Body>, Infallible> {
    let head = Response::builder().header("content-type", "application/grpc+proto");
    if is_in_head {
        return Ok(head
            .header("grpc-status", code)
            .body(Body::empty())
            .unwrap());
    }
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", code.parse().unwrap());
    let frames = [Frame::data(Bytes::from("hello")), Frame::trailers(trailers)];
    let body = StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>)));
    Ok(head.body(Body::new(body)).unwrap())
}

async fn the_grpc_status_decides_the_refund(rig: &Rig) {
    for (code, expected) in CASES {
        for is_in_head in [true, false] {
            let [api, other] = rig.instances(&format!("api-{code}-{is_in_head}"), rules());
            let service = service_fn(move |_| async move { answer(code, is_in_head) });
            let request = Request::post("/").extension(User::new(7));
            let call = RateLimitLayer::new(api.policy)
                .layer(service)
                .oneshot(request.body(Body::empty()).unwrap());
            call.await.unwrap().into_body().collect().await.unwrap();
            assert_eq!(other.used().await, expected, "{code}, {is_in_head}");
        }
    }
}

async fn an_upstreams_grpc_status_decides_it_too(rig: &Rig) {
    for (code, expected) in CASES {
        for is_in_head in [true, false] {
            let api = rig.api(&format!("api-{code}-{is_in_head}"), rules());
            let upstream = service_fn(move |_| async move { answer(code, is_in_head) });
            let request = Request::post("http://upstream.test/").extension(user());
            let call = ClientRateLimitLayer::new(api.policy.clone(), Duration::ZERO)
                .layer(upstream)
                .oneshot(request.body(Body::empty()).unwrap());
            call.await.unwrap().into_body().collect().await.unwrap();
            assert_eq!(api.used().await, expected, "{code}, {is_in_head}");
        }
    }
}
