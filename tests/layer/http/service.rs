//! Tower's contract: readiness, errors, clones and cancellation.

use std::future::{Ready, ready};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};

use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt};
use tower_weir::{Algorithm, Policy, Rate, RateLimitLayer, Rule, key};

use crate::http::call::get;
use crate::http::rig::{Rig, layer, per_ip};

on_each_store!(
    only_a_service_that_was_made_ready_is_called,
    it_is_not_ready_until_the_inner_service_is,
    the_inner_error_comes_back_as_it_is,
    clones_share_their_counters,
    a_dropped_request_frees_what_it_held,
);

/// Fails unless this very clone was made ready, and on the path `/fail`.
#[derive(Default)]
struct Strict {
    is_ready: bool,
    is_broken: bool,
    calls: Arc<AtomicUsize>,
}

/// Not a `std::error::Error`, so that the layer cannot be boxing it.
#[derive(Debug, PartialEq)]
enum Fault {
    NotReady,
    Broken,
    Failed,
}

impl Clone for Strict {
    fn clone(&self) -> Self {
        Self {
            is_ready: false,
            is_broken: self.is_broken,
            calls: Arc::clone(&self.calls),
        }
    }
}

impl Service<Request<Body>> for Strict {
    type Response = Response<Body>;
    type Error = Fault;
    type Future = Ready<Result<Response<Body>, Fault>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        self.is_ready = !self.is_broken;
        Poll::Ready(self.is_ready.then_some(()).ok_or(Fault::Broken))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.calls.fetch_add(1, SeqCst);
        ready(match (std::mem::take(&mut self.is_ready), request.uri()) {
            (false, _) => Err(Fault::NotReady),
            (true, uri) if uri == "/fail" => Err(Fault::Failed),
            (true, _) => Ok(Response::default()),
        })
    }
}

/// Two layers of two a minute. In memory the first decides within `call`, and the second, which
/// must read the body first, within its future.
fn both_paths(rig: &Rig) -> [RateLimitLayer; 2] {
    let by_field = Rule::new("name", key::field("name"), Rate::per_minute(9));
    [
        layer(rig.policy([per_ip(2)]).name("at-once")),
        layer(rig.policy([per_ip(2), by_field]).name("later")),
    ]
}

async fn only_a_service_that_was_made_ready_is_called(rig: &Rig) {
    for layer in both_paths(rig) {
        let inner = Strict::default();
        let mut service = layer.layer(inner.clone());
        for status in [200, 200, 429, 429] {
            let response = service.ready().await.unwrap().call(get("/").request());
            assert_eq!(response.await.unwrap().status(), status);
        }
        assert_eq!(inner.calls.load(SeqCst), 2);
    }
}

async fn it_is_not_ready_until_the_inner_service_is(rig: &Rig) {
    for layer in both_paths(rig) {
        let mut first = layer.layer(ConcurrencyLimit::new(Strict::default(), 1));
        let mut second = first.clone();
        let running = first.ready().await.unwrap().call(get("/").request());
        assert!(second.ready().now_or_never().is_none());
        assert_eq!(running.await.unwrap().status(), 200);
        assert!(second.ready().now_or_never().is_some());
    }
}

async fn the_inner_error_comes_back_as_it_is(rig: &Rig) {
    for layer in both_paths(rig) {
        let mut broken = layer.layer(Strict {
            is_broken: true,
            ..Strict::default()
        });
        assert_eq!(broken.ready().await.err(), Some(Fault::Broken));

        let service = layer.layer(Strict::default());
        let failed = service.clone().oneshot(get("/fail").request()).await;
        assert_eq!(failed.err(), Some(Fault::Failed));
        assert_eq!(get("/").statuses(&service).await, [200, 429]);
    }
}

async fn clones_share_their_counters(rig: &Rig) {
    let policy = rig.policy([per_ip(3)]).build().unwrap();
    let layer = RateLimitLayer::new(policy.clone());
    let service = layer.layer(Strict::default());
    let services = [
        service.clone(),
        layer.clone().layer(Strict::default()),
        RateLimitLayer::new(policy).layer(Strict::default()),
    ];
    for other in &services {
        assert_eq!(get("/").status(other).await, 200);
    }
    assert_eq!(get("/").status(&service).await, 429);
}

async fn a_dropped_request_frees_what_it_held(rig: &Rig) {
    let slow = Rate::per_hour(1).algorithm(Algorithm::LeakyBucket).queue(9);
    let inner = Strict::default();
    let mut service = layer(rig.policy([Rule::new("slow", key::ip(), slow)]))
        .layer(ConcurrencyLimit::new(inner.clone(), 1));
    assert_eq!(get("/").status(&service).await, 200);

    // One is never polled, and the other is dropped while it waits for the store or for its turn.
    drop(service.ready().await.unwrap().call(get("/").request()));
    let waiting = service.ready().await.unwrap().call(get("/").request());
    assert!(waiting.now_or_never().is_none());

    assert_eq!(get("/").peer("192.0.2.1").status(&service).await, 200);
    assert_eq!(inner.calls.load(SeqCst), 2);
}

#[test]
fn threads_together_get_exactly_the_limit_with_no_runtime() {
    struct State {
        policy: Policy,
    }
    let state = State {
        policy: Rig::memory().policy([per_ip(100)]).build().unwrap(),
    };
    let inner = Strict::default();
    let service = RateLimitLayer::new(state.policy).layer(inner.clone());
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| get("/").admitted(&service, 200).now_or_never().unwrap());
        }
    });
    assert_eq!(inner.calls.load(SeqCst), 100);
}
