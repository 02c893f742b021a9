//! A mock of someone else's API, and real clients to call it with.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Query;
use axum::response::AppendHeaders;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use tower::{BoxError, Layer, ServiceExt};
use tower_weir::middleware::{ClientRateLimit, ResponseBody};
use tower_weir::{ClientRateLimitLayer, Policy, Refusal};
use weir_tests::http::{Server, serve};

pub(crate) type Hyper = Client<HttpConnector, String>;
pub(crate) type Answer = Result<Response<ResponseBody<Incoming>>, BoxError>;

/// Answers with the `status` in the query, and with the rest of the query as headers.
pub(crate) struct Upstream {
    server: Server,
    arrivals: Arc<Mutex<Vec<Instant>>>,
}

impl Upstream {
    pub(crate) fn start() -> Self {
        let arrivals = Arc::<Mutex<Vec<Instant>>>::default();
        let record = Arc::clone(&arrivals);
        let answer = async move |Query(mut query): Query<Vec<(String, String)>>| {
            record.lock().push(Instant::now());
            let status = query.extract_if(.., |(name, _)| name == "status").next();
            let status: StatusCode = status.map_or(StatusCode::OK, |it| it.1.parse().unwrap());
            (status, AppendHeaders(query), "from upstream")
        };
        let server = serve(Router::new().fallback(answer));
        Self { server, arrivals }
    }

    pub(crate) fn url(&self, query: &str) -> String {
        format!("http://{}/?{query}", self.server.addr())
    }

    pub(crate) fn get(&self, query: &str) -> Request<String> {
        Request::get(self.url(query)).body(String::new()).unwrap()
    }

    pub(crate) fn arrivals(&self) -> Vec<Instant> {
        self.arrivals.lock().clone()
    }
}

pub(crate) fn hyper() -> Hyper {
    Client::builder(TokioExecutor::new()).build_http()
}

/// It takes no proxy from the environment.
pub(crate) fn reqwest() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

pub(crate) fn limited(policy: &Policy, max_wait: Duration) -> ClientRateLimit<Hyper> {
    ClientRateLimitLayer::new(policy.clone(), max_wait).layer(hyper())
}

/// Sends a request that cannot wait.
pub(crate) async fn send_now(policy: &Policy, request: Request<String>) -> Answer {
    limited(policy, Duration::ZERO).oneshot(request).await
}

#[track_caller]
pub(crate) fn refusal<T: std::fmt::Debug>(answer: Result<T, BoxError>) -> Refusal {
    *answer.unwrap_err().downcast().unwrap()
}
