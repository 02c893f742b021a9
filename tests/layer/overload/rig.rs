//! An app whose backend has four workers, and open-loop load on Tokio's paused clock.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::routing::{any, get};
use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};
use tower_weir::{Limiter, RateLimitLayer, Rule, key};
use weir_tests::call::{self, Call};
use weir_tests::http::Reply;
use weir_tests::rig::policy_of;

/// The backend answers 200 requests a second.
pub(crate) const WORK: Duration = Duration::from_millis(20);

pub(crate) fn overload() -> Rule {
    Rule::overload("overload", key::ip())
}

pub(crate) fn layer(rules: impl IntoIterator<Item = Rule>) -> RateLimitLayer {
    let limiter = Limiter::builder().build().unwrap();
    RateLimitLayer::new(policy_of("test", rules).limiter(&limiter).build().unwrap())
}

/// Returns routes on which `/work` and `/login` read the body and then need a worker, and `/health`
/// needs none.
pub(crate) fn backend() -> Router {
    let workers = Arc::new(Semaphore::new(4));
    let work = any(async move |_: String| {
        let _worker = workers.acquire().await;
        sleep(WORK).await;
    });
    Router::new()
        .route("/work", work.clone())
        .route("/login", work)
        .route("/health", get(async || ()))
}

/// Returns a request for work from the client of this number.
pub(crate) fn from(client: u32) -> Call {
    call::get("/work").peer(&std::net::Ipv4Addr::from(0x0b00_0000 + client).to_string())
}

/// Sends requests at this rate for this many seconds. Returns each one's reply and latency.
pub(crate) async fn load(
    app: &Router,
    rate: u32,
    seconds: u32,
    call: impl Fn(u32) -> Call,
) -> Vec<(Reply, Duration)> {
    let (started, mut replies) = (Instant::now(), Vec::new());
    for number in 0..rate * seconds {
        sleep_until(started + Duration::from_secs(number.into()) / rate).await;
        let (app, call, sent) = (app.clone(), call(number), Instant::now());
        replies.push(tokio::spawn(async move {
            (call.send(&app).await, sent.elapsed())
        }));
    }
    join_all(replies)
        .await
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

pub(crate) fn count(replies: &[(Reply, Duration)], status: u16) -> usize {
    replies.iter().filter(|it| it.0.status == status).count()
}

/// Counts the answers that took no more than five times the work.
pub(crate) fn in_time(replies: &[(Reply, Duration)]) -> usize {
    let is_in_time = |it: &&(Reply, Duration)| it.0.status == 200 && it.1 <= 5 * WORK;
    replies.iter().filter(is_in_time).count()
}
