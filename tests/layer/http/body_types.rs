//! Body keys work inside the body wrappers of each version of tower-http.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tower::ServiceBuilder;
use tower_weir::{Rate, RateLimitLayer, Rule, key};
use weir_tests::Logs;

use crate::http::call::{App, FORM, post, send};
use crate::http::rig::{Rig, layer};

const SECOND: Duration = Duration::from_secs(1);

fn by_name() -> RateLimitLayer {
    let rule = Rule::new("name", key::field("name"), Rate::per_hour(1)).trusted_key();
    layer(Rig::memory().policy([rule]))
}

async fn echo<B: http_body::Body>(
    request: Request<B>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let body = request.into_body().collect().await.ok().unwrap();
    Ok(Response::new(body.to_bytes().into()))
}

async fn assert_counts_by_name(app: impl App) {
    let call = post("/").body(FORM, "name=ada");
    assert_eq!(call.send(&app).await.text(), "name=ada");
    assert_eq!(call.status(&app).await, 429);
}

/// An echo service behind the given layers and then a body key, all in one `ServiceBuilder`.
macro_rules! behind {
    ($($layer:expr),+) => {
        ServiceBuilder::new()$(.layer($layer))+.layer(by_name()).service_fn(echo)
    };
}

macro_rules! test_wrappers_of {
    ($($test:ident: $tower_http:ident),+) => {$(
        #[tokio::test(start_paused = true)]
        async fn $test() {
            let limit = || $tower_http::limit::RequestBodyLimitLayer::new(8);
            let timeout = || $tower_http::timeout::RequestBodyTimeoutLayer::new(SECOND);
            assert_counts_by_name(behind!(limit())).await;
            assert_counts_by_name(behind!(timeout())).await;
            assert_counts_by_name(behind!(limit(), timeout())).await;
            assert_counts_by_name(behind!(timeout(), limit())).await;
            assert_counts_by_name(behind!(limit(), limit())).await;

            let app = behind!(timeout(), limit());
            let too_long = post("/").body(FORM, "name=grace");
            assert_eq!(too_long.status(&app).await, 413);
            let silent = Body::from_stream(stream::pending::<Result<Bytes, Infallible>>());
            let started = tokio::time::Instant::now();
            assert_eq!(send(&app, post("/").request().map(|_| silent)).await.status, 408);
            assert_eq!(started.elapsed(), SECOND);
        }
    )+};
}

test_wrappers_of!(
    inside_tower_http_0_5: tower_http_05,
    inside_tower_http_0_6: tower_http_06,
    inside_tower_http_0_7: tower_http
);

#[tokio::test]
async fn inside_the_deadline_of_tower_http_0_7() {
    let limit = || tower_http::limit::RequestBodyLimitLayer::new(8);
    let deadline = || tower_http::timeout::RequestBodyDeadlineLayer::new(60 * SECOND);
    assert_counts_by_name(behind!(deadline())).await;
    assert_counts_by_name(behind!(limit(), deadline())).await;
    assert_counts_by_name(behind!(deadline(), limit())).await;
}

#[tokio::test]
async fn an_unknown_body_type_is_a_500_and_one_log_line_with_the_fix() {
    let logs = Logs::capture();
    let app = ServiceBuilder::new()
        .map_request(|request: Request<Body>| request.map(|body| body.map_frame(|frame| frame)))
        .layer(by_name())
        .service_fn(echo);
    let call = post("/").body(FORM, "name=ada");
    assert_eq!(call.statuses(&app).await, [500, 500]);
    assert_eq!(logs.count("BoxBody<Bytes, BoxError>"), 1, "{}", logs.text());
}
